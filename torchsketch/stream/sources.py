"""Arrays and iterables as sources of input blocks. The first pass also records targets and weights."""

import bisect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.backend.random import Random
from torchsketch.stream.arrays import as_tensor, is_array, is_sparse, row_slice

Unpack = Callable[[Any], tuple[Any, ...]]
_SAMPLE_ENTRIES = 1 << 25


def _check_inputs(shape: tuple[int, ...], where: str) -> None:
    if len(shape) < 2 or 0 in shape[1:]:
        raise ValueError(
            f"{where} must have shape (rows, features, …) with at least one feature, not {tuple(shape)}; "
            "reshape a single feature to (n, 1)"
        )


def _column(values: Any, rows: int, name: str, where: str) -> Any:
    """Return targets or weights as a tensor or array of our own, one entry a row."""
    if is_sparse(values):
        values = as_tensor(values, name).to_dense()
    elif isinstance(values, Tensor):
        values = values.detach().clone()
    elif isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        values = torch.stack([*values]).detach()
    else:  # as objects, since NumPy would turn [1, "a"] into text
        mixed = isinstance(values, list | tuple) and any(isinstance(value, str) for value in values)
        values = np.array(values, dtype=object if mixed else None)
    if values.ndim == 0 or len(values) != rows:
        raise ValueError(f"{where} has {rows} rows of inputs, but {name} of shape {tuple(values.shape)}")
    return values


class Source(ABC):
    length: int | None = None  # rows, where known before a pass
    one_shot = False
    in_order = False  # are the rows sure to repeat, in the same order?
    whole: Tensor | None = None  # all inputs, if they are one dense tensor in memory

    def __init__(self) -> None:
        self.targets: list[Any] = []
        self.weights: list[Any] = []
        self.recorded = False  # do `targets` and `weights` cover all rows?

    @abstractmethod
    def blocks(self, size: Callable[[], int]) -> Iterator[Tensor]:
        """Yield the inputs as stored, `size()` rows at a time wherever batches can be merged."""

    @abstractmethod
    def sample(self, count: int, random: Random) -> Tensor | None:
        """Return up to `count` dense input rows without using up a pass; None if there are no rows."""

    def locate(self, row: int) -> str:
        return f"row {row}"


