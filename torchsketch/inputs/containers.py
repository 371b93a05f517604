"""What counts as inputs: arrays, sequences of rows, strings, and mappings of those."""

from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.backbones.bundle import Bundle, Inputs
from torchsketch.inputs.arrays import as_tensor, is_array, is_mapping

LABEL_KEYS = ("labels", "label")


def _first(values: Any) -> Any:
    """Return the first entry of a sequence that is not one array of numbers, or None."""
    if hasattr(values, "__array__") and not isinstance(values, Tensor):
        plain = getattr(values, "ndim", 0) == 1 and values.dtype.kind in "OUT"
        return next(iter(values), None) if plain else None
    return values[0] if isinstance(values, Sequence) and not isinstance(values, str | bytes) and len(values) else None


def is_sequence(values: Any) -> bool:
    return _first(values) is not None


def is_row_sequence(values: Any, row_shape: Sequence[int] | None = None) -> bool:
    """Return whether these are rows and not batches. A matrix is a row only if it has the fitted `row_shape`."""
    first = _first(values)
    if is_array(first):
        return len(first.shape) == 1 or tuple(first.shape) == tuple(row_shape or ())
    while isinstance(first, list | tuple) and first and isinstance(first[0], list | tuple | Number):
        if len(first) == 2 and is_array(first[1]):  # a batch: nested lists, and their targets
            return False
        first = first[0]
    return isinstance(first, str | Number) or hasattr(first, "getbands")  # a PIL image


def is_batch(item: Any) -> bool:
    if isinstance(item, list | tuple) and item:
        first = item[0]
        return isinstance(first, Mapping) or len(getattr(first, "shape", ())) > 1 or isinstance(_first(first), str)
    return isinstance(item, Mapping)


def _column(values: Any, name: str) -> Any:
    """Return a tensor, a list of strings or other objects, or a NumPy array that is left as it is."""
    first = _first(values)
    if first is None:
        return values if isinstance(values, np.ndarray) else as_tensor(values, name)
    if isinstance(first, Tensor):
        try:
            return torch.stack(list(values)).detach()
        except RuntimeError as error:
            raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if isinstance(first, Number | list | tuple | np.ndarray) and not isinstance(_first(first), str):
        return as_tensor(list(values), name)
    return [str(value) if isinstance(value, np.str_) else value for value in values]


def as_inputs(data: Any, name: str = "inputs") -> Inputs | np.ndarray:
    """Return a tensor or a bundle. A NumPy array of numbers stays one, since it may be larger than memory."""
    if isinstance(data, Bundle):
        return data
    if not is_mapping(data):
        found = _column(data, name)
        return Bundle({None: found}, {}) if isinstance(found, list) else found
    rows: dict[str | None, Any] = {}
    constants = {}
    for key, values in data.items():
        if isinstance(values, str | Number | None) or getattr(values, "ndim", 1) == 0:
            constants[key] = values
        elif isinstance(values, Tensor):
            rows[key] = values
        else:
            found = _column(values, f"{key!r} of {name}")
            rows[key] = as_tensor(found) if isinstance(found, np.ndarray) else found
    lengths = {key: values.shape[0] if isinstance(values, Tensor) else len(values) for key, values in rows.items()}
    if not lengths or any(length != next(iter(lengths.values())) for length in lengths.values()):
        raise ValueError(f"every entry of {name} must have one row for each input, but their lengths are {lengths}")
    return Bundle(rows, constants)


def without_labels(batch: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    """Return a mapping's inputs, and its labels or None."""
    labels = next((batch[key] for key in LABEL_KEYS if key in batch), None)
    return {key: value for key, value in batch.items() if key not in LABEL_KEYS}, labels


def only_entry(inputs: Bundle, name: str) -> Tensor:
    """Return the inputs of a head without `features`, from a mapping."""
    if len(inputs.rows) > 1:
        raise TypeError(
            f"without features=, {name} must have one column of inputs, not {list(inputs.rows)}; use select_columns, "
            "to_pandas or unpack="
        )
    if not inputs.tensors():
        raise TypeError(f"{name} must be numbers; text needs a module that takes it, as features=")
    return inputs.tensors()[0]
