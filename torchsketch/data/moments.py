"""The means and variances of A's columns, gathered block by block: of all rows, and without outliers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.data.arrays import is_sparse, row_norms
from torchsketch.ops.devices import sizes
from torchsketch.ops.group import Group
from torchsketch.ops.matrix import RowBlocks
from torchsketch.ops.memory import GrowingBuffer
from torchsketch.ops.outliers import FAR_ENTRY, FEW, column_reach, outlier_rows, typical_row
from torchsketch.ops.precision import accumulation_dtype
from torchsketch.ops.sparse import entry_rows
from torchsketch.ops.transfers import fetch, send, send_like

_SAMPLE_ROWS = 128  # at least, from which each column's usual range is judged
_LARGE_OFFSET = 10  # times the rows' spread: beyond this, products lose a digit or more to the offset


@dataclass(frozen=True)
class Moments:
    """Weighted column means and variances, each (d,) in float64 on the host.

    A column that is constant up to rounding has variance 0.
    """

    mean: Tensor
    variance: Tensor

    def scale(self) -> Tensor:
        """Return what standardises each column. A constant one keeps its scale."""
        return torch.where(self.variance > 0, self.variance.rsqrt(), 1)


def large_offset(block: Tensor) -> Tensor | None:
    """Return what to take off every row, if rows like these lie far from the origin for their spread.

    Only columns that are far from zero themselves move, so that the subtraction is exact.
    """
    if is_sparse(block):  # such columns are in nearly every row, so centring them takes no room
        uses = torch.bincount(block.col_indices(), minlength=block.shape[1])
        full = (uses > 0.9 * block.shape[0]).nonzero()[:, 0]
        entries = uses[block.col_indices()] > 0.9 * block.shape[0]
        places = entry_rows(block)[entries], torch.searchsorted(full, block.col_indices()[entries])
        dense = block.values().new_zeros(block.shape[0], len(full)).index_put_(places, block.values()[entries])
        found = large_offset(dense)
        return None if found is None else found.new_zeros(block.shape[1]).index_put_((full,), found)
    typical = typical_row(block)
    typical, spread = fetch(typical, (block - typical).square_().mean(0))
    offset = typical * (typical.square() > 16 * spread)
    return send(offset, block.device) if offset.square().sum() > _LARGE_OFFSET**2 * spread.sum() else None


class MomentSums:
    """Accumulates the moments, and each row's distance from a typical row.

    The sums are taken about that row, so that a large offset causes no cancellation. If `sampled`, it also keeps a
    sample of evenly spaced rows.
    """

    def __init__(self, n_features: int, dtype: torch.dtype, device: torch.device, sampled: bool = False) -> None:
        self._sums = torch.zeros(2, n_features, dtype=accumulation_dtype(device), device=device)
        self._mass = 0.0
        self._origin: Tensor | None = None
        self._eps, self._n_rows = torch.finfo(dtype).eps, 0
        self._squares = GrowingBuffer(torch.zeros(0, dtype=dtype, device=device))
        self._sampled, self._stride = sampled, 1
        self._kept: list[Tensor] = []  # rows with their weight last

    def distances(self) -> Tensor:
        """Return the rows' squared distances from the typical one, in float64 on the host."""
        return fetch(self._squares.values)[0].double()

    def sample(self) -> Tensor | None:
        """Return the kept rows of positive weight, on the host."""
        kept = torch.cat(self._kept).cpu() if self._kept else None
        return None if kept is None or not kept[:, -1].any() else kept[kept[:, -1] > 0, :-1]

    def _keep(self, block: Tensor, counts: Tensor) -> None:
        while (self._n_rows + len(block)) // self._stride > 2 * _SAMPLE_ROWS:
            self._kept = [torch.cat(self._kept)[::2]] if self._kept else []
            self._stride = 2 * self._stride
        some = slice(-self._n_rows % self._stride, None, self._stride)
        self._kept.append(torch.cat([block[some], counts[some, None].to(block.dtype)], 1))

    def add(self, block: Tensor, given: Tensor) -> None:
        """The weights that are `given` (rows,) are on the host."""
        counted = given.nonzero()[:, 0]
        if self._origin is None and is_sparse(block):
            self._origin = self._sums.new_zeros(block.shape[1])
        elif self._origin is None and len(counted):
            self._origin = typical_row(block[send(counted[:: max(len(counted) // 7, 1)], block.device)])
        if self._sampled and not is_sparse(block):
            self._keep(block, send(given > 0, block.device))
        self._n_rows += block.shape[0]
        if self._origin is None:  # no row has counted yet
            self._squares.append(block.new_zeros(len(block)))
            return
        self._mass += float(given.sum())
        if is_sparse(block) and not self._origin.any():
            values, columns = block.values().to(self._sums.dtype), block.col_indices()
            weighted = values * send_like(given, values)[entry_rows(block)]
            self._sums[0].index_add_(0, columns, weighted)
            self._sums[1].index_add_(0, columns, weighted * values)
            self._squares.append(row_norms(block).square())
            return
        block = block.to_dense() if is_sparse(block) else block
        largest = max(float(given.max()), 1e-30)
        factors, origin = send_like(given / largest, block), self._origin.to(block.dtype)
        step = max(sizes(block.device).tile // block.shape[1], 16)
        first, second = (block.new_zeros(block.shape[1]) for _ in range(2))
        for start in range(0, len(block), step):
            centred, part = (block[start : start + step] - origin).T, factors[start : start + step]
            first.addmv_(centred, part)
            second.addmv_(centred.square_(), part)
            self._squares.append(centred.sum(0))
        self._sums.add_(torch.stack([first, second]), alpha=largest)

    def total(self, group: Group) -> Moments:
        sums, origin = fetch(self._sums, self._sums[0, :1] * 0 if self._origin is None else self._origin)
        (first, second), origin = sums.double(), origin.double()
        mass = sum(group.gather(self._mass))
        mean = group.host_all_reduce(first + self._mass * origin) / mass
        moved = mean - origin
        variance = group.host_all_reduce(second - 2 * moved * first + self._mass * moved.square()) / mass
        # Sparse entries are added one by one about zero, so their rounding grows with the rows.
        one_by_one = self._n_rows if sums.dtype == torch.float64 and not origin.any() else 0
        cancelled = torch.finfo(sums.dtype).eps * group.host_all_reduce(second * max(2 * one_by_one, 1000)) / mass
        return Moments(mean, variance * (variance > cancelled + (10 * self._eps * mean).square()))


def weights_at(sample_weight: Tensor, which: slice | Tensor) -> Tensor:
    """Return a block's weights, from those of all rows on the host."""
    return sample_weight[which if isinstance(which, slice) else which.cpu()]


def moment_sums(rows: RowBlocks, sample_weight: Tensor, sampled: bool) -> MomentSums:
    """Take a pass for the sums under `sample_weight` (n,). Its blocks may come in any order."""
    sums = MomentSums(rows.n_columns, rows.dtype, rows.device, sampled)
    places = torch.arange(rows.n_rows, device=rows.device)
    order = GrowingBuffer(places[:0])
    for which, block in rows.blocks(rows.n_columns):
        sums.add(block, weights_at(sample_weight, which))
        order.append(places[which])
    distances = sums._squares.values
    distances.copy_(distances[order.values.argsort()])
    return sums


@dataclass(frozen=True)
class Inliers:
    """The moments of the inliers, and a mask (n,) of this rank's outliers on the host, or None if no rank has any."""

    moments: Moments
    outliers: Tensor | None = None


def _entry_limits(sums: MomentSums, whole: Moments, group: Group) -> tuple[Tensor, Tensor] | None:
    """Return each column's median and the distance beyond which an entry is an outlier; None if there are none."""
    samples = group.gather_given(sums.sample())
    if not samples:
        return None
    centre, reach = column_reach(torch.cat(samples))
    swamped = (reach > 0) & (whole.variance > 4 * reach.square())
    return (
        (centre, torch.where(swamped, FAR_ENTRY * reach, torch.inf)) if group.gather(bool(swamped.any()))[0] else None
    )


def find_inliers(rows: RowBlocks, sample_weight: Tensor, sums: MomentSums, whole: Moments) -> Inliers:
    """Find the outliers, and the moments without them. That takes a pass only if there are outliers.

    `whole` are the moments of all rows, which `sums` gathered. If `sums` kept a sample, each column is also judged by
    its own spread, as standardising requires.
    """
    group = rows.group
    outliers = outlier_rows(sums.distances(), sample_weight, group)
    limits = _entry_limits(sums, whole, group)
    if outliers is None and limits is None:
        return Inliers(whole)
    found = _without(rows, sample_weight, outliers, limits)
    if limits is not None and found.outliers is not None:
        n_outliers, n_rows = group.host_all_reduce(torch.stack([found.outliers.sum(), (sample_weight > 0).sum()]))
        if FEW * n_outliers > n_rows:  # so many cannot be outliers: the columns simply have long tails
            return Inliers(whole) if outliers is None else _without(rows, sample_weight, outliers, None)
    return found


def _without(
    rows: RowBlocks, sample_weight: Tensor, outliers: Tensor | None, limits: tuple[Tensor, Tensor] | None
) -> Inliers:
    """Take a pass for the moments without the `outliers`, and with entries beyond the `limits` at their medians."""
    kept = sample_weight if outliers is None else sample_weight * ~outliers
    rest = MomentSums(rows.n_columns, rows.dtype, rows.device)
    marked = torch.zeros_like(kept, dtype=torch.bool, device=rows.device)
    limits = limits and (send(limits[0], rows.device), send(limits[1], rows.device))
    for which, block in rows.blocks(rows.n_columns):
        if limits is not None:
            far = (block - limits[0]).abs_() > limits[1]
            block, marked[which] = torch.where(far, limits[0], block), far.any(1)
        rest.add(block, weights_at(kept, which))
    outliers = marked.cpu() & (sample_weight > 0) | (False if outliers is None else outliers)
    return Inliers(rest.total(rows.group), outliers if any(rows.group.gather(bool(outliers.any()))) else None)
