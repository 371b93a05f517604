"""Taking one batch apart into inputs, targets and weights, and leaving out the rows that count for nothing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsketch.data.arrays import (
    as_inputs,
    as_tensor,
    is_array,
    is_sequence,
    is_sparse,
    only_entry,
    take_rows,
    without_labels,
)
from torchsketch.data.names import frames_in_order
from torchsketch.features.adapters import features_last
from torchsketch.features.base import FeatureMap
from torchsketch.features.bundle import Bundle, Inputs
from torchsketch.features.frozen import Frozen
from torchsketch.ops.outliers import unmasked
from torchsketch.ops.transfers import send

Unpack = Callable[[Any], tuple[Any, ...]]
MULTI_LABEL = (
    "multi-label targets are an (n, k) table of 0 and 1, as scikit-learn's MultiLabelBinarizer makes, with "
    "loss='logistic'"
)


# Tokens and pixels: every position along the other axes of an input's features is a row.


def _moved(values: Any, source: int, destination: int) -> Any:
    return (torch.movedim if isinstance(values, Tensor) else np.moveaxis)(values, source, destination)  # type: ignore[operator]


@dataclass(frozen=True)
class Positions:
    """Runs the backbone batch by batch, so that a source can drop ignored positions before anything keeps them."""

    features: Frozen | None
    axis: int
    shapes: list[tuple[int, ...]] = field(default_factory=list)  # of each batch's positions, where there are no targets

    def rows(
        self, inputs: Inputs, targets: Any, sample_weight: Tensor | None, where: str
    ) -> tuple[Tensor, Any, Tensor | None]:
        if self.features is not None:
            inputs = self.features.block(inputs, len(inputs))
        assert isinstance(inputs, Tensor)
        features = features_last(inputs, self.axis)
        shape, rows = tuple(features.shape[:-1]), features.flatten(0, -2)
        if targets is None:
            self.shapes.append(shape)
        else:
            if targets.ndim == features.ndim:  # several outputs, along the same axis
                targets = _moved(targets, self.axis, -1)
            if tuple(targets.shape[: len(shape)]) != shape or targets.ndim > features.ndim:
                raise ValueError(
                    f"with feature_axis={self.axis}, {where} needs a target for each of {shape} positions, not "
                    f"{tuple(targets.shape)}"
                )
            targets = targets.reshape(len(rows), *targets.shape[len(shape) :])
        if sample_weight is not None:
            if sample_weight.ndim > 1 and tuple(sample_weight.shape) != shape:
                raise ValueError(
                    f"{where} needs a weight for each input or each of {shape} positions, not "
                    f"{tuple(sample_weight.shape)}"
                )
            by_input = sample_weight.view(*sample_weight.shape, *[1] * (len(shape) - sample_weight.ndim))
            sample_weight = by_input.expand(shape).reshape(-1)
        return rows, targets, sample_weight

    def restore(self, values: Any) -> Any:
        """Give results (rows, …) the inputs' shape again: a list with one for each input, if their sizes differ."""
        parts, start = [], 0
        for shape in self.shapes:
            stop = start + int(np.prod(shape))
            part, start = values[start:stop].reshape(*shape, *values.shape[1:]), stop
            parts.append(_moved(part, -1, self.axis) if values.ndim > 1 else part)
        if len({shape[1:] for shape in self.shapes}) > 1:
            return [part[row] for part in parts for row in range(len(part))]
        return (torch.cat if isinstance(values, Tensor) else np.concatenate)(parts or [values])  # type: ignore[operator,arg-type]


class Batch(NamedTuple):
    inputs: Any
    targets: Any
    sample_weight: Tensor | None
    places: Any = None  # of the rows among those that the user gave, on the host

    def take(self, rows: Tensor) -> "Batch":
        return Batch(take_rows(self.inputs, rows), *(take_entries(part, rows) for part in self[1:]))


