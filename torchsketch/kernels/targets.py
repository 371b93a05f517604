"""The targets from which a map learns its kernel."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class CalibrationTargets:
    """The targets of the sampled rows. All tensors are on the host."""

    values: Tensor  # (n, k) real, with NaN where one is missing
    sample_weight: Tensor  # (n,) positive
    groups: Tensor | None = None  # (n,) a key that the rows of one group share
    progress: Callable[[int], Callable[[], None]] = lambda steps: lambda: None  # gives what to call after each step
    legacy_single_start: bool = False  # learn from one start and each row's first copy, to resume an old checkpoint

    def take(self, places: Tensor) -> "CalibrationTargets":
        places = places.cpu()
        groups = None if self.groups is None else self.groups[places]
        return replace(self, values=self.values[places], sample_weight=self.sample_weight[places], groups=groups)

    def pooled(self, first_copies: Tensor) -> "CalibrationTargets":
        """Give each row the mean target of all rows with its inputs, whose first is at `first_copies` (n,).

        Replicates, whose targets differ, add up their weights. Exact copies tell nothing new, and do not.
        """
        known, values = ~self.values.isnan(), self.values.nan_to_num()

        def totals(terms: Tensor) -> Tensor:
            return torch.zeros_like(terms).index_add_(0, first_copies, terms)[first_copies]

        differs = totals((values != values[first_copies]).any(1).double()) > 0
        if self.legacy_single_start or not differs.any():
            return self
        shares = self.sample_weight[:, None] * known
        means = torch.where(differs[:, None], totals(shares * values) / totals(shares), self.values)
        return replace(
            self, values=means, sample_weight=torch.where(differs, totals(self.sample_weight), self.sample_weight)
        )


def calibration_targets(
    targets: Any, count: int, classes: bool | None = None, sample_weight: Tensor | None = None
) -> CalibrationTargets:
    """Classes become one-hot rows. Unless `classes` says, one column of integers or text is taken for classes."""
    if isinstance(targets, Tensor):
        targets = (targets.double() if targets.is_floating_point() else targets).detach().cpu()
    values = np.asarray(targets)
    if values.ndim not in (1, 2) or len(values) != count:
        raise ValueError(f"the sample has {count} rows, but targets of shape {values.shape}")
    values = values.reshape(count, -1)
    if values.shape[1] == 1 and (values.dtype.kind != "f" if classes is None else classes):
        places = np.unique(values.astype(str) if values.dtype.kind == "O" else values, return_inverse=True)[1].ravel()
        values = places[:, None] == np.arange(places.max() + 1)
    table = torch.from_numpy(values.astype(np.float64))
    table = table.masked_fill(table.isinf(), torch.nan)
    return CalibrationTargets(table, torch.ones_like(table[:, 0]) if sample_weight is None else sample_weight)
