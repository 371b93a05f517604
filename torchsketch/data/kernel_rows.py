"""Passes over a kernel matrix, tile by tile. Only tiles on and above the diagonal are computed or kept."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchsketch.features.kernels import Kernel
from torchsketch.ops.devices import sizes
from torchsketch.ops.linalg import eigh
from torchsketch.ops.memory import CACHE_SHARE, Budget, allocate
from torchsketch.ops.monitor import Monitor
from torchsketch.ops.products import matmul, pieces, rmatmul
from torchsketch.ops.transfers import send

_TILES_IN_BUDGET = 32


def _checked_diagonal(points: Tensor, kernel: Kernel, gamma: Tensor) -> Tensor:
    diagonal = torch.cat([kernel.block(part, part, gamma).diagonal().clone() for part in pieces(points, 128)])
    few = points[:: max(len(points) // 128, 1)]
    sample = kernel.block(few, few, gamma).cpu().double()
    if not (torch.isfinite(sample).all() and torch.isfinite(diagonal).all()):
        raise ValueError("the kernel gives NaN or infinity; lower gamma or degree, or scale the inputs")
    spectrum = eigh(sample)[0]
    if max((sample - sample.T).abs().max(), -spectrum[0]) > 1e-4 * spectrum.abs().max():
        raise ValueError("the kernel is not symmetric and positive semi-definite, so it defines no norm")
    return diagonal


class KernelRows:
    """K for `points` (n, p), which are on the device. `passes` counts sweeps over K."""

    def __init__(
        self, points: Tensor, kernel: Kernel, gamma: Tensor, keep: bool, budget: Budget, monitor: Monitor
    ) -> None:
        """Check the kernel, size its tiles, and reserve memory for them if they are to be kept and fit."""
        self._points, self._kernel, self._gamma, self.monitor = points, kernel, gamma, monitor
        self.n_rows = self.n_columns = n_rows = len(points)
        self.dtype, self.device, self.passes = points.dtype, points.device, 0
        self.diagonal, itemsize = _checked_diagonal(points, kernel, gamma), points.dtype.itemsize
        affordable = int((budget.on_device / _TILES_IN_BUDGET / itemsize) ** 0.5)
        side = max(min(sizes(points.device).kernel_side, n_rows, affordable), 1)
        self._spans = [slice(start, min(start + side, n_rows)) for start in range(0, n_rows, side)]
        budget.require(3 * side**2 * itemsize, "a tile of the kernel", "use fewer rows")
        entries = (n_rows**2 + sum((span.stop - span.start) ** 2 for span in self._spans)) // 2
        place = budget.place(entries * itemsize, CACHE_SHARE) if keep else None
        self._store, self._filled = None if place is None else allocate((entries,), points.dtype, place), False
        self.cache = "none" if place is None else "memory" if place == self.device else "host"

    @cached_property
    def error(self) -> float:
        """About how far rounding moves an entry."""
        roundings = self._kernel.rounding(self._points, self._gamma)
        return torch.finfo(self.dtype).eps * float(roundings * self.diagonal.mean())

    def _tiles(self) -> Iterator[tuple[slice, slice, Tensor]]:
        self.passes += 1
        self.monitor.start_pass(self.passes, self.n_rows)
        offset = 0
        for number, rows in enumerate(self._spans):
            left = self._points[rows]
            for columns in self._spans[number:]:
                right = self._points[columns]
                slot = None if self._store is None else self._store[offset : offset + len(left) * len(right)]
                offset += len(left) * len(right)
                if slot is not None and self._filled:
                    tile = send(slot, self.device).view(len(left), len(right))
                else:
                    tile = self._kernel.block(left, right, self._gamma)
                    if slot is not None:
                        slot.copy_(send(tile.flatten(), slot.device))
                yield rows, columns, tile
            self.monitor.advance(len(left))
        self._filled = True

    def matmul(self, vectors: Tensor) -> Tensor:
        """Return vectors @ K, (c, n), in one pass."""
        result = allocate((len(vectors), self.n_rows), self.dtype, self.device).zero_()
        for rows, columns, tile in self._tiles():
            result[:, rows] += matmul(tile, vectors[:, columns])
            if rows != columns:
                result[:, columns] += rmatmul(tile, vectors[:, rows])
        return result

    def rows(self, indices: Tensor) -> Tensor:
        """Return some rows of K, which takes no pass."""
        result = allocate((len(indices), self.n_rows), self.dtype, self.device)
        side = self._spans[0].stop
        for start in range(0, len(indices), side):
            left = self._points[indices[start : start + side]]
            for columns in self._spans:
                result[start : start + side, columns] = self._kernel.block(left, self._points[columns], self._gamma)
        return result
