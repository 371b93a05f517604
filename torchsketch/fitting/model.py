"""What the driver needs of a linear or a kernel model."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchsketch.fitting.settings import Settings
from torchsketch.recovery.path import SHARED_VALUES
from torchsketch.sketches.subspace import Space
from torchsketch.stream.rows import Rows


class Model(ABC):
    space: Space  # the first; growth may replace it
    mean_square: float  # of the rows of A, before any centring
    dtype: torch.dtype  # that the solver works in

    @property
    @abstractmethod
    def cache(self) -> str: ...

    @abstractmethod
    def predictor(self, rows: Rows) -> Callable[[Tensor], Tensor]:
        """Return the function from weights to their images on other `rows`, in float64 on the host."""

    @abstractmethod
    def spread(self) -> float:
        """Return the mean squared distance of A's rows from their centre, which sets the default l2."""

    def offset_logits(self, weights: Tensor) -> Tensor:
        """Return what centring the features took off the logits, in float64 on the host."""
        return torch.zeros(len(weights), dtype=torch.float64, device="cpu")

    def mean_row(self) -> Tensor | None:
        """Return the features' mean as weights, if it is of use as a second bias."""
        return None

    def whole_space(self, size: int, far: bool) -> Space | None:
        """Return the full space if a subspace of `size` columns saves nothing. `far`: it would take many rounds."""
        return None

    def rounded(self, weights: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the weights as a head of `dtype` will hold them."""
        return weights.to(dtype).to(weights.dtype)


def track_count(settings: Settings, costly: bool, folds: int = 1) -> int:
    """Return how many solutions are held at once: on a path, those being solved and the best so far."""
    return 1 + folds * (0 if not settings.chooses_l2 else SHARED_VALUES if costly else 1)