class ArraySource(Source):
    in_order = True

    def __init__(self, data: Any, targets: Any, weights: Any) -> None:
        super().__init__()
        self._data = data if isinstance(data, np.ndarray) else as_tensor(data)
        _check_inputs(self._data.shape, "the inputs")
        self.length = self._data.shape[0]
        for values, name, kept in ((targets, "y", self.targets), (weights, "sample_weight", self.weights)):
            if values is not None:
                kept.append(_column(values, self.length, name, "the data"))
        self.recorded = True
        if isinstance(self._data, Tensor):
            self.whole = None if is_sparse(self._data) else self._data
        elif not isinstance(data, np.memmap) and data.dtype in (np.float32, np.float64):
            self.whole = as_tensor(data) if data.flags.forc else None

    def blocks(self, size: Callable[[], int]) -> Iterator[Tensor]:
        start = 0
        while start < self._data.shape[0]:
            stop = start + size()
            yield row_slice(self._data, start, stop)
            start = stop

    def sample(self, count: int, random: Random) -> Tensor | None:
        count = min(count, max(_SAMPLE_ENTRIES // math.prod(self._data.shape[1:]), 16))
        rows = random.permutation(self._data.shape[0])[:count].sort().values
        if not len(rows):
            return None
        if is_sparse(self._data):
            return torch.cat([row_slice(self._data, row, row + 1).to_dense() for row in rows.tolist()])
        return as_tensor(self._data[rows.tolist()])


class BatchSource(Source):
    """Any iterable of batches. `row_weights`, if given, follow the order of the first pass."""

    copies = True  # an iterable may refill one buffer for every batch

    def __init__(self, data: Iterable[Any], unpack: Unpack | None, labelled: bool, row_weights: Any) -> None:
        super().__init__()
        self._data, self._unpack, self._labelled, self._row_weights = data, unpack, labelled, row_weights
        self.one_shot = isinstance(data, Iterator)
        self._starts = [0]
        self._begun: Iterator[Tensor] | None = None

    def _split(self, batch: Any, where: str) -> tuple[Any, ...]:
        parts = batch if self._unpack is None else self._unpack(batch)
        if not self._labelled:
            parts = (parts, None) if is_array(parts) else parts
            if isinstance(parts, tuple | list) and parts:
                return (parts[0],)
        elif isinstance(parts, tuple | list) and len(parts) in (2, 2 + (self._unpack is not None)):
            return tuple(parts)
        kind = type(parts).__name__ + (f" of {len(parts)} items" if isinstance(parts, tuple | list) else "")
        raise TypeError(
            f"{where} is a {kind}, not (inputs, targets); pass unpack=, a function from a batch to "
            "(inputs, targets) or (inputs, targets, weights)"
        )

    def _inputs(self, batches: Iterable[Any], record: bool) -> Iterator[Tensor]:
        for number, batch in enumerate(batches):
            where = f"batch {number}"
            inputs, *rest = self._split(batch, where)
            inputs = as_tensor(inputs, f"the inputs of {where}")
            _check_inputs(inputs.shape, f"the inputs of {where}")
            count = inputs.shape[0]
            if record:
                self._starts.append(self._starts[-1] + count)
                for values, name, kept in zip(rest, ("targets", "weights"), (self.targets, self.weights), strict=False):
                    if values is not None and count:
                        kept.append(_column(values, count, name, where))
            if count:
                yield inputs.clone() if self.copies else inputs
        if record:
            self._finish()

    def _finish(self) -> None:
        if self._row_weights is not None:
            if self.weights:
                raise ValueError("weights came from both sample_weight= and unpack=; give one")
            self.weights.append(_column(self._row_weights, self._starts[-1], "sample_weight", "the data"))
        elif self.weights and len(self.weights) != len(self.targets):
            raise ValueError("unpack= gave weights for some batches and not for others")
        self.recorded = True

    def _open(self) -> Iterator[Tensor]:
        begun, self._begun = self._begun, None
        return begun or self._inputs(self._data, record=not self.recorded)

    def blocks(self, size: Callable[[], int]) -> Iterator[Tensor]:
        held: list[Tensor] = []
        count = 0
        for inputs in self._open():
            unlike = held and (inputs.shape[1:], inputs.dtype) != (held[0].shape[1:], held[0].dtype)
            if held and (unlike or is_sparse(inputs)):  # such as sequences padded batch by batch
                yield _join(held)
                held, count = [], 0
            if is_sparse(inputs):
                yield inputs
                continue
            while count + len(inputs) >= (wanted := size()):
                yield _join([*held, inputs[: wanted - count]])
                held, count, inputs = [], 0, inputs[wanted - count :]
            if len(inputs):
                held.append(inputs)
                count += len(inputs)
        if held:
            yield _join(held)

    def sample(self, count: int, random: Random) -> Tensor | None:
        stream = self._open()
        seen = first_rows(stream, count)
        self._begun = chain(seen, stream)
        return join_alike(seen, count)

    def locate(self, row: int) -> str:
        number = bisect.bisect_right(self._starts, row) - 1
        return f"batch {number} (row {row - self._starts[number]} of it)"


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def first_rows(stream: Iterator[Tensor], count: int) -> list[Tensor]:
    seen, entries = [], 0
    for inputs in stream:
        seen.append(inputs)
        count, entries = count - inputs.shape[0], entries + inputs.numel()
        if count <= 0 or entries >= _SAMPLE_ENTRIES:
            break
    return seen


def join_alike(parts: list[Tensor], count: int) -> Tensor | None:
    alike = [part.to_dense() for part in parts if part.shape[1:] == parts[0].shape[1:]]
    return _join(alike)[:count] if alike else None
