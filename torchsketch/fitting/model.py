"""What the driver needs of a linear or a kernel model."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchsketch.fitting.settings import Settings
from torchsketch.recovery.path import SHARED_VALUES
from torchsketch.sketches.subspace import Space
from torchsketch.stream.rows import Rows
from torchsketch.stream.scaling import column_moments


class Model(ABC):
    space: Space  # the first; growth may replace it
    mean_square: float  # of the rows of A

    @property
    @abstractmethod
    def cache(self) -> str: ...

    @abstractmethod
    def predictor(self, rows: Rows) -> Callable[[Tensor], Tensor]:
        """Return the function from weights to their images on other `rows`, which have been surveyed."""

    def whole_space(self, size: int, far: bool) -> Space | None:
        """Return the full space if a subspace of `size` columns saves nothing. `far`: it would take many rounds."""
        return None

    def rounded(self, weights: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the weights as a head of `dtype` will hold them."""
        return weights.to(dtype).to(weights.dtype)


def track_count(settings: Settings, costly: bool) -> int:
    """Return how many solutions are held at once: on a path, those being solved and the best so far."""
    return 1 + (0 if not settings.chooses_l2 else SHARED_VALUES if costly else 1)


def standardiser(rows: Rows, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each column's mean, its scale, and whether it varies. A constant column keeps its scale."""
    mean, deviation = column_moments(rows, weights)
    return mean, torch.where(deviation > 0, 1 / deviation, 1), deviation > 0
