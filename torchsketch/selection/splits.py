"""Which training rows to hold out. Rows with one key, a group's or a row's copies, stay on one side."""

import torch
from torch import Tensor

from torchsketch.backend.group import Group
from torchsketch.backend.random import Random, Stream
from torchsketch.fitting.copies import first_copies
from torchsketch.inputs.targets import Targets


class TooFewRows(ValueError):
    """There are too few rows, or groups, to hold some out."""


def too_few(count: int, what: str) -> TooFewRows:
    return TooFewRows(f"{count} {what} are too few to hold some out for choosing l2; pass validation=, or one l2")


def _strata(targets: Targets, group: Group) -> Tensor:
    """Return for each row the rank of its rarest class or label, from 0 for the rarest of all; 0 for real targets."""
    truth, counted = targets.truth, targets.sample_weight > 0
    if targets.encoding.classes is None:
        return torch.zeros(len(truth), dtype=torch.long, device="cpu")
    is_table = targets.encoding.kind == "multilabel"
    counts = (
        (truth[counted] > 0).sum(0) if is_table else truth[counted].bincount(minlength=len(targets.encoding.classes))
    )
    ranks = group.host_all_reduce(counts).argsort(stable=True).argsort()
    return torch.where(truth > 0, ranks.int(), len(ranks)).amin(1).long() if is_table else ranks[truth]


def _dealt(strata: Tensor, parts: int, seed: int, keeps_first: bool) -> Tensor:
    """Assign a part to each key, by shuffling each stratum and dealing its keys out in turn, the rarest stratum first.

    If `keeps_first`, each stratum's first key gets part −1, and is never held out.
    """
    order = Random(seed, Stream.HOLD_OUT, 1).permutation(len(strata))
    strata, by_stratum = strata[order].sort(stable=True)
    places = (torch.arange(len(strata), device="cpu") + (not keeps_first)) % parts
    if keeps_first:
        places = places.masked_fill(strata.diff(prepend=strata[:1] - 1) != 0, -1)
    return torch.empty_like(places).index_put_((order[by_stratum],), places)


def _hashed(keys: Tensor, parts: int, seed: int) -> Tensor:
    """Assign a part to each key by hashing it, so that ranks agree on copies of a row without communicating."""
    return (((keys ^ keys >> 32) + seed) * 0x2545F4914F6CDD1D >> 33) % parts


def _with_every_class(part: Tensor, keys: Tensor, targets: Targets, folds: list[int], group: Group) -> Tensor:
    """Give back to training each class that one fold would take whole, with the other rows of its groups."""
    for fold in folds:
        left = torch.bincount(
            targets.truth, targets.sample_weight * (part != fold), len(targets.encoding.classes or ())
        )
        lost = (group.host_all_reduce(left.double())[targets.truth] == 0) & (targets.sample_weight > 0)
        part = part.masked_fill(torch.isin(keys, torch.cat(group.gather(keys[lost]))), -1)
    return part


def held_out_rows(
    targets: Targets, keys: Tensor, grouped: bool, folds: int, parts: int, seed: int, group: Group
) -> list[Tensor]:
    """Return this rank's rows of each fold, one of so many `parts`. If `grouped`, the keys are groups'."""
    classes = targets.encoding.kind == "classes"
    rows, counted = torch.arange(len(keys), device="cpu"), targets.sample_weight > 0
    if grouped or group.size == 1:
        known = torch.cat(group.gather(torch.stack([keys, _strata(targets, group)], 1)[counted]))
        firsts = first_copies(known[:, 0])
        known[:, 1] = known[:, 1].scatter_reduce(0, firsts, known[:, 1], "amin")  # a key goes by its rarest class
        known = known[firsts.unique()]
        parts = min(parts, len(known)) if grouped else parts
        dealt = _dealt(known[:, 1], parts, seed, classes and not grouped)
        (ordered, order) = known[:, 0].sort()
        part = dealt[order[torch.searchsorted(ordered, keys).clamp_max(len(order) - 1)]]
    else:
        part = _hashed(keys, parts, seed)
    if parts < 2:
        raise too_few(parts, "groups")
    part = part.masked_fill(~counted, -1)
    chosen = [(1 + fold) % parts for fold in range(min(folds, parts))]
    part = _with_every_class(part, keys, targets, chosen, group) if classes else part
    held = [rows[part == fold] for fold in chosen]
    counts = group.host_all_reduce(torch.tensor([len(fold) for fold in held], device="cpu"))
    if counts.sum() < 2:
        raise too_few(len(known), "groups, with these classes,") if grouped else too_few(targets.n_rows, "rows")
    return [fold for fold, count in zip(held, counts, strict=True) if count]
