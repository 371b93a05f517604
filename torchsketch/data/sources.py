"""Arrays and iterables as sources of input blocks. The first pass also records targets and weights."""

import bisect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.data.arrays import as_tensor, is_sparse, row_slice, take_rows
from torchsketch.data.batches import Batch, BatchFormat, ListStacker, as_column, as_weights, take_entries
from torchsketch.data.matching import row_hashes
from torchsketch.data.names import check_numeric_columns, check_same_rows, column_names, in_column_order
from torchsketch.features.bundle import Bundle, Inputs
from torchsketch.ops.devices import HOST
from torchsketch.ops.random import Random

_SAMPLE_ENTRIES = {False: 1 << 25, True: 1 << 28}  # in a sample, and in a thorough one
_COMPARED_ROWS = 64  # of two passes, to tell whether a stream shuffles
NO_ROWS_COUNT = "no row counts: the sample weights are all zero, or the labels are all ignore_index"


def unmatched(cause: str, weighted: bool) -> ValueError:
    if not weighted:
        return ValueError(f"groups cannot be matched to the rows, as {cause}; keep them in order, or pass validation=")
    return ValueError(
        f"sample_weight cannot be matched to the rows, as {cause}; put each weight in its item and "
        "pass unpack=, a function from a batch to (inputs, targets, weights)"
    )


