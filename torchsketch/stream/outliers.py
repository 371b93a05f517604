"""The moments of the ordinary rows, when a few huge rows or entries would decide those of all."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.backend.group import Group
from torchsketch.backend.matrix import RowBlocks
from torchsketch.backend.precision import widest
from torchsketch.backend.spread import FAR_ENTRY, FEW, column_reach, huge_rows
from torchsketch.stream.moments import Moments, MomentSums


@dataclass(frozen=True)
class Ordinary:
    """`huge` marks this rank's other rows, on the host; it is None if no rank has any."""

    moments: Moments
    huge: Tensor | None = None


def _entry_limits(sums: MomentSums, whole: Moments, group: Group) -> tuple[Tensor, Tensor] | None:
    """Return the columns' medians and how far from them an ordinary entry lies, if some column has others."""
    samples = group.present(sums.sample())
    if not samples:
        return None
    centre, reach = (part.to(whole.mean.device) for part in column_reach(torch.cat(samples)))
    swamped = (reach > 0) & (whole.variance > 4 * reach.square())
    return (centre, torch.where(swamped, FAR_ENTRY * reach, torch.inf)) if group.read(swamped.sum())[0] else None


def ordinary_rows(rows: RowBlocks, weights: Tensor, sums: MomentSums, whole: Moments) -> Ordinary:
    """`whole` are the moments that `sums` gathered under `weights`. Only data that has huge rows takes a pass.

    If `sums` kept a sample, each column is judged by its own spread as well, as standardising needs.
    """
    group = rows.group
    huge, limits = huge_rows(sums.distances(), weights, group), _entry_limits(sums, whole, group)
    if huge is None and limits is None:
        return Ordinary(whole)
    found = _without(rows, weights, huge, limits)
    if limits is not None and found.huge is not None:
        n_outliers, n_rows = group.host_sum(torch.stack([found.huge.sum(), (weights > 0).sum()]))
        if FEW * n_outliers > n_rows:  # so many cannot be outliers: the columns simply have long tails
            return Ordinary(whole) if huge is None else _without(rows, weights, huge, None)
    return found


def _without(rows: RowBlocks, weights: Tensor, huge: Tensor | None, limits: tuple[Tensor, Tensor] | None) -> Ordinary:
    """Take a pass for the moments without the `huge` rows, and with entries beyond the `limits` at their medians."""
    kept = (weights if huge is None else weights * ~huge).to(widest(rows.device)).to(rows.device)
    rest, marked = MomentSums(rows.width, rows.dtype, rows.device), torch.zeros_like(kept, dtype=torch.bool)
    for which, block in rows.blocks(rows.width):
        if limits is not None:
            far = (block - limits[0]).abs_() > limits[1]
            block, marked[which] = torch.where(far, limits[0], block), far.any(1)
        rest.add(block, kept[which])
    huge = marked.cpu() & (weights > 0) | (False if huge is None else huge)
    return Ordinary(rest.total(rows.group), huge if any(rows.group.gather(bool(huge.any()))) else None)
