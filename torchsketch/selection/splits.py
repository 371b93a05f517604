"""Which training rows to hold out. Rows with one key, a group's or a row's copies, stay on one side."""

import math

import torch
from torch import Tensor

from torchsketch.backend.group import Group
from torchsketch.backend.random import Random, Stream
from torchsketch.inputs.targets import Targets
from torchsketch.planning.plan import MOST_HELD_ROWS

_PARTS = 5  # a fold holds out one row in so many,
_FEWEST_DISTINCT = 20  # rows, below which copies are the nature of the data and no leak
_ENOUGH_ROWS = 1000  # held out by all folds together, for a score to about a point
_GROUP_ROWS = 10  # the most that one group counts for towards those


def fold_count(rows: int, groups: int | None = None) -> int:
    rows = rows if groups is None else min(rows, _GROUP_ROWS * groups)
    return min(math.ceil(_ENOUGH_ROWS * _PARTS / max(rows, 1)), _PARTS, groups or _PARTS)


def first_copies(keys: Tensor) -> Tensor:
    """Return, for each row, the first row with the same key."""
    groups, rows = keys.unique(return_inverse=True)[1], torch.arange(len(keys), device="cpu")
    return rows.scatter_reduce(0, groups, rows, "amin", include_self=False)[groups]


def keys_of_copies(hashes: Tensor, group: Group) -> Tensor:
    """Return `hashes`, unless the distinct rows are so few that they must be the whole population."""
    if sum(group.gather(len(hashes.unique()))) >= _FEWEST_DISTINCT:
        return hashes
    return torch.arange(len(hashes), device="cpu") * group.size + group.rank


def too_few(count: int, what: str) -> ValueError:
    return ValueError(f"{count} {what} are too few to hold some out for choosing l2; pass validation=, or one l2")


def _dealt(labels: Tensor, parts: int, seed: int, keeps_first: bool) -> Tensor:
    """Return a part for each key, given its label: each class's are shuffled and dealt out in turn.

    If it `keeps_first`, a class's first is never held out.
    """
    order = Random(seed, Stream.HOLD_OUT, 1).permutation(len(labels))
    labels, by_class = labels[order].sort(stable=True)
    places = torch.arange(len(labels), device="cpu") % parts
    if keeps_first:
        places = places.masked_fill(labels.diff(prepend=labels[:1] - 1) != 0, -1)
    return torch.empty_like(places).index_put_((order[by_class],), places)


def _hashed(keys: Tensor, parts: int, seed: int) -> Tensor:
    """Ranks agree on a row's part, wherever its copies are, without sending their rows."""
    return (((keys ^ keys >> 32) + seed) * 0x2545F4914F6CDD1D >> 33) % parts


def _with_every_class(part: Tensor, keys: Tensor, targets: Targets, folds: list[int], group: Group) -> Tensor:
    """Give back to training each class that one fold would take whole, with the other rows of its groups."""
    for fold in folds:
        left = torch.bincount(targets.truth, targets.weights * (part != fold), len(targets.coding.classes or ()))
        lost = (group.host_sum(left.double())[targets.truth] == 0) & (targets.weights > 0)
        part = part.masked_fill(torch.isin(keys, torch.cat(group.gather(keys[lost]))), -1)
    return part


def held_out_rows(targets: Targets, keys: Tensor, grouped: bool, folds: int, seed: int, group: Group) -> list[Tensor]:
    """Return this rank's rows of each fold. If `grouped`, the keys are groups' and may be few."""
    parts, classes = max(_PARTS, targets.weighted_count // MOST_HELD_ROWS), targets.coding.kind == "classes"
    rows, counted = torch.arange(len(keys), device="cpu"), targets.weights > 0
    if grouped or group.size == 1:
        mine = torch.stack([keys, targets.truth if classes else torch.zeros_like(keys)], 1)[counted]
        known = torch.cat(group.gather(mine[first_copies(mine[:, 0]).unique()]))
        known = known[first_copies(known[:, 0]).unique()]
        parts = min(parts, len(known)) if grouped else parts
        dealt, (ordered, order) = _dealt(known[:, 1], parts, seed, classes and not grouped), known[:, 0].sort()
        part = dealt[order[torch.searchsorted(ordered, keys).clamp_max(len(order) - 1)]]
    else:
        part = _hashed(keys, parts, seed)
    if parts < 2:
        raise too_few(parts, "groups")
    part, chosen = part.masked_fill(~counted, -1), [(1 + fold) % parts for fold in range(min(folds, parts))]
    part = _with_every_class(part, keys, targets, chosen, group) if classes else part
    held = [rows[part == fold] for fold in chosen]
    counts = group.host_sum(torch.tensor([len(fold) for fold in held], device="cpu"))
    if counts.sum() < 2:
        raise too_few(len(known), "groups, with these classes,") if grouped else too_few(targets.count, "rows")
    return [fold for fold, count in zip(held, counts, strict=True) if count]
