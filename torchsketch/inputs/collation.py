"""torch's `default_collate`, mended for masked arrays and for items of unequal shapes."""

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import default_collate
from torch.utils.data._utils.collate import collate, default_collate_fn_map

from torchsketch.backend.missing import unmasked
from torchsketch.features.padding import padded


def _stacked(channels: int | None, items: Any, *, collate_fn_map: Any) -> Any:
    if (plain := unmasked(items)) is not items:
        items = [item.astype(np.result_type(*{part.dtype for part in plain})) for item in plain[:1]] + plain[1:]
    if len(shapes := {tuple(np.shape(item)) for item in items}) == 1:
        return default_collate(items)
    if channels is not None and isinstance(joined := padded(items, channels), Tensor):
        return joined
    raise ValueError(
        f"the dataset's items differ in shape, as {min(shapes)} and {max(shapes)} do; give it a transform that resizes "
        "them, or give its DataLoader a collate_fn that pads them"
    )


def collated(channels: int | None, items: list[Any]) -> Any:
    """Return one batch. If the inputs are series with so many `channels`, they are padded."""
    stacked = partial(_stacked, channels)
    return collate(items, collate_fn_map=default_collate_fn_map | {Tensor: stacked, np.ndarray: stacked})