@dataclass(frozen=True, kw_only=True)
class BatchFormat:
    """How to read the user's data. The column names, if given, are those that the fit saw."""

    unpack: Unpack | None = None
    labelled: bool = True
    ignore_index: int | None = None
    input_names: list[str] | None = None
    target_names: list[str] | None = None
    row_shape: list[int] | None = None  # of one input, likewise
    has_module: bool = True  # that could take mappings and strings
    first_map: FeatureMap | None = None  # of ours, that gets the inputs as they are
    positions: Positions | None = None
    seed: int = 0  # of a loader that has no generator of its own
    allows_missing: bool = False  # targets; a row that has no other counts for nothing
    group_count: int | None = None  # of the ids that go with the inputs by their places

    def joined(self, data: Any) -> Any:
        """Return one tensor for a sequence of inputs that the feature map knows how to join; other data as it is."""
        return data if self.first_map is None else self.first_map.as_batch(frames_in_order(data, self.input_names))

    def split(self, batch: Any, where: str) -> tuple[Any, Any, Any]:
        """Return inputs, targets and weights, with None for what the batch lacks."""
        parts = batch if self.unpack is None else self.unpack(batch)
        if isinstance(parts, Mapping):
            inputs, labels = without_labels(parts)
            if labels is None and self.labelled:
                raise TypeError(
                    f"{where} has the keys {list(parts)}; name the targets 'labels' or 'label', or pass unpack="
                )
            return inputs, labels, None
        if not self.labelled:
            parts = (parts,) if is_array(parts) or (is_sequence(parts) and isinstance(parts[0], str)) else parts
            if isinstance(parts, tuple | list) and parts:
                return parts[0], parts[1] if len(parts) > 1 else None, None
        elif isinstance(parts, tuple | list) and len(parts) in (2, 2 + (self.unpack is not None)):
            return parts[0], parts[1], parts[2] if len(parts) > 2 else None
        kind = type(parts).__name__ + (f" of {len(parts)} items" if isinstance(parts, tuple | list) else "")
        raise TypeError(
            f"{where} is a {kind}, not (inputs, targets); pass unpack=, a function from a batch to "
            "(inputs, targets) or (inputs, targets, weights)"
        )

    def inputs_of(self, data: Any, name: str) -> Any:
        """Return checked inputs: a tensor, a bundle, or a NumPy array."""
        inputs = as_inputs(data, name)
        inputs = only_entry(inputs, name) if isinstance(inputs, Bundle) and not self.has_module else inputs
        if not isinstance(inputs, Bundle):
            check_inputs(inputs.shape, name)
        return inputs

    def counted_rows(self, targets: Any, sample_weight: Any) -> Tensor | None:
        """Return the places of the rows that count, on the host; None if all do."""
        masks = []
        if sample_weight is not None and sample_weight.ndim == 1:
            masks.append(sample_weight != 0)
        if self.ignore_index is not None and targets is not None and targets.shape[1:] in ((), (1,)):
            masks.append(_differs(targets.reshape(-1), self.ignore_index))
        if self.allows_missing and targets is not None and len(targets):
            masks.append(~missing_entries(targets).reshape(len(targets), -1).all(1))
        masks = [torch.as_tensor(mask).cpu() for mask in masks]
        kept = torch.stack(masks).all(0) if masks else None
        return None if kept is None or kept.all() else kept.nonzero()[:, 0]


def is_missing(value: Any) -> bool:
    """Among Python objects, that is None, NaN or pandas' NA."""
    return value is None or type(value).__name__ in ("NAType", "NaTType") or bool(value != value)


def missing_entries(values: Any) -> Any:
    if isinstance(values, np.ndarray) and values.dtype.kind == "O":
        return np.vectorize(is_missing, [bool])(values)
    return values != values


def _differs(labels: Any, value: int) -> Any:
    if isinstance(labels, Tensor):  # a narrow type would wrap `value` around
        return (labels if labels.is_floating_point() else labels.long()) != value
    if labels.dtype.kind == "O":
        return np.array([not (isinstance(label, Real) and label == value) for label in labels], bool)
    return labels != value if labels.dtype.kind in "biuf" else np.ones(len(labels), bool)


def _is_tensor_list(values: Any) -> bool:
    if not isinstance(values, list | tuple) or not values:
        return False
    return isinstance(values[0], Tensor) or _is_tensor_list(values[0])


def _stacked(values: Any, axis: int) -> Tensor:
    return values if isinstance(values, Tensor) else torch.stack([_stacked(part, axis) for part in values], axis)


