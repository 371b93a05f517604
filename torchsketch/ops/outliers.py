"""Values that lie far from the others or stand for none: outlier rows, wide columns, fill values and masks."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.ops.group import ALONE, Group
from torchsketch.ops.transfers import fetch, send

_WIDE = 20  # a column is wide if its variance is so many times that of a typical one
FEW = 10  # at most one in so many rows can be an outlier
_FAR_ROW, FAR_ENTRY = 10, 30  # an outlier lies so many times further from the centre than the bulk

LEAST_FILL = 99  # data that stay below this size are not searched: a smaller mark does little harm
FAR = 100  # times the range of the other values, from where any value is taken for a fill value
_NEAR, _LEAST_NEAR = 3, 999  # a value of this size or more needs only that distance, if it is repeated
_KINDS, _LEVELS, _SAMPLED = 3, 16, 1 << 14  # fill values at each end, distinct values in all, and cells looked at first


def capped_variances(variances: Tensor) -> Tensor:
    """Return the variances (d,), with the few that are far larger than the rest lowered to a typical one.

    At most 2√d of the d varying columns, and at most half, are lowered. The typical variance is the largest of the
    others.
    """
    varying = int((variances > 0).sum())
    if not varying:
        return variances
    typical = variances.topk(min(int(2 * math.sqrt(varying)), varying // 2) + 1).values[-1]
    return torch.where(variances > _WIDE * typical, typical, variances)


def typical_row(block: Tensor) -> Tensor:
    """Return the median (d,) of seven evenly spaced rows, as a cheap centre that outliers do not move."""
    few = block[:: max(len(block) // 7, 1)][:7]
    return few.sort(0).values[(len(few) - 1) // 2]


def outlier_rows(squares: Tensor, sample_weight: Tensor, group: Group = ALONE) -> Tensor | None:
    """Return a mask (n,) of the outliers, or None if no rank has any.

    Outliers are a few rows that lie far beyond the others and hold most of the variance. `squares` (n,) are the squared
    distances from a typical row. Both arguments are in float64 on the host.
    """
    counted = squares[sample_weight > 0]
    sample = torch.cat(group.gather(counted[:: max(sum(group.gather(len(counted))) // 4096, 1)]))
    if len(sample) < FEW or not (usual := sample.kthvalue(len(sample) - len(sample) // FEW).values) > 0:
        return None
    far = (squares > _FAR_ROW**2 * usual) & (sample_weight > 0)
    theirs, whole = group.host_all_reduce(
        torch.stack([squares[far] @ sample_weight[far], counted @ sample_weight[sample_weight > 0]])
    )
    return far if theirs > whole / 2 or theirs == math.inf else None


def inlier_indices(sample: Tensor) -> Tensor | None:
    """Return the indices of a batch's rows that are not outliers, or None if there are no outliers."""
    rows = sample.flatten(1).to(torch.promote_types(sample.dtype, torch.float32))
    squares = fetch(torch.linalg.vector_norm(rows - typical_row(rows), dim=1))[0].double().square()
    outliers = outlier_rows(squares, torch.ones_like(squares))
    return None if outliers is None else send((~outliers).nonzero()[:, 0], sample.device)


def column_reach(sample: Tensor) -> tuple[Tensor, Tensor]:
    """Return each column's median, and how far from it all but a few entries lie; 0 if too few differ from it.

    In a column that is mostly one value, the few are at most half of the others.
    """
    centre = sample.median(0).values
    deviations = (sample - centre).abs_()
    differing = (deviations > 0).sum(0, keepdim=True)
    largest = deviations.topk(len(sample) // FEW + 1, 0).values
    return centre, (largest.gather(0, (differing // 2).clamp_max(len(largest) - 1)) * (differing >= FEW))[0]


def unmasked(data: Any) -> Any:
    """Return a masked array, or a list of them, with NaN in the masked cells. Anything else stays as it is."""
    if isinstance(data, list | tuple) and data and isinstance(data[0], np.ndarray):
        return list(map(unmasked, data)) if any(map(np.ma.isMaskedArray, data)) else data
    if not isinstance(data, np.ma.MaskedArray):
        return data
    if not np.ma.is_masked(data):
        return data.data
    dtype = np.promote_types(data.dtype, np.float32) if data.dtype.kind in "biuf" else object
    return np.ma.filled(data.astype(dtype), np.nan)


def fill_values(values: np.ndarray, lone: bool = True) -> np.ndarray:
    """Return the few values of one band or column that a wide gap parts from all others.

    A long tail has no such gap. A value that occurs only once or twice counts only if `lone`.
    """
    flat = values.reshape(-1)
    levels = np.unique(flat[:: len(flat) // _SAMPLED | 1]).astype(np.float64)
    if len(levels := levels[np.isfinite(levels)]) < _LEVELS:
        return levels[:0]
    low, high = levels[_KINDS], levels[-1 - _KINDS]
    outside = (flat < low - _NEAR * (high - low)) | (flat > high + _NEAR * (high - low))
    found, counts = np.unique(flat[outside].astype(np.float64), return_counts=True)
    low, high = np.union1d(levels, found)[[_KINDS, -1 - _KINDS]]
    gaps, repeated = np.maximum(low - found, found - high) / (high - low), counts > 2
    return found[(gaps > FAR) & (repeated | lone) | (gaps > _NEAR) & repeated & (abs(found) >= _LEAST_NEAR)]  # type: ignore[no-any-return]


def warn_of_fill_value(value: float, is_replaced: bool = True) -> None:
    what = (
        "Such outliers are taken for missing, and get their channel's mean. If they are real, take logarithms first"
        if is_replaced
        else "If it marks missing cells, put usual values there, and mark them in a column of their own"
    )
    warnings.warn(
        f"the inputs hold {value:.6g}, which lies far from all their usual values, as a fill value does. {what}",
        stacklevel=1,  # so that it is shown once, wherever it is found
    )
