"""Datasets and DataLoaders, with their first draw of indices frozen; and the choice of a source."""

import copy
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sized
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
    default_collate,
)
from torch.utils.data._utils.collate import collate, default_collate_fn_map

from torchsketch.data.arrays import (
    TableBatches,
    as_tensor,
    is_array,
    is_row_sequence,
    is_scipy_sparse,
    is_sequence,
    is_table,
    whole_column,
    without_labels,
)
from torchsketch.data.batches import Batch, BatchFormat, as_column, take_entries
from torchsketch.data.matching import row_hashes
from torchsketch.data.names import column_names, frames_in_order
from torchsketch.data.sources import ArraySource, BatchSource, Source, first_rows, unmatched
from torchsketch.features.bundle import Bundle, Inputs
from torchsketch.features.padding import as_series, padded, padded_runs
from torchsketch.ops.group import ALONE, Group
from torchsketch.ops.outliers import unmasked
from torchsketch.ops.products import pieces
from torchsketch.ops.random import Random

_BATCH = 256
_LOADER_SETTINGS = (
    "num_workers",
    "persistent_workers",
    "prefetch_factor",
    "timeout",
    "worker_init_fn",
    "multiprocessing_context",
)
_RANDOM_SAMPLERS = RandomSampler, SubsetRandomSampler, WeightedRandomSampler
_SAMPLE_DRAWS = 100  # items read for each row of a sample, at most, when most are ignored


_MOST_EPOCHS, _LEAST_DRAWS = 100, 100_000  # beyond both, a sampler is taken to have no end


# torch's `default_collate`, mended for masked arrays and for items of unequal shapes.


def _stacked(channels: int | None, items: Any, *, collate_fn_map: Any) -> Any:
    if (plain := unmasked(items)) is not items:
        items = [item.astype(np.result_type(*{part.dtype for part in plain})) for item in plain[:1]] + plain[1:]
    if len(shapes := {tuple(np.shape(item)) for item in items}) == 1:
        return default_collate(items)
    if channels is not None and isinstance(joined := padded(items, channels), Tensor):
        return joined
    raise ValueError(
        f"the dataset's items differ in shape, as {min(shapes)} and {max(shapes)} do; give it a transform that resizes "
        "them, or give its DataLoader a collate_fn that pads them"
    )


def collated(channels: int | None, items: list[Any]) -> Any:
    """Return one batch. If the inputs are series with so many `channels`, they are padded."""
    stacked = partial(_stacked, channels)
    return collate(items, collate_fn_map=default_collate_fn_map | {Tensor: stacked, np.ndarray: stacked})


def _collate_fn(loader: DataLoader, form: BatchFormat) -> Any:
    channels = None if form.first_map is None else form.first_map.series_channels
    return partial(collated, channels) if loader.collate_fn is default_collate else loader.collate_fn


def _refuse_endless(drawn: int, loader: DataLoader) -> None:
    """A sampler that states a longer length, as one for many augmented draws does, is believed up to a point."""
    if drawn > _LEAST_DRAWS and (items := _length(loader.dataset)) and drawn > _MOST_EPOCHS * items:
        try:
            stated = len(loader) * (getattr(loader.batch_sampler, "batch_size", None) or items)
        except (TypeError, OverflowError, NotImplementedError):
            stated = 0
        if not drawn <= stated <= 100 * max(_MOST_EPOCHS * items, _LEAST_DRAWS):
            raise ValueError(
                f"the loader's sampler seems to be endless: it has drawn {drawn:,} times from {items:,} items. A fit "
                "reads a loader to its end, so give it a sampler of one epoch"
            )


class _Replay:
    """A loader's batches for fixed lists of indices."""

    def __init__(self, loader: DataLoader, batches: list[list[Any]], form: BatchFormat) -> None:
        self._loader, self._batches, self._form = loader, batches, form

    @cached_property
    def _fixed(self) -> DataLoader:
        settings = {name: getattr(self._loader, name) for name in _LOADER_SETTINGS}
        settings["collate_fn"] = _collate_fn(self._loader, self._form)
        generator = Random(self._form.seed).generator  # for the workers' seeds
        return DataLoader(self._loader.dataset, batch_sampler=self._batches, generator=generator, **settings)

    def __iter__(self) -> Iterator[Any]:
        loader = self._loader
        if type(loader.dataset) is TensorDataset and loader.collate_fn is default_collate:
            return (list(loader.dataset[torch.as_tensor(batch)]) for batch in self._batches)
        return iter(self._fixed)