class ListStacker:
    """Stacks the lists of tensors in a stream's batches.

    A list holds either rows or, where `default_collate` was given Python lists, columns. `columns` says which
    if that is known; otherwise the number of targets does, for this batch and those after it.
    """

    def __init__(self, columns: bool | None) -> None:
        self._columns: dict[str, bool | None] = dict.fromkeys(("inputs", "targets"), columns)

    def stack(self, name: str, values: Any, other: Any, where: str) -> Any:
        """Return `values` as one tensor if it is a list of them. `other` has an entry for each row."""
        if isinstance(values, Mapping):
            return {key: self.stack(name, part, other, where) for key, part in values.items()}
        if not _is_tensor_list(values):
            return values
        leaf = values[0]
        while not isinstance(leaf, Tensor):
            leaf = leaf[0]
        if self._columns[name] is None and leaf.ndim and is_array(other) and len(other.shape):
            as_rows, as_columns = len(values) == other.shape[0], len(leaf) == other.shape[0]
            if as_rows and as_columns and leaf.ndim == 1 and len(leaf) > 1:
                raise ValueError(
                    f"the {name} of {where} are a list of {len(values)} tensors of {len(leaf)} entries, which may be "
                    "rows or collated columns; give one tensor, by torch.stack in the dataset or in unpack="
                )
            self._columns[name] = as_columns if as_rows != as_columns else None
        try:
            return _stacked(values, 1 if self._columns[name] else 0)
        except (RuntimeError, TypeError) as error:
            raise TypeError(f"the {name} of {where} must be a rectangular array of numbers: {error}") from None


def check_inputs(shape: tuple[int, ...], where: str) -> None:
    if len(shape) < 2 or 0 in shape[1:]:
        raise ValueError(
            f"{where} must have shape (rows, features, …) with at least one feature, not {tuple(shape)}; "
            "reshape a single feature to (n, 1), or a single row to (1, features)"
        )


def _are_tags(values: Any) -> bool:
    """Return whether the entries are sets, or lists of varying length."""
    if not is_sequence(values) or not isinstance(next(iter(values)), list | tuple | set | frozenset | np.ndarray):
        return False
    return isinstance(next(iter(values)), set | frozenset) or len({np.size(row) for row in values}) > 1


def as_column(values: Any, rows: int, name: str, where: str, to_host: bool = False) -> Any:
    """Return targets or weights as a tensor or array of our own, one entry a row."""
    if values is None:
        return None
    if is_sparse(values):
        values = as_tensor(values, name).to_dense()
    elif isinstance(values, Tensor):
        values = values.detach().to("cpu" if to_host else values.device, copy=True)
    elif _is_tensor_list(values := list(values) if is_sequence(values) and not is_array(values) else values):
        values = _stacked(values, 0).detach()
    elif isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values) and values.dtype.kind != "f":
        values = np.array(values.tolist(), object)  # with None, so that the other labels keep their type
    elif _are_tags(values):
        raise TypeError(f"the {name} of {where} are lists of different labels; {MULTI_LABEL}")
    else:  # as objects, since NumPy would turn [1, "a"] into text
        mixed = isinstance(values, list | tuple) and any(isinstance(value, str) for value in values)
        values = np.array(unmasked(values), dtype=object if mixed else None)
    if values.ndim == 0 or len(values) != rows:
        raise ValueError(f"{where} has {rows} rows of inputs, but {name} of shape {tuple(values.shape)}")
    return values


def as_weights(values: Any, rows: int, name: str, where: str, by_position: bool = False) -> Tensor | None:
    """Return one float64 weight a row, on the host."""
    if values is None:
        return None
    sample_weight = as_tensor(as_column(values, rows, name, where), name).cpu().double()
    if by_position:
        return sample_weight
    if sample_weight.shape[1:] not in ((), (1,)):
        raise ValueError(f"sample weights must be one number a row, not shape {tuple(sample_weight.shape)}")
    return sample_weight.reshape(rows)


def take_entries(values: Any, places: Tensor | None) -> Any:
    """Return some entries of a column. None for either changes nothing."""
    if values is None or places is None:
        return values
    return values[send(places, values.device)] if isinstance(values, Tensor) else values[places.numpy()]
