"""Hugging Face's `datasets.Dataset` and its columns, read in slices and in the types that they store."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.inputs.arrays import is_array

_SLICE = 256


def is_table(data: Any) -> bool:
    """Return whether it is like a `datasets.Dataset`, whose slices map each column's name to its values."""
    has_columns = all(hasattr(data, name) for name in ("column_names", "with_format", "num_rows"))
    return has_columns and not isinstance(data, Mapping)


def _is_numeric(kind: Any) -> bool:
    if hasattr(kind, "feature"):  # a list of them
        return _is_numeric(kind.feature)
    return str(getattr(kind, "dtype", "")).startswith(("float", "int", "uint"))


def _from_arrow(column: Any) -> Any:
    """Return an array if all rows have one shape and none is null, and else Python's values."""
    values, shape = column.combine_chunks(), [len(column)]
    values = getattr(values, "storage", values)
    while hasattr(values, "value_lengths") and not values.null_count:
        if len(lengths := values.value_lengths().unique()) != 1:
            break
        values, shape = values.flatten(), [*shape, lengths[0].as_py()]
    if values.null_count or hasattr(values, "value_lengths"):
        return column.to_pylist()
    return values.to_numpy(zero_copy_only=False).reshape(shape)


class TableBatches:
    """A table's slices, as mappings. Without a format it would give Python's floats, slowly and as float64."""

    def __init__(self, table: Any) -> None:
        names = table.format["columns"] if table.format["type"] is None else []
        self._numeric = [name for name in names if _is_numeric(table.features[name])]
        self._arrow = table.select_columns(self._numeric).with_format("arrow") if self._numeric else None
        self._rest = table.remove_columns(self._numeric) if self._numeric else table
        self._count = len(table)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for start in range(0, self._count, _SLICE):
            rest = self._rest[start : start + _SLICE] if self._rest.column_names else {}
            numbers = {} if self._arrow is None else self._arrow[start : start + _SLICE]
            yield {name: _from_arrow(numbers[name]) for name in self._numeric} | rest


def whole_column(values: Any) -> Any:
    """Return a table's column as one array or list; anything else is left as it is."""
    if not (hasattr(values, "column_name") and is_table(getattr(values, "source", None))):
        return values
    table, name = values.source, values.column_name
    if table.format["type"] in (None, "numpy", "torch"):
        parts = [batch[name] for batch in TableBatches(table.select_columns([name]))]
    else:  # a transform may need the other columns
        parts = [values[start : start + _SLICE] for start in range(0, len(values), _SLICE)]
    if parts and all(is_array(part) and part.shape[1:] == parts[0].shape[1:] for part in parts):
        return torch.cat(parts) if isinstance(parts[0], Tensor) else np.concatenate(parts)
    return [row for part in parts for row in part]