def _warn_of_lost_rows(lost: int | str, cause: str) -> None:
    warnings.warn(f"{cause} leaves out {lost} rows; set drop_last=False to use them", stacklevel=2)


def _unpadded_length(loader: DataLoader, group: Group) -> int | None:
    """Return this rank's rows without the padding of its `DistributedSampler`, if it has one. Padding comes last."""
    sampler = getattr(loader.batch_sampler, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or group.size == 1:
        return None
    total = len(sampler.dataset)  # type: ignore[arg-type]
    if sampler.total_size < total:
        _warn_of_lost_rows(total - sampler.total_size, "DistributedSampler(drop_last=True)")
    return len(range(sampler.rank, total, sampler.num_replicas))


def _seeded(sampler: Any, seed: int) -> Any:
    """Return a copy of one of torch's samplers that draws from `seed`, where it would use the global generator."""
    if type(sampler) is BatchSampler:
        return BatchSampler(_seeded(sampler.sampler, seed), sampler.batch_size, sampler.drop_last)
    if not isinstance(sampler, _RANDOM_SAMPLERS) or getattr(sampler, "generator", True):
        return sampler
    sampler, generator = copy.copy(sampler), Random(seed).generator
    if isinstance(sampler, RandomSampler):  # as it seeds itself, so that a seed keeps its order from release to release
        generator.manual_seed(int(torch.empty((), dtype=torch.int64, device="cpu").random_(generator=generator)))
    sampler.generator = generator
    return sampler


def shuffles(data: Any) -> bool:
    """Return whether this is a loader that draws its rows at random."""
    sampler = getattr(data.batch_sampler, "sampler", data.sampler) if isinstance(data, DataLoader) else None
    return isinstance(sampler, _RANDOM_SAMPLERS) or (isinstance(sampler, DistributedSampler) and sampler.shuffle)


def _draw(loader: DataLoader, group: Group, seed: int) -> list[list[Any]]:
    """Return the batches of one epoch, without padding."""
    batches, drawn = [], 0
    for batch in _seeded(loader.batch_sampler, seed):
        batches.append(list(batch))
        _refuse_endless(drawn := drawn + len(batches[-1]), loader)
    sampler: Any = getattr(loader.batch_sampler, "sampler", None)
    unpadded = _unpadded_length(loader, group)
    if getattr(loader.batch_sampler, "drop_last", False) and hasattr(sampler, "__len__") and 0 < drawn < len(sampler):
        _warn_of_lost_rows(len(sampler) - drawn, "drop_last=True")
    if unpadded is not None and drawn == unpadded + 1:
        batches[-1].pop()
    return [batch for batch in batches if batch]


def _length(dataset: Any) -> int | None:
    return len(dataset) if isinstance(dataset, Sized) else None


class LoaderSource(BatchSource):
    """A map-style loader. `sample_weight` has one entry for each item of its dataset."""

    def __init__(self, loader: DataLoader, form: BatchFormat, sample_weight: Any, group: Group) -> None:
        self._loader, self._drawn = loader, _draw(loader, group, form.seed)
        self._indices = [index for batch in self._drawn for index in batch]
        self.dataset_length = _length(loader.dataset)
        by_default = loader.collate_fn is default_collate
        if sample_weight is not None:
            sample_weight = as_tensor(sample_weight, "sample_weight")
            if sample_weight.shape[:1] != (self.dataset_length,):
                raise ValueError(
                    f"the dataset has {self.dataset_length} rows, but sample_weight has shape "
                    f"{tuple(sample_weight.shape)}"
                )
            sample_weight = sample_weight[torch.as_tensor(self._indices, dtype=torch.long)]
        super().__init__(_Replay(loader, self._drawn, form), form, sample_weight, by_default)
        self._check_groups(self.dataset_length)
        self.batch_rows = max(map(len, self._drawn), default=0) if by_default else 0
        self.repeats_items = by_default and len(set(map(str, self._indices))) < len(self._indices)
        if by_default:  # another function might drop or add rows
            self.copies = False
            self.length = len(self._indices) if form.unpack is None and form.positions is None else None

    def _check_order(self) -> None:
        """A `collate_fn` may sort its rows. One that does not gives a reversed batch its targets in reverse."""
        if self._loader.collate_fn is default_collate:
            return
        batches = [order for batch in self._drawn[:4] for order in (batch, batch[::-1])]
        targets = [part[1].tolist() for part in self._batches(_Replay(self._loader, batches, self.form))]
        if any(
            repr(forward) != repr(backward[::-1]) for forward, backward in zip(targets[::2], targets[1::2], strict=True)
        ):
            raise unmatched("the loader's collate_fn reorders them", self._row_weights is not None)

    def augments(self) -> bool:
        if not self._drawn or self.repeats_items or type(self._loader.dataset) is TensorDataset:
            return False  # copies of an item are several draws
        return not torch.equal(*(row_hashes(next(self._batches(self._data))[0]) for _ in range(2)))

    def _given_inputs(self) -> int | None:
        return self.dataset_length

    def input_places(self) -> Tensor:
        """Those in the dataset, where they can be told."""
        if self.seen == len(self._indices) and all(isinstance(index, Integral) for index in self._indices):
            return torch.tensor(self._indices, dtype=torch.long, device="cpu")[super().input_places()]
        if self.form.group_count is not None:
            raise unmatched("the loader's batches do not hold one row for each index", weighted=False)
        return super().input_places()

    def sample(self, count: int, random: Random, thorough: bool) -> list[Batch]:
        places = torch.arange(len(self._indices))
        if self._row_weights is not None:
            places = places[self._row_weights.reshape(len(places)).cpu() != 0]
        if len(places) > count or self.always_shuffles_samples:
            places = places[random.permutation(len(places))]
        chosen = [self._indices[place] for place in places[: _SAMPLE_DRAWS * count].tolist()]
        size = max(map(len, self._drawn), default=1)
        batches = [chosen[start : start + size] for start in range(0, len(chosen), size)]
        sample_weight = None if self._row_weights is None else self._row_weights[places[: len(chosen)]]
        replay = self._inputs(_Replay(self._loader, batches, self.form), False, sample_weight)
        sample = first_rows(replay, count, self._most_entries(thorough))
        if self.form.group_count is None or not all(isinstance(index, Integral) for index in chosen):
            return sample
        items = torch.tensor(chosen, dtype=torch.long, device="cpu")  # groups go by the places in the dataset
        return [batch._replace(places=items[batch.places.clamp_max(len(items) - 1)]) for batch in sample]


class _StreamLoaderSource(BatchSource):
    """A loader that keeps its indices to itself: one of an `IterableDataset`, or a subclass."""

    def __init__(self, loader: DataLoader, form: BatchFormat, sample_weight: Any, group: Group) -> None:
        streams = isinstance(loader.dataset, IterableDataset)
        sampler = loader.sampler if loader.batch_sampler is None else getattr(loader.batch_sampler, "sampler", None)
        by_place = sample_weight is not None or form.group_count is not None
        if by_place and streams and loader.num_workers > 1:
            raise unmatched("the loader's workers interleave them", sample_weight is not None)
        if by_place and not streams and not isinstance(sampler, SequentialSampler):
            raise unmatched(f"this {type(loader).__name__} draws them out of sight", sample_weight is not None)
        if not form.labelled and streams and loader.num_workers > 1:
            warnings.warn(
                "the loader's workers interleave their batches, so the predictions need not be in the stream's order; "
                "set num_workers=0",
                stacklevel=2,
            )
        own = loader
        if type(loader) is DataLoader:  # without a generator, it would draw its workers' seeds globally
            own = copy.copy(loader)
            own.generator, own.collate_fn = loader.generator or Random(form.seed).generator, _collate_fn(loader, form)
        super().__init__(own, form, sample_weight, loader.collate_fn is default_collate)
        self._loader, self._unpadded = loader, _unpadded_length(loader, group)
        self._hashes: list[Tensor] | None = [] if streams and loader.num_workers > 1 else None
        self.dataset_length = None if loader.batch_sampler is None else _length(loader.dataset)

    def _warn_of_misuse(self, inputs: Inputs, targets: Any, seen: int) -> None:
        """Warn of a stream of batches that is taken for one of rows, and of a stream that may never end."""
        loader, length = self._loader, self.dataset_length
        if self.recorded or not isinstance(loader.dataset, IterableDataset) or loader.batch_size is None:
            return
        inner = tuple(inputs.shape[1:-1])[:1]
        is_nested = inner > (1,) and inner == tuple(getattr(targets, "shape", ())[1:2])
        if is_nested and not seen and self.form.positions is None:
            warnings.warn(
                f"each item of the stream is taken for one row, but looks like a batch of {inner[0]}; if it is "
                "one, pass DataLoader(stream, batch_size=None)",
                stacklevel=2,
            )
        if length and seen <= 2 * length * max(loader.num_workers, 1) < seen + inputs.shape[0]:
            warnings.warn(
                f"the stream runs far past its length of {length:,} rows, and a fit reads it to its end; if it has "
                "none, cut it to one epoch",
                stacklevel=2,
            )

    def _batches(self, batches: Iterable[Any]) -> Iterator[tuple[Inputs, Any, Tensor | None]]:
        seen = 0
        for number, (inputs, targets, sample_weight) in enumerate(super()._batches(batches)):
            self._warn_of_misuse(inputs, targets, seen)
            seen += inputs.shape[0]
            if not isinstance(self._loader.dataset, IterableDataset):
                _refuse_endless(number + 1 if self._loader.batch_sampler is None else seen, self._loader)
            if seen - 1 == self._unpadded and self._loader.collate_fn is default_collate:
                real = torch.arange(inputs.shape[0] - 1, device="cpu")
                inputs = inputs[:-1]
                targets = take_entries(targets, real)
                sample_weight = take_entries(sample_weight, real)
            if self._hashes is not None and not self.recorded:
                self._hashes.append(row_hashes(inputs))
            yield inputs, targets, sample_weight

    def sample(self, count: int, random: Random, thorough: bool) -> list[Batch]:
        batches = super().sample(count, random, thorough)
        if thorough and self._hashes:  # that was a pass of its own, and no replay
            self._hashes.clear()
        return batches

    def _in_given_order(self) -> Iterable[Any]:
        """A subclass may shuffle in its own `__iter__`, and the same way each time."""
        loader = self._loader
        if isinstance(loader.dataset, IterableDataset) or loader.batch_sampler is None:
            return self._data
        plain = DataLoader(
            loader.dataset, batch_sampler=loader.batch_sampler, collate_fn=_collate_fn(loader, self.form)
        )
        try:
            self._parts(next(iter(plain)), "batch 0")
        except (TypeError, ValueError, KeyError, StopIteration):  # the subclass makes batches of another form
            return self._data
        return plain

    def _workers_replay(self) -> bool:
        """Return whether every worker yields the whole stream. For augmented rows, only the total count shows that."""
        workers = self._loader.num_workers
        copies = torch.cat(self._hashes or [torch.empty(0)]).unique(return_counts=True)[1]
        if self.dataset_length and self.seen == workers * self.dataset_length:
            return True
        return len(copies) > 4 and float((copies % workers == 0).double().mean()) > 0.9

    def _finish(self) -> None:
        super()._finish()
        loader, seen = self._loader, self.seen
        if self._hashes is not None and self._workers_replay():
            warnings.warn(
                f"each of the loader's {loader.num_workers} workers seems to replay the whole stream, so every row "
                "counts that many times; shard it with torch.utils.data.get_worker_info(), or set num_workers=0",
                stacklevel=2,
            )
        if loader.drop_last and seen and self._unpadded is None:
            if self.dataset_length is None:
                _warn_of_lost_rows(f"up to {(loader.batch_size - 1) * max(loader.num_workers, 1)}", "drop_last=True")  # type: ignore[operator]
            elif self.dataset_length > seen:
                _warn_of_lost_rows(self.dataset_length - seen, "drop_last=True")


def warn_of_padding(source: Source, group: Group) -> None:
    """Warn if the ranks' shards of one dataset hold a few more rows than it has."""
    ranks = group.gather((source.dataset_length, source.seen))
    length, total = ranks[0][0], sum(seen for _, seen in ranks)
    if length and all(theirs == length for theirs, _ in ranks) and length < total < group.size * length:
        warnings.warn(
            f"the ranks' loaders give {total:,} rows of a dataset of {length:,}; if that is padding, it could not be "
            "found and counts twice. Use a DistributedSampler, or with accelerate set even_batches=False",
            stacklevel=2,
        )


def _chunk_source(chunks: list[Any], y: Any, sample_weight: Any, form: BatchFormat) -> Source:
    ends = list(accumulate(map(len, chunks), initial=0))
    y = as_column(y, ends[-1], "y", "the data")
    targets = [None if y is None else y[start:stop] for start, stop in pairwise(ends)]
    source = BatchSource(list(zip(chunks, targets, strict=True)), form, sample_weight)
    source.copies = False
    source._check_groups(ends[-1])
    return source


def _array_source(data: Any, y: Any, sample_weight: Any, form: BatchFormat) -> Source:
    if form.positions is None:
        return ArraySource(data, y, sample_weight, form)
    inputs = form.inputs_of(data, "the inputs")
    inputs, features = inputs if isinstance(inputs, Bundle) else as_tensor(inputs), form.positions.features
    chunks = pieces(inputs, _BATCH) if features is None else features.chunks(inputs, inputs.shape[0])  # type: ignore[arg-type]
    return _chunk_source(chunks, y, sample_weight, form)


def open_source(data: Any, y: Any, sample_weight: Any, form: BatchFormat, group: Group = ALONE) -> Source:
    """Return the source for a tensor, array, sparse matrix, `Dataset`, `DataLoader` or iterable of batches."""
    if form.unpack is not None and not callable(form.unpack):
        raise TypeError(f"unpack must be a function of a batch, not {form.unpack!r}")
    data, y, sample_weight = (
        part.tocsr() if is_scipy_sparse(part) else whole_column(part) for part in (data, y, sample_weight)
    )
    channels = None if form.first_map is None else form.first_map.series_channels
    are_rows = channels is not None and (y is not None or not form.labelled) and form.unpack is None
    if are_rows and (series := as_series(frames_in_order(data, form.input_names), channels or 0)):
        form = replace(form, input_names=form.input_names or column_names(data))
        if len(runs := padded_runs(series)) > 1:
            return _chunk_source(runs, y, sample_weight, form)
        data = runs[0]
    if isinstance(data, Mapping) and y is None and not is_table(next(iter(data.values()), None)):
        data, y = without_labels(data)
    rows = is_sequence(data) and (y is not None or (not form.labelled and is_row_sequence(data, form.row_shape)))
    if is_table(data) and y is None:
        return BatchSource(TableBatches(data), form, sample_weight)
    if isinstance(data, Mapping) and any(map(is_table, data.values())):
        raise TypeError(f"data holds the splits {list(data)}; pass one of them")
    if is_array(data) or rows or isinstance(data, Mapping):
        if form.labelled and y is None:
            raise ValueError(
                "y is missing: with a tensor, an array or a mapping without 'labels', pass the targets as well"
            )
        if form.unpack is not None:
            raise ValueError("unpack= applies to batches, not to a tensor or an array")
        return _array_source(data, y if form.labelled else None, sample_weight, form)
    if form.labelled and y is None and is_sequence(data) and isinstance(data[0], str):
        raise ValueError("y is missing: with a list of strings, pass the targets as well")
    if y is not None:
        raise ValueError(f"y cannot go with a {type(data).__name__}, whose batches carry their own targets")
    if type(data) is TensorDataset and len(data.tensors) == 2 and form.unpack is None:
        return _array_source(data.tensors[0], data.tensors[1] if form.labelled else None, sample_weight, form)
    if isinstance(data, Dataset):  # of single rows; wrap one that yields batches in DataLoader(batch_size=None)
        data = DataLoader(data, batch_size=_BATCH)
    if isinstance(data, DataLoader):
        plain = type(data).__iter__ is DataLoader.__iter__ and data.batch_sampler is not None
        if plain and not isinstance(data.dataset, IterableDataset):
            return LoaderSource(data, form, sample_weight, group)
        return _StreamLoaderSource(data, form, sample_weight, group)
    if isinstance(data, str | bytes) or not isinstance(data, Iterable):
        raise TypeError(
            f"data must be a tensor, an array, a Dataset, a DataLoader or an iterable of batches, "
            f"not {type(data).__name__}"
        )
    return BatchSource(data, form, sample_weight)
