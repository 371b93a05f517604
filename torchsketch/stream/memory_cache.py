"""Keeping the features of the first pass in memory, for as long as they fit."""

import torch
from torch import Tensor

from torchsketch.backend.memory import Budget, allocate

SHARE = 0.75  # of the budget; the rest is for the subspace


class MemoryCache:
    """One tensor, on the device if it fits there and otherwise on the host. `values` is None once neither do."""

    def __init__(self, budget: Budget, width: int, dtype: torch.dtype, rows: int) -> None:
        self._budget, self._width, self._dtype = budget, width, dtype
        self.values: Tensor | None = None
        self._reserve(rows, 0)

    def _reserve(self, rows: int, filled: int) -> None:
        old = self.values
        place = self._budget.place(rows * self._width * self._dtype.itemsize, SHARE)
        self.values = None if place is None else allocate((rows, self._width), self._dtype, place)
        if old is not None:
            if self.values is not None:
                self.values[:filled] = old[:filled]
            self._budget.release(old.nbytes, old.device)

    def slot(self, start: int, count: int) -> Tensor | None:
        """Return where the next rows go, growing when their number was not known."""
        if self.values is not None and start + count > len(self.values):
            self._reserve(max(start + count, start * 3 // 2), start)
        return None if self.values is None else self.values[start : start + count]
