"""What identifies a row: hashes that find it again in a later pass, and the key of its group."""

import hashlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.data.arrays import is_sparse
from torchsketch.data.batches import is_missing
from torchsketch.features.bundle import Bundle, Inputs
from torchsketch.ops.devices import queues_work, sizes
from torchsketch.ops.products import pieces
from torchsketch.ops.transfers import fetch, send

CHANGED = (
    "{what} from one pass to the next, as with random augmentation, a random subset or a one-shot iterable, "
    "so a fit of several passes would be wrong. Make the data repeatable, or keep the first pass: "
    "cache='auto' with enough memory"
)


def row_bytes(inputs: Tensor) -> np.ndarray:
    """Return a block's rows as (rows, bytes) on the host."""
    flat = inputs.cpu().contiguous().view(-1)
    width = math.prod(inputs.shape[1:]) * inputs.element_size()
    return flat.as_strided(flat.shape, (1,)).view(torch.uint8).view(len(inputs), width).numpy()


def _factors(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 1 << 64, count, np.uint64)


def _hashes_on_the_device(inputs: Tensor) -> np.ndarray:
    """Return the host's hashes, while only they and not the rows cross to the host."""
    words = inputs.reshape(len(inputs), math.prod(inputs.shape[1:])).contiguous().view(torch.int32)
    factors = send(torch.from_numpy(_factors(words.shape[1]).view(np.int64)), words.device)
    parts = pieces(words, max(sizes(words.device).copied // 2 // words.shape[1], 1))
    hashes = torch.cat([part.long().bitwise_and_(0xFFFFFFFF).mul_(factors).sum(1) for part in parts])
    return fetch(hashes)[0].numpy().view(np.uint64)


def _hashes(inputs: Inputs) -> np.ndarray:
    """A 64-bit multilinear hash of each row's bytes. A sparse row gets the hash of its dense form."""
    if isinstance(inputs, Bundle):
        parts = np.stack([_hashes(part) for part in inputs.numbers()], 1)
        return np.einsum("ij,j->i", parts, _factors(parts.shape[1]) | np.uint64(1))
    if queues_work(inputs.device) and not is_sparse(inputs) and inputs.element_size() >= 4:
        return _hashes_on_the_device(inputs)
    data = row_bytes(inputs.values()[:, None] if is_sparse(inputs) else inputs)
    words = (np.pad(data, ((0, 0), (0, -data.shape[1] % 4))) if data.shape[1] % 4 else data).view(np.uint32)
    if not is_sparse(inputs):
        return np.einsum("ij,j->i", words, _factors(words.shape[1]))
    factors = _factors(inputs.shape[1] * words.shape[1]).reshape(inputs.shape[1], -1)
    terms = (words * factors[inputs.col_indices().cpu().numpy()]).sum(1, np.uint64)
    return np.diff(np.concatenate([np.zeros(1, np.uint64), terms.cumsum()])[inputs.crow_indices().cpu().numpy()])


def row_hashes(inputs: Inputs) -> Tensor:
    """Return a number for each row, on the host, that its copies share."""
    return torch.from_numpy(_hashes(inputs).view(np.int64))


class RowMatcher:
    """Finds, by a hash of its input, where each row of a later pass stood in the first."""

    def __init__(self) -> None:
        self._first: list[np.ndarray] = [np.empty(0, np.uint64)]

    def record(self, inputs: Inputs) -> None:
        self._first.append(_hashes(inputs))

    def restart(self) -> None:
        self._first = [np.concatenate(self._first)]
        self._order = self._first[0].argsort(kind="stable")
        self._sorted = self._first[0][self._order]
        self._used = np.zeros(len(self._order) + 1, np.int64)

    def find(self, inputs: Inputs) -> slice | Tensor:
        """Return the rows' places. Equal inputs have equal features, so they may take each other's."""
        hashes = _hashes(inputs)
        order = hashes.argsort(kind="stable")
        hashes = hashes[order]
        runs = self._sorted.searchsorted(hashes)
        places = runs + self._used[runs] + np.arange(len(hashes)) - hashes.searchsorted(hashes)
        if (places >= self._sorted.searchsorted(hashes, "right")).any():
            raise ValueError(CHANGED.format(what="the data's rows change"))
        np.add.at(self._used, runs, 1)
        rows = np.empty_like(order)
        rows[order] = self._order[places]
        return slice(int(rows[0]), int(rows[-1]) + 1) if (np.diff(rows) == 1).all() else torch.from_numpy(rows)


def fingerprint(block: Tensor) -> Tensor:
    """Return (2, rows): a sum over a few features of each row, and the size to judge its change by."""
    few = block[:, :: max(block.shape[1] // 64, 1)]
    return torch.stack([few.sum(1), few.abs().sum(1)])


def _key(name: Any) -> int:
    name = name.item() if isinstance(name, np.generic) else name
    name = int(name) if isinstance(name, float) and name.is_integer() else name
    text = repr(tuple(map(_key, name)) if isinstance(name, tuple) else name)
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=7).digest())


def group_keys(groups: Any) -> Tensor:
    """Return a number for each id. A row of a table is one id."""
    if isinstance(groups, str | bytes) or not hasattr(groups, "__iter__"):
        raise TypeError(f"groups must hold an id for each row, not {groups!r}")
    groups = groups.to_numpy() if hasattr(groups, "columns") else groups
    names = [
        name.tolist() if isinstance(name, Tensor | np.ndarray) else name
        for name in (groups.tolist() if hasattr(groups, "tolist") else groups)
    ]
    names = [tuple(name) if isinstance(name, list) else name for name in names]
    if (row := next((row for row, name in enumerate(names) if is_missing(name)), None)) is not None:
        raise ValueError(f"the group of row {row} is missing; give it an id, which may be its own")
    try:
        keys = {name: _key(name) for name in set(names)}
    except TypeError as error:
        raise TypeError(f"each of groups must be an id, such as a number, a string or a tuple: {error}") from None
    return torch.tensor([keys[name] for name in names], dtype=torch.long, device="cpu")
