"""What a route needs to know of a linear or a kernel model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.backend.devices import HOST
from torchsketch.backend.memory import Budget, allocate, allocate_on_disk
from torchsketch.backend.random import Random
from torchsketch.fitting.data import TrainingData
from torchsketch.planning.plan import Plan
from torchsketch.sketches.subspace import ColumnBudget, Subspace
from torchsketch.stream.rows import Rows


@dataclass(frozen=True)
class Model(ABC):
    dtype: torch.dtype
    cache: str  # where A or the kernel is kept, as the report gives it
    mean_square: float  # the mean squared norm of the rows of A, before any centring
    row_norm: float = 0.0  # their root mean square as the solver sees them
    bounded: bool = False  # whether all rows of A have the same norm, as under a radial kernel

    @abstractmethod
    def spread(self) -> float:
        """Return the mean squared distance of A's rows from their centre, which sets the default l2."""

    @abstractmethod
    def subspace(self, plan: Plan, data: TrainingData, sketches: list[Tensor], start: Tensor | None) -> Subspace:
        """Return Q and AQ (Algorithm 1, steps 1 and 2). A sketch from the first pass is popped from `sketches`.

        Weights to `start` from may join Q at once, which saves a pass.
        """

    @abstractmethod
    def predictor(self, rows: Rows) -> Callable[[Tensor, Tensor], Tensor]:
        """Return the function from weights, and a bias in float64 on the host, to their logits on other `rows`."""

    @abstractmethod
    def tensors(self, weights: Tensor) -> dict[str, Tensor]:
        """Return what the head stores, but for the bias."""

    def tail_variances(self, random: Random) -> list[float]:
        return [0.0, 0.0]

    def offset_logits(self, weights: Tensor) -> Tensor:
        """Return what centring the features took off the logits, in float64 on the host."""
        return torch.zeros(len(weights), dtype=torch.float64, device="cpu")

    def from_head(self, weights: Tensor) -> Tensor:
        """Return a head's weights in the solver's coordinates."""
        return weights

    def constant_direction(self) -> Tensor | None:
        """Return weights whose logits are about 1 on every uncentred row, if the model has such."""
        return None

    def rounded(self, weights: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the weights as a head of `dtype` will hold them."""
        return weights.to(dtype).to(weights.dtype)


def column_budget(plan: Plan, dtype: torch.dtype, budget: Budget) -> ColumnBudget:
    def memory(extent: tuple[int, int]) -> Tensor:
        if plan.projection_in == "disk" and budget.folder is not None:
            return allocate_on_disk(extent, dtype, budget.folder)
        return allocate(extent, dtype, budget.device if plan.projection_in == "device" else HOST)

    return ColumnBudget(plan.capacity, memory)