class Source(ABC):
    """The user's inputs, in blocks. Ignored rows and rows of zero weight are left out, and `dropped` counts them."""

    length: int | None = None  # at most so many rows, where known before a pass
    batch_rows = 0  # in the largest batch that the user has given so far
    one_shot = False
    in_order = False  # whether the rows are sure to repeat in the same order
    whole: Tensor | None = None  # all inputs, if they are one dense tensor in memory
    repeats_items = False  # whether a sampler draws some items more than once
    sample_entries: float = math.inf  # that the memory budget allows a sample
    always_shuffles_samples = False  # whether a loader's sample is shuffled even if it holds every row
    dataset_length: int | None = None  # of the dataset that a loader takes a shard of

    def __init__(self, form: BatchFormat) -> None:
        self.form, self.input_names, self.target_names = form, form.input_names, form.target_names
        self.targets: list[Any] = []  # by batch, as is `sample_weight`
        self.sample_weight: list[Tensor] = []
        self.recorded = False  # whether `targets` and `sample_weight` cover all rows
        self.dropped = 0
        self.seen = 0  # inputs in the first pass, whether they count or not
        self.row_shape: list[int] | None = None
        self._starts = [0]
        self._origins: list[tuple[int, Tensor | None]] = []  # each batch's number, and which of its rows count
        self._inputs_of: list[tuple[int, int]] = []  # its first input's place, and the rows that one input gives

    @abstractmethod
    def blocks(self, size: Callable[[], int]) -> Iterator[Inputs]:
        """Yield the inputs as stored, `size()` rows at a time wherever batches can be merged."""

    @abstractmethod
    def sample(self, count: int, random: Random, thorough: bool) -> list[Batch]:
        """Return about `count` rows without using up a pass. Only a `thorough` sample reads a stream to its end."""

    @abstractmethod
    def locate(self, row: int) -> str:
        """Say where the user finds a row."""

    def _most_entries(self, thorough: bool) -> int:
        return int(min(_SAMPLE_ENTRIES[thorough], self.sample_entries))

    def augments(self) -> bool:
        """Return whether reading the same rows again gives other inputs, where a few can be read on their own."""
        return False

    @property
    def n_rows(self) -> int:
        """The rows recorded so far."""
        return self._starts[-1]

    def _by_name(self, inputs: Any, targets: Any, sample_weight: Any) -> tuple[Any, Any]:
        """Return inputs and targets with their columns in the order first seen."""
        check_same_rows(inputs, targets, "y")
        check_same_rows(inputs, sample_weight, "sample_weight")
        check_same_rows(targets, sample_weight, "sample_weight")
        check_numeric_columns(inputs, self.form.has_module)
        self.input_names = self.input_names or column_names(inputs)
        self.target_names = self.target_names or column_names(targets)
        return in_column_order(inputs, self.input_names), in_column_order(targets, self.target_names, "the targets")

    def _record(
        self, number: int, inputs: int, count: int, targets: Any, sample_weight: Tensor | None, kept: Tensor | None
    ) -> None:
        """Record a batch whose `inputs` gave `count` rows."""
        counted = count if kept is None else len(kept)
        first, self.seen = self.seen, self.seen + inputs
        self.dropped += count - counted
        if counted:
            for values, parts in ((targets, self.targets), (sample_weight, self.sample_weight)):
                if values is not None:
                    parts.append(take_entries(values, kept))
            self._origins.append((number, kept))
            self._inputs_of.append((first, count // inputs))
            self._starts.append(self.n_rows + counted)
        if self.sample_weight and len(self.sample_weight) != len(self._origins):
            raise ValueError("unpack= gave weights for some batches and not for others")

    def input_places(self) -> Tensor:
        """Return, for each recorded row, the place of its input among those that the user gave."""
        parts = [torch.arange(0, device="cpu")]
        for (_, kept), (first, each), (start, stop) in zip(
            self._origins, self._inputs_of, pairwise(self._starts), strict=True
        ):
            parts.append(first + (torch.arange(stop - start, device="cpu") if kept is None else kept) // each)
        return torch.cat(parts)

    def _check_groups(self, inputs: int | None) -> None:
        if self.form.group_count not in (None, inputs):
            raise ValueError(f"the data has {inputs} rows, but groups has {self.form.group_count} ids")

    def _origin(self, row: int) -> tuple[int, int]:
        """Return a recorded row's batch, and its place in that batch as the user gave it."""
        part = bisect.bisect_right(self._starts, row) - 1
        (number, kept), place = self._origins[part], row - self._starts[part]
        return number, place if kept is None else int(kept[place])

    def weights_of(self, rows: slice) -> Tensor:
        """Return the sample weights of some recorded rows, as given, on the host."""
        given = self.between(self.sample_weight, rows)
        return torch.cat(given) if given else torch.ones(rows.stop - rows.start, dtype=torch.float64)

    def between(self, parts: list[Any], rows: slice) -> list[Any]:
        """Return the pieces of `targets` or `sample_weight` that cover some recorded rows."""
        first = bisect.bisect_right(self._starts, rows.start) - 1
        last = bisect.bisect_left(self._starts, rows.stop)
        return [
            part[max(rows.start - start, 0) : rows.stop - start]
            for part, start in zip(parts[first:last], self._starts[first:last], strict=False)
        ]


class ArraySource(Source):
    in_order = True

    def __init__(self, data: Any, targets: Any, sample_weight: Any, form: BatchFormat) -> None:
        super().__init__(form)
        data, targets = self._by_name(data, targets, sample_weight)
        self._data = form.inputs_of(data, "the inputs")
        count, self.row_shape = self._data.shape[0], list(self._data.shape[1:])
        self.batch_rows = count
        self._check_groups(count)
        targets = as_column(targets, count, "y", "the data", to_host=True)
        sample_weight = as_weights(sample_weight, count, "sample_weight", "the data")
        self._kept = form.counted_rows(targets, sample_weight)
        self._record(0, count, count, targets, sample_weight, self._kept)
        self.length, self.recorded = self.n_rows, True
        if self._kept is not None or is_sparse(self._data) or isinstance(self._data, Bundle):
            return
        if isinstance(self._data, Tensor):
            self.whole = self._data
        elif not isinstance(data, np.memmap) and data.dtype in (np.float16, np.float32, np.float64) and data.flags.forc:
            self.whole = as_tensor(data)

    def blocks(self, size: Callable[[], int]) -> Iterator[Inputs]:
        start = 0
        while start < self.n_rows:
            stop = start + size()
            stop -= stop == self.n_rows - 1 > start + 2  # so that no lone row is left
            kept = self._kept
            yield row_slice(self._data, start, stop) if kept is None else take_rows(self._data, kept[start:stop])
            start = stop

    def sample(self, count: int, random: Random, thorough: bool) -> list[Batch]:
        count = min(count, max(self._most_entries(thorough) // math.prod(self._data.shape[1:]), 16))
        rows = random.permutation(self.n_rows)[:count].sort().values
        if not len(rows):
            return []
        targets, sample_weight = (
            take_entries(parts[0], rows) if parts else None for parts in (self.targets, self.sample_weight)
        )
        places = rows if self._kept is None else self._kept[rows]
        return [Batch(take_rows(self._data, places), targets, sample_weight, places)]

    def locate(self, row: int) -> str:
        """A frame's row comes with the first of its columns that holds no finite number, if there is one."""
        place = self._origin(row)[1]
        if self.input_names and isinstance(self._data, np.ndarray | Tensor) and not is_sparse(self._data):
            gaps = (~row_slice(self._data, place, place + 1).flatten().isfinite()).nonzero()[:, 0].tolist()
            if gaps and len(self.input_names) == math.prod(self._data.shape[1:]):
                return f"row {place}, in the column {self.input_names[gaps[0]]!r},"
        return f"row {place}"


class BatchSource(Source):
    """Any iterable of batches. `row_weights`, if given, follow the order of the rows, which must not change.

    `collated` says that `default_collate` made the batches.
    """

    copies = True  # an iterable may refill one buffer for every batch

    def __init__(self, data: Iterable[Any], form: BatchFormat, row_weights: Any, collated: bool = False) -> None:
        super().__init__(form)
        self._data, self._lists = data, ListStacker(True if collated else None)
        self._collated = collated  # so that a list holds columns, and not rows
        self._row_weights = None if row_weights is None else as_tensor(row_weights, "sample_weight")
        self._by_place = row_weights is not None or form.group_count is not None  # so the rows must keep their order
        self.one_shot = isinstance(data, Iterator)
        self._begun: Iterator[Batch] | None = None
        self._opening: list[tuple[list[int], Any]] = []  # the first batches' hashes and targets

    def _parts(self, batch: Any, where: str) -> tuple[Inputs, Any, Tensor | None]:
        inputs, targets, sample_weight = self.form.split(batch, where)
        inputs = self._lists.stack("inputs", inputs if self._collated else self.form.joined(inputs), targets, where)
        targets = self._lists.stack("targets", targets, inputs, where) if self.form.labelled else None
        inputs, targets = self._by_name(inputs, targets, sample_weight)
        inputs = self.form.inputs_of(inputs, f"the inputs of {where}")
        inputs, count = inputs if isinstance(inputs, Bundle) else as_tensor(inputs), inputs.shape[0]
        self.row_shape = self.row_shape or list(inputs.shape[1:])
        weights = as_weights(sample_weight, count, "weights", where, self.form.positions is not None)
        return inputs, as_column(targets, count, "targets", where), weights

    def _batches(self, batches: Iterable[Any]) -> Iterator[tuple[Inputs, Any, Tensor | None]]:
        return (self._parts(batch, f"batch {number}") for number, batch in enumerate(batches))

    def _inputs(self, batches: Iterable[Any], record: bool, row_weights: Tensor | None) -> Iterator[Batch]:
        seen, positions = 0, self.form.positions
        for number, (inputs, targets, sample_weight) in enumerate(self._batches(batches)):
            count, seen = inputs.shape[0], seen + inputs.shape[0]
            self.batch_rows = max(self.batch_rows, count)
            if row_weights is not None:
                if sample_weight is not None:
                    raise ValueError("weights came from both sample_weight= and unpack=; give one")
                given = row_weights if not row_weights.ndim or len(row_weights) < seen else row_weights[:seen]
                as_column(given.to("meta"), seen, "sample_weight", f"the data up to batch {number}")
                sample_weight = as_weights(given[seen - count :], count, "sample_weight", "the data", bool(positions))
            if self._by_place and record and count and seen - count < _COMPARED_ROWS:
                self._opening.append((row_hashes(inputs).tolist(), repr(None if targets is None else targets.tolist())))
            if positions is not None and count:
                inputs, targets, sample_weight = positions.rows(inputs, targets, sample_weight, f"batch {number}")
                count = len(inputs)
            kept = self.form.counted_rows(targets, sample_weight)
            if record:
                self._record(number, seen - self.seen, count, targets, sample_weight, kept)
            places = torch.arange(seen - count, seen, device="cpu") if positions is None else None
            if kept is not None and len(kept):
                yield Batch(inputs, targets, sample_weight, places).take(kept)
            elif kept is None and count:
                own = inputs.clone() if self.copies or _from_a_worker(inputs) else inputs
                yield Batch(own, targets, sample_weight, places)
        if record:
            self._finish()

    def _finish(self) -> None:
        if self._row_weights is not None:
            as_column(self._row_weights, self.seen, "sample_weight", "the data")
        self._check_groups(self._given_inputs())
        if self._by_place:
            self._check_order()
        self.recorded = True

    def _given_inputs(self) -> int | None:
        return self.seen

    def _in_given_order(self) -> Iterable[Any]:
        """Return batches in the order that weights given by position refer to."""
        return self._data

    def _check_order(self) -> None:
        """Read the first rows again: weights given by position mean nothing if the rows move.

        Augmentation changes the inputs too, but leaves the targets as they were.
        """
        again = (batch for batch in self._batches(self._in_given_order()) if batch[0].shape[0])
        pairs = list(zip(self._opening, again, strict=False))
        if any(hashes != row_hashes(batch[0]).tolist() for (hashes, _), batch in pairs) and any(
            batch[1] is None or targets != repr(batch[1].tolist()) for (_, targets), batch in pairs
        ):
            raise unmatched("their order changes out of sight", self._row_weights is not None)

    def _open(self) -> Iterator[Batch]:
        begun, self._begun = self._begun, None
        return begun or self._inputs(self._data, not self.recorded, self._row_weights)

    def blocks(self, size: Callable[[], int]) -> Iterator[Inputs]:
        held: list[Tensor] = []
        count = 0
        for inputs, *_ in self._open():
            if isinstance(inputs, Bundle):  # padded batch by batch, so they stay apart
                yield from [_join(held)] if held else ()
                held, count = [], 0
                while len(inputs):
                    yield inputs[: (wanted := size())]
                    inputs = inputs[wanted:]
                continue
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

    def sample(self, count: int, random: Random, thorough: bool) -> list[Batch]:
        if thorough and not self.one_shot:
            return _random_rows(
                self._inputs(self._data, False, self._row_weights), count, self._most_entries(True), random
            )
        stream = self._open()
        seen = first_rows(stream, count, self._most_entries(thorough))
        self._begun = chain(seen, stream)
        return seen

    def locate(self, row: int) -> str:
        return "batch {} (row {} of it)".format(*self._origin(row))


def _from_a_worker(inputs: Inputs) -> bool:
    """A worker's batch holds shared memory and a file descriptor for as long as it is kept."""
    return isinstance(inputs, Bundle) or (inputs.device == HOST and not is_sparse(inputs) and inputs.is_shared())


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _random_rows(stream: Iterator[Batch], count: int, most_entries: int, random: Random) -> list[Batch]:
    """Give each row a random key, and keep those with the least."""
    kept: list[tuple[Batch, Tensor]] = []
    level, held = 1.0, 0

    def below(parts: list[tuple[Batch, Tensor]]) -> list[tuple[Batch, Tensor]]:
        chosen = [(batch, keys, (keys <= level).nonzero()[:, 0]) for batch, keys in parts]
        return [(batch.take(places), keys[places]) for batch, keys, places in chosen if len(places)]

    for batch in chain(stream, [None]):
        if batch is not None:
            count = min(count, max(most_entries * batch.inputs.shape[0] // batch.inputs.numel(), 16))
            kept += (new := below([(batch, random.uniform(batch.inputs.shape[0]))]))
            held += sum(len(keys) for _, keys in new)
        if held > count * (1 if batch is None else 1.5):
            level, held = float(torch.cat([keys for _, keys in kept]).kthvalue(count).values), count
            kept = below(kept)
    return [batch for batch, _ in kept]


def first_rows(stream: Iterator[Batch], count: int, most_entries: int) -> list[Batch]:
    seen, entries = [], 0
    for batch in stream:
        seen.append(batch)
        count, entries = count - batch.inputs.shape[0], entries + batch.inputs.numel()
        if count <= 0 or entries >= most_entries:
            break
    return seen
