"""The means and variances of A's columns, gathered block by block."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.backend.group import Group
from torchsketch.backend.matrix import RowBlocks
from torchsketch.backend.precision import widest
from torchsketch.backend.sparse import entry_rows
from torchsketch.stream.arrays import is_sparse

_TILE = {"cpu": 1 << 20}  # entries centred at a time, so that they stay in cache
_LARGE_OFFSET = 10  # times the rows' spread: beyond this, products lose a digit or more to the offset


@dataclass(frozen=True)
class Moments:
    """Weighted, in the widest type. A column that is constant up to rounding has variance 0."""

    mean: Tensor
    variance: Tensor

    def scale(self) -> Tensor:
        """Return what standardises each column. A constant one keeps its scale."""
        return torch.where(self.variance > 0, self.variance.rsqrt(), 1)


def _typical_row(block: Tensor) -> Tensor:
    """Return a value from each column that is no outlier."""
    a, b, c = block[0], block[len(block) // 2], block[-1]
    return torch.maximum(torch.minimum(a, b), torch.minimum(torch.maximum(a, b), c))


def large_offset(block: Tensor) -> Tensor | None:
    """Return what to take off every row, if rows like these lie far from the origin for their spread.

    Only columns that are far from zero themselves move, so that the subtraction is exact.
    """
    typical = _typical_row(block)
    spread = (block - typical).square().mean(0)
    offset = typical * (typical.square() > 16 * spread)
    return offset if offset.square().sum() > _LARGE_OFFSET**2 * spread.sum() else None


class MomentSums:
    """Sums about a typical row, so that a large offset does not cancel."""

    def __init__(self, width: int, dtype: torch.dtype, device: torch.device) -> None:
        self._sums = torch.zeros(2, width, dtype=widest(device), device=device)
        self._mass = self._sums.new_zeros(1)
        self._origin: Tensor | None = None
        self._eps = torch.finfo(dtype).eps

    def add(self, block: Tensor, weights: Tensor) -> None:
        """`weights` (rows,) are in the widest type, on the block's device."""
        if self._origin is None:
            self._origin = self._sums.new_zeros(block.shape[1]) if is_sparse(block) else _typical_row(block)
        self._mass += weights.sum()
        if is_sparse(block) and not self._origin.any():
            values, columns = block.values().to(weights.dtype), block.col_indices()
            weighted = values * weights[entry_rows(block)]
            self._sums[0].index_add_(0, columns, weighted)
            self._sums[1].index_add_(0, columns, weighted * values)
            return
        block, largest = block.to_dense() if is_sparse(block) else block, weights.max().clamp_min(1e-30)
        factors, origin = (weights / largest).to(block.dtype), self._origin.to(block.dtype)
        step = max(_TILE.get(block.device.type, 1 << 26) // block.shape[1], 16)
        first, second = (block.new_zeros(block.shape[1]) for _ in range(2))
        for start in range(0, len(block), step):
            centred, part = (block[start : start + step] - origin).T, factors[start : start + step]
            first.addmv_(centred, part)
            second.addmv_(centred.square_(), part)
        self._sums += torch.stack([first, second]) * largest

    def total(self, group: Group) -> Moments:
        origin = self._sums.new_zeros(1) if self._origin is None else self._origin.to(self._sums.dtype)
        mass, first, second = group.sum(self._mass.clone()), self._sums[0], self._sums[1]
        mean = group.sum(first + self._mass * origin) / mass
        moved = mean - origin
        variance = group.sum(second - 2 * moved * first + self._mass * moved.square()) / mass
        cancelled = 1000 * torch.finfo(mean.dtype).eps * group.sum(second.clone()) / mass
        return Moments(mean, variance * (variance > cancelled + (10 * self._eps * mean).square()))


def column_moments(rows: RowBlocks, weights: Tensor) -> Moments:
    """Take a pass for the moments under `weights` (n,)."""
    sums, weights = MomentSums(rows.width, rows.dtype, rows.device), weights.to(widest(rows.device)).to(rows.device)
    for which, block in rows.blocks(rows.width):
        sums.add(block, weights[which])
    return sums.total(rows.group)
