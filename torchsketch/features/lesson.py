"""The targets from which a map learns its kernel."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Lesson:
    """`values` (n, k) are real, with NaN where one is missing, and `weights` (n,) positive. Both are on the host."""

    values: Tensor

    weights: Tensor
    progress: Callable[[int], Callable[[], None]] = lambda steps: lambda: None  # gives what to call after each step

    def take(self, places: Tensor) -> "Lesson":
        return replace(self, values=self.values[places.cpu()], weights=self.weights[places.cpu()])


def lesson_of(targets: Any, count: int, classes: bool | None = None, weights: Tensor | None = None) -> Lesson:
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
    return Lesson(table, torch.ones_like(table[:, 0]) if weights is None else weights)
