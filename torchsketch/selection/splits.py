"""Which training rows to hold out for choosing l2."""

import math

import torch
from torch import Tensor

from torchsketch.backend.group import Group
from torchsketch.backend.random import Random, Stream
from torchsketch.inputs.targets import Targets

_PARTS = 5  # a fold holds out one row in so many,
_MOST_ROWS = 10_000  # but no more than about this
_FEWEST_DISTINCT = 20  # rows, below which copies are the nature of the data and no leak
_ENOUGH_ROWS = 1000  # held out by all folds together, for a score to about a point


def fold_count(rows: int) -> int:
    return min(math.ceil(_ENOUGH_ROWS * _PARTS / max(rows, 1)), _PARTS)


def first_copies(keys: Tensor) -> Tensor:
    """Return, for each row, the first row with the same key."""
    groups, rows = keys.unique(return_inverse=True)[1], torch.arange(len(keys), device="cpu")
    return rows.scatter_reduce(0, groups, rows, "amin", include_self=False)[groups]


def copy_groups(keys: Tensor) -> Tensor:
    """Return `first_copies`, unless the distinct rows are so few that they must be the whole population."""
    firsts, rows = first_copies(keys), torch.arange(len(keys), device="cpu")
    return firsts if (firsts == rows).sum() >= _FEWEST_DISTINCT else rows


def scored_rows(targets: Targets, random: Random) -> Tensor:
    """Return the rows whose leave-one-out errors are measured, on the host."""
    if targets.weighted_count < 3:
        raise _too_few(targets)
    order = random.permutation(len(targets.truth)).cpu()
    return order[targets.weights[order] > 0][:_MOST_ROWS].sort().values


def _too_few(targets: Targets) -> ValueError:
    return ValueError(f"{targets.count} rows are too few to hold some out for choosing l2; pass validation=, or one l2")


def _dealt(targets: Targets, firsts: Tensor, parts: int, random: Random) -> Tensor:
    """Deal each class's shuffled rows out in turn. Its first is never held out, so training keeps every class."""
    order = random.permutation(len(firsts))
    order = order[(targets.weights[order] > 0) & (firsts[order] == order)]
    places = torch.arange(len(order), device="cpu") % parts
    if targets.coding.kind == "classes":
        labels, by_class = targets.truth[order].sort(stable=True)
        order, places = order[by_class], places.masked_fill(labels.diff(prepend=labels[:1] - 1) != 0, -1)
    return torch.full_like(firsts, -1).index_put_((order,), places)[firsts]


def _hashed(keys: Tensor, parts: int, seed: int) -> Tensor:
    """Ranks agree on a row's part, wherever its copies are, without sending their rows."""
    return (((keys ^ keys >> 32) + seed) * 0x2545F4914F6CDD1D >> 33) % parts


def _with_every_class(part: Tensor, targets: Targets, folds: list[int], group: Group) -> Tensor:
    """Give back to training each class that one fold would take whole."""
    if targets.coding.kind != "classes" or targets.coding.classes is None:
        return part
    for fold in folds:
        left = torch.bincount(targets.truth, targets.weights * (part != fold), len(targets.coding.classes))
        part = part.masked_fill(group.host_sum(left.double())[targets.truth] == 0, -1)
    return part


def held_out_rows(targets: Targets, keys: Tensor | None, folds: int, seed: int, group: Group) -> list[Tensor]:
    """Return this rank's rows of each fold. Rows with equal `keys` are copies, and stay together."""
    parts, rows = max(_PARTS, targets.weighted_count // _MOST_ROWS), torch.arange(len(targets.truth), device="cpu")
    firsts, chosen = rows if keys is None else first_copies(keys), [(1 + fold) % parts for fold in range(folds)]
    if sum(group.gather(int((firsts == rows).sum()))) < _FEWEST_DISTINCT:
        keys, firsts = None, rows
    if keys is None or group.size == 1:
        part = _dealt(targets, firsts, parts, Random(seed, Stream.HOLD_OUT, group.rank + 1))
    else:
        part = _hashed(keys, parts, seed)
    part = _with_every_class(part.masked_fill(targets.weights == 0, -1), targets, chosen, group)
    held = [rows[part == fold] for fold in chosen]
    counts = group.host_sum(torch.tensor([len(fold) for fold in held], device="cpu"))
    if counts.sum() < 2:
        raise _too_few(targets)
    return [fold for fold, count in zip(held, counts, strict=True) if count]
