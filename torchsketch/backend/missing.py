"""Cells that stand for no value: those under a mask, and fill values such as −9999."""

import warnings
from typing import Any

import numpy as np

LEAST_FILL = 99  # data that stay below this size are not searched: a smaller mark does little harm
FAR = 100  # times the range of the other values, from where any value is taken for a fill value
_NEAR, _LEAST_NEAR = 3, 999  # a value of this size or more needs only that distance, if it is repeated
_KINDS, _LEVELS, _SAMPLED = 3, 16, 1 << 14  # fill values at each end, distinct values in all, and cells looked at first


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
