"""Column means and variances that exclude outlier rows and entries, which would otherwise dominate them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.backend.group import Group
from torchsketch.backend.matrix import RowBlocks
from torchsketch.backend.spread import FAR_ENTRY, FEW, column_reach, outlier_rows
from torchsketch.backend.transfers import send
from torchsketch.stream.moments import Moments, MomentSums, weights_at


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
