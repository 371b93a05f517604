"""Series of unequal lengths, which a batch holds with NaN after each one's end."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.ops.outliers import unmasked
from torchsketch.ops.transfers import send


def padded_to(series: Tensor, length: int) -> Tensor:
    series = series if series.is_floating_point() else series.double()
    return F.pad(series, (0, length - series.shape[-1]), value=torch.nan)


def _one_series(item: Any, is_transposed: bool) -> Tensor:
    series = item if isinstance(item, Tensor) else torch.tensor(np.array(unmasked(item), float))
    return series.detach().T if is_transposed and series.ndim == 2 else series.detach()


def as_series(data: Any, channels: int) -> list[Tensor]:
    """Return the series in a sequence of them, or nothing for other data.

    Each is (length,) or (channels, length). A frame has a column for each channel, as has an array that fits no
    other way.
    """
    is_objects = getattr(data, "ndim", 0) == 1 and data.dtype == object  # an array or a column of them
    items = list(data) if is_objects or isinstance(data, Sequence) else []
    if not items or not (hasattr(items[0], "shape") or isinstance(items[0], list | tuple)):
        return []
    if isinstance(items[0], list | tuple) and any(getattr(part, "ndim", 0) > 1 for part in items[0][:1]):  # batches
        return []
    shape = tuple(np.shape(items[0]))
    is_transposed = shape[1:] == (channels,) and (
        hasattr(items[0], "columns") or any(len(item) != channels for item in items)
    )
    if len(shape) != 1 and shape[:-1] != (channels,) and not is_transposed:
        return []
    series = [_one_series(item, is_transposed) for item in items]
    for number, one in enumerate(series):
        if not one.ndim or one.shape[:-1] != series[0].shape[:-1]:
            raise ValueError(f"series {number} has shape {tuple(one.shape)}, but the first {tuple(series[0].shape)}")
    return series


def _stacked(series: list[Tensor]) -> Tensor:
    longest = max(one.shape[-1] for one in series)
    return torch.stack([padded_to(one, longest) for one in series])


def padded(data: Any, channels: int) -> Any:
    """Return a sequence of series as one tensor. Other data stays as it is."""
    return _stacked(series) if (series := as_series(data, channels)) else data


def padded_runs(series: list[Tensor]) -> list[Tensor]:
    """Return the series in order, in one batch, or in several if padding would take most of a large one."""
    sizes = [one.numel() for one in series]
    if len(sizes) * max(sizes) <= max(4 * sum(sizes), 1 << 22):
        return [_stacked(series)]
    starts, total, longest = [0], 0, 0
    for number, size in enumerate(sizes):
        total, longest = total + size, max(longest, size)
        if (number + 1 - starts[-1]) * longest > 4 * total:
            starts, total, longest = [*starts, number], size, size
    return [_stacked(series[start:stop]) for start, stop in pairwise([*starts, len(series)])]


def lengths_of(series: Tensor) -> Tensor:
    places = torch.arange(1, series.shape[2] + 1, device=series.device, dtype=torch.int32)
    return (places * ~series.isnan().all(1)).amax(1).clamp_min(1).long()


def groups_by_length(series: Tensor) -> list[tuple[Tensor, int]]:
    """Return groups of rows whose lengths are within a factor of two, each with its longest. Nothing, if all are."""
    if not len(series) or not series[..., series.shape[2] // 2].isnan().any():
        return []
    lengths = lengths_of(series)
    octaves = (lengths.max() / lengths).log2().floor()
    groups = [(octaves == octave).nonzero()[:, 0] for octave in octaves.unique()]
    return [(rows, int(lengths[rows].max())) for rows in groups]


def group_by_group(compute: Callable[[Tensor], Tensor], series: Tensor, groups: list[tuple[Tensor, int]]) -> Tensor:
    """Return `compute(series)`, with no work spent on the padding that one group needs for another's sake."""
    results = torch.cat([compute(series[..., :length][rows]) for rows, length in groups])
    return results[send(torch.cat([rows for rows, _ in groups]).argsort(), results.device)]


def gaps(series: Tensor) -> Tensor:
    """Mark each NaN in (n, channels, length) that is no padding: it comes first, or some channel goes on from there."""
    missing = series.isnan()
    has_value = ~missing.all(1, keepdim=True)
    goes_on = has_value.flip(2).cumsum(2, dtype=torch.int32).flip(2) > 0
    return missing & (goes_on | (torch.arange(series.shape[2], device=series.device) == 0))


def refuse_gaps(series: Tensor, locate: Callable[[int], str]) -> None:
    if series.isnan().any() and (found := gaps(series)).any():
        row, channel, step = found.nonzero()[0].tolist()
        place = f"step {step} of channel {channel}" if series.shape[1] > 1 else f"step {step}"
        raise ValueError(
            f"the series in {locate(row)} has NaN at {place}; "
            "NaN and masked cells may only pad the end of a whole series, so fill the gap, as by interpolation"
        )


def filled(series: Tensor) -> tuple[Tensor, Tensor]:
    """Return the series with their last values in place of the padding, and their lengths (n,). A gap stays NaN."""
    places, lengths = torch.arange(series.shape[2], device=series.device), lengths_of(series)
    return series.gather(2, torch.minimum(places, lengths[:, None, None] - 1).expand_as(series)), lengths
