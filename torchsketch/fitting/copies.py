"""Telling exact copies of a row, which must be held out together, from replicates, which must not."""

import torch
from torch import Tensor

from torchsketch.backend.group import Group

_FEW_DISTINCT = 20  # with fewer distinct inputs, or one in so many rows, new rows will have the same inputs again
_REPLICATED = 0.1  # the share of repeated inputs with differing targets, from which all repeats are replicates


def first_copies(keys: Tensor) -> Tensor:
    """Return, for each row, the first row with the same key."""
    groups, rows = keys.unique(return_inverse=True)[1], torch.arange(len(keys), device="cpu")
    return rows.scatter_reduce(0, groups, rows, "amin", include_self=False)[groups]


def keys_of_copies(inputs: Tensor, targets: Tensor, own_keys: Tensor | None, group: Group) -> Tensor:
    """Return a key (n,) that exact copies of a row share, given hashes of the rows' `inputs` and `targets`.

    A copy on the other side of a split gives its target away. A replicate is a new measurement at the same inputs, as
    new rows will be too, so it gets its `own_keys` entry. Few labels repeat by chance, so rows that agree are taken for
    replicates wherever many others disagree.
    """
    parts = group.gather(torch.stack([inputs, targets]))
    (inputs, targets) = torch.cat(parts, 1)
    start = sum(part.shape[1] for part in parts[: group.rank])
    mine = slice(start, start + parts[group.rank].shape[1])
    own_keys = torch.arange(len(inputs), device="cpu")[mine] if own_keys is None else own_keys
    firsts = first_copies(inputs)
    sizes = torch.bincount(firsts, minlength=len(firsts))
    differs = torch.bincount(firsts[targets != targets[firsts]], minlength=len(firsts)) > 0
    n_distinct, pairs = int((sizes > 0).sum()), inputs + targets * 0x2545F4914F6CDD1D
    if differs.any() and 2 * len(targets.unique()) > len(pairs.unique()):  # such targets do not repeat by chance
        return torch.where(differs[firsts], pairs, inputs)[mine]
    if n_distinct < max(_FEW_DISTINCT, len(inputs) / _FEW_DISTINCT) or differs.sum() > _REPLICATED * (sizes > 1).sum():
        return own_keys
    return torch.where(differs[firsts][mine], own_keys, inputs[mine])
