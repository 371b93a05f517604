"""Containers that carry names, such as frames and series: matched by name or refused, never by position."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchsketch.data.arrays import as_tensor


def _labels(data: Any, axis: str) -> Any:
    """Return a pandas index, or None. A list's `index` is a method."""
    labels = getattr(data, axis, None)
    return labels if hasattr(labels, "equals") else None


def _are_frames(data: Any) -> bool:
    return isinstance(data, list | tuple) and bool(data) and all(hasattr(part, "columns") for part in data)


def column_names(data: Any) -> list[str] | None:
    """Return the names of a table's columns, or of the first of a list of frames; None for a plain array."""
    if isinstance(data, Mapping):
        return None
    data = data[0] if _are_frames(data) else data
    names = getattr(data, "column_names", None) or getattr(data, "columns", None)
    return None if names is None else [str(name) for name in names]


def _are_positions(names: list[str]) -> bool:
    return names == [str(place) for place in range(len(names))]


def _some(names: list[str]) -> str:
    return ", ".join(map(repr, names[:5])) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _column_order(found: list[str] | None, expected: list[str] | None, what: str) -> list[int] | None:
    """Return where each expected column is, or None if nothing needs to move."""
    if found is None or expected is None or found == expected:
        return None
    places = {name: place for place, name in enumerate(found)}
    if len(found) == len(places) == len(expected) and places.keys() == set(expected):
        return [places[name] for name in expected]
    if _are_positions(found) or _are_positions(expected):  # a frame made from an array names nothing
        return None
    missing = [name for name in expected if name not in places]
    unknown = sorted(places.keys() - set(expected))
    faults = [f"{verb} {_some(names)}" for verb, names in (("lack", missing), ("add", unknown)) if names]
    raise ValueError(
        f"the columns of {what} {' and '.join(faults) or 'repeat a name'}; give the columns that the fit was given"
    )


def frames_in_order(data: Any, expected: list[str] | None) -> Any:
    """Give each of a list of frames the `expected` order of columns, or the first's. Other data stays as it is."""
    if not _are_frames(data):
        return data
    orders = [_column_order(column_names(frame), expected or column_names(data), "the inputs") for frame in data]
    return [one[[one.columns[at] for at in order]] if order else one for one, order in zip(data, orders, strict=True)]


def in_column_order(data: Any, expected: list[str] | None, what: str = "the inputs") -> Any:
    """Return `data` with its columns in the order of `expected`, if both have names."""
    if isinstance(data, Tensor | np.ndarray):
        return data
    if _are_frames(data):
        return frames_in_order(data, expected)
    found, row = column_names(data), _labels(data, "index")
    if found is None and row is not None and what == "the inputs" and data.dtype.kind in "biuf":  # one row
        found = [str(name) for name in row]
    order = _column_order(found, expected, what)
    return data if order is None else as_tensor(data, what)[..., order]


def check_same_rows(inputs: Any, other: Any, name: str) -> None:
    """Refuse targets or weights whose index is not that of the inputs.

    Aligning them would be a guess: a frame whose index was reset may well be in the order of its shuffled labels.
    """
    ours, theirs = _labels(inputs, "index"), _labels(other, "index")
    if ours is None or theirs is None or len(ours) != len(theirs) or ours.equals(theirs):
        return
    unnamed = any(np.array_equal(index, np.arange(len(index))) for index in (ours, theirs))
    if not unnamed or ours.isin(theirs).all():
        raise ValueError(
            f"the index of {name} is not the index of the inputs; pass {name}.loc[X.index] to match the rows by "
            f"name, or {name}.to_numpy() if they are in order already"
        )


def check_numeric_columns(data: Any, has_module: bool) -> None:
    """Name a frame's column that cannot be made numbers. A module may take a frame that is all text."""
    if _labels(data, "columns") is None or not hasattr(data, "dtypes"):
        return
    unfit = []
    for place, dtype in enumerate(data.dtypes):
        try:
            if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
                np.asarray(data.iloc[:, place], object).astype(np.float64)
        except (TypeError, ValueError):
            what = "dates or times" if dtype.kind in "Mm" else "gaps" if dtype.kind in "biuf" else "text"
            if len(data) and np.ndim(data.iloc[0, place]):
                raise TypeError(
                    f"the cells of the column {str(data.columns[place])!r} hold whole series, as in a nested frame; "
                    "pass an array (n, channels, length), or a list with an array or a frame for each row"
                ) from None
            unfit.append((place, what))
    if unfit and not (has_module and len(unfit) == data.shape[1] == 1):
        place, what = unfit[0]
        raise TypeError(
            f"the column {str(data.columns[place])!r} holds {what}, but every cell must be a number; drop the column, "
            "or encode it first, as scikit-learn's ColumnTransformer does"
        )
