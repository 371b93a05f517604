"""The ids of `groups=`, as numbers on which all ranks agree."""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.inputs.batches import is_missing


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
