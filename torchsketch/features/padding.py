"""Series of unequal lengths, which a batch holds with NaN after each one's end."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor


def padded_to(series: Tensor, length: int) -> Tensor:
    series = series if series.is_floating_point() else series.double()
    return F.pad(series, (0, length - series.shape[-1]), value=torch.nan)


def padded(data: Any, channels: int) -> Any:
    """Return a sequence of series, each (length,) or (channels, length), as one tensor. Other data stays as it is."""
    is_objects = getattr(data, "ndim", 0) == 1 and data.dtype == object  # an array or a column of them
    items = list(data) if is_objects or isinstance(data, Sequence) else []
    if not items or not (hasattr(items[0], "shape") or isinstance(items[0], list | tuple)):
        return data
    if isinstance(items[0], list | tuple) and any(getattr(part, "ndim", 0) > 1 for part in items[0][:1]):  # batches
        return data
    if np.ndim(items[0]) != 1 and tuple(np.shape(items[0])[:-1]) != (channels,):
        return data
    series = [item.detach() if isinstance(item, Tensor) else torch.tensor(np.array(item, float)) for item in items]
    for number, one in enumerate(series):
        if not one.ndim or one.shape[:-1] != series[0].shape[:-1]:
            raise ValueError(f"series {number} has shape {tuple(one.shape)}, but the first {tuple(series[0].shape)}")
    longest = max(one.shape[-1] for one in series)
    return torch.stack([padded_to(one, longest) for one in series])


def gaps(series: Tensor) -> Tensor:
    """Mark each NaN in (n, channels, length) that is no padding: it comes first, or some channel goes on from there."""
    missing = series.isnan()
    has_value = ~missing.all(1, keepdim=True)
    goes_on = has_value.flip(2).cumsum(2).flip(2) > 0
    return missing & (goes_on | (torch.arange(series.shape[2], device=series.device) == 0))


def refuse_gaps(series: Tensor, locate: Callable[[int], str]) -> None:
    if series.isnan().any() and (found := gaps(series)).any():
        row, channel, step = found.nonzero()[0].tolist()
        raise ValueError(
            f"the series in {locate(row)} has NaN at step {step}{f' of channel {channel}' * (series.shape[1] > 1)}; "
            "NaN may only pad the end of a whole series, so fill the gap, as by interpolation"
        )


def filled(series: Tensor) -> tuple[Tensor, Tensor]:
    """Return the series with their last values in place of the padding, and their lengths (n,). A gap stays NaN."""
    places = torch.arange(series.shape[2], device=series.device)
    lengths = ((places + 1) * ~series.isnan().all(1)).amax(1).clamp_min(1)
    return series.gather(2, torch.minimum(places, lengths[:, None, None] - 1).expand_as(series)), lengths
