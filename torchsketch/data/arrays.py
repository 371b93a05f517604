"""What counts as inputs, and tensors from them: arrays, sparse matrices, sequences, mappings and tables."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.features.bundle import Bundle, Inputs
from torchsketch.ops.checks import silenced
from torchsketch.ops.outliers import unmasked
from torchsketch.ops.sparse import SPARSE_NOTICES, csr, with_values
from torchsketch.ops.transfers import send

LABEL_KEYS = ("labels", "label")

_SLICE = 256


def is_scipy_sparse(data: Any) -> bool:
    return hasattr(data, "tocsr") and hasattr(data, "nnz")


def is_mapping(data: Any) -> bool:
    """SciPy's DOK matrix is a dict too."""
    return isinstance(data, Mapping) and not is_scipy_sparse(data)


def is_sparse(data: Any) -> bool:
    return is_scipy_sparse(data) or (isinstance(data, Tensor) and data.layout != torch.strided)


def is_array(data: Any) -> bool:
    return hasattr(data, "__array__") or is_sparse(data)


def as_tensor(data: Any, name: str = "inputs") -> Tensor:
    """Return a dense or CSR tensor, sharing memory with `data` where torch can. A masked cell becomes NaN."""
    if is_scipy_sparse(data):
        data = data.tocsr()
        if not data.has_canonical_format:
            data = data.tocsc()  # transposing twice sorts faster than sorting does
            data.sum_duplicates()
            data = data.tocsr()
        indices = (as_tensor(part).long() for part in (data.indptr, data.indices))
        return csr(next(indices), next(indices), as_tensor(data.data, name), data.shape)
    if not isinstance(data, Tensor):
        try:
            array = np.asarray(unmasked(data))
            if array.dtype.kind == "O" or array.dtype == np.longdouble:
                array = array.astype(np.float64)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers, padded if need be: {error}") from None
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must be numbers, not {array.dtype}")
        if array.dtype.kind == "u" and array.itemsize > 1:
            array = array.astype(np.int64 if array.itemsize < 8 else np.float64)
        if not array.dtype.isnative or any(step < 0 or step % array.itemsize for step in array.strides):
            array = np.array(array, array.dtype.newbyteorder("="), order="C")
        with nullcontext() if array.flags.writeable else silenced("The given NumPy array is not writable"):
            data = torch.from_numpy(array)
    if data.is_floating_point() and data.element_size() == 1:  # few operators take float8
        data = data.float()
    if data.is_complex():
        raise TypeError(f"{name} must be real, not {data.dtype}")
    if data.layout in (torch.strided, torch.sparse_csr):
        return data.detach()
    return as_sparse(data.detach())


def as_sparse(block: Tensor) -> Tensor:
    with silenced(SPARSE_NOTICES):
        return block.to_sparse_csr()


def row_slice(data: Any, start: int, stop: int) -> Any:
    """Return rows of a NumPy array or of what `as_tensor` gave."""
    if not is_sparse(data):
        return data[start:stop] if isinstance(data, Bundle) else as_tensor(data[start:stop])
    starts = data.crow_indices()[start : stop + 1]
    first, last = starts[[0, -1]].tolist()
    parts = data.col_indices()[first:last], data.values()[first:last]
    return csr(starts - first, *parts, (len(starts) - 1, data.shape[1]))


def squared_entries(block: Tensor) -> Tensor:
    return with_values(block, block.values().square()) if is_sparse(block) else block.square()


def row_norms(block: Tensor) -> Tensor:
    if is_sparse(block):
        ones = torch.ones(block.shape[1], 1, dtype=block.dtype, device=block.device)
        return (squared_entries(block) @ ones)[:, 0].sqrt()
    return torch.linalg.vector_norm(block, dim=1)


def take_rows(data: Any, places: Tensor) -> Any:
    """Return a copy of the rows at `places`, which are on the host, of what `row_slice` takes."""
    if isinstance(data, Bundle):
        return data[places]
    if not isinstance(data, Tensor):
        return as_tensor(data[places.numpy()])
    places = send(places, data.device)
    if not is_sparse(data):
        return data[places]
    firsts = data.crow_indices()[places]
    lengths = data.crow_indices()[places + 1] - firsts
    starts = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)]).to(firsts.dtype)
    entries = (firsts - starts[:-1]).repeat_interleave(lengths)
    entries += torch.arange(len(entries), device=entries.device)
    return csr(starts, data.col_indices()[entries], data.values()[entries], (len(places), data.shape[1]))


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
