"""Datasets and DataLoaders, with their first draw of indices frozen; and the choice of a source."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler, IterableDataset, TensorDataset, default_collate

from torchsketch.backend.group import ALONE, Group
from torchsketch.backend.random import Random
from torchsketch.stream.arrays import as_tensor, is_array
from torchsketch.stream.sources import ArraySource, BatchSource, Source, Unpack, first_rows, join_alike

_BATCH = 256


class _Replay:
    """A loader's batches for fixed lists of indices."""

    def __init__(self, loader: DataLoader, batches: list[list[Any]]) -> None:
        self._loader, self._batches = loader, batches

    def __iter__(self) -> Iterator[Any]:
        loader = self._loader
        if type(loader.dataset) is TensorDataset and loader.collate_fn is default_collate:
            return (list(loader.dataset[torch.as_tensor(batch)]) for batch in self._batches)
        kept = ("num_workers", "collate_fn", "timeout", "worker_init_fn", "multiprocessing_context", "prefetch_factor")
        settings = {name: getattr(loader, name) for name in kept}
        return iter(DataLoader(loader.dataset, batch_sampler=self._batches, **settings))


def _warn_of_lost_rows(lost: int | str, cause: str) -> None:
    warnings.warn(f"{cause} leaves out {lost} rows; set drop_last=False to use them", stacklevel=2)


def _draw(loader: DataLoader, group: Group) -> list[list[Any]]:
    """Return the batches of one epoch, without the rows that `DistributedSampler` repeats as padding."""
    batches = [list(batch) for batch in loader.batch_sampler or ()]
    sampler: Any = getattr(loader.batch_sampler, "sampler", None)
    drawn = sum(map(len, batches))
    if getattr(loader.batch_sampler, "drop_last", False) and hasattr(sampler, "__len__") and 0 < drawn < len(sampler):
        _warn_of_lost_rows(len(sampler) - drawn, "drop_last=True")
    if isinstance(sampler, DistributedSampler) and group.size > 1:
        total = len(sampler.dataset)  # type: ignore[arg-type]
        if sampler.total_size < total:
            _warn_of_lost_rows(total - sampler.total_size, "DistributedSampler(drop_last=True)")
        if drawn > len(range(sampler.rank, total, sampler.num_replicas)):
            batches[-1].pop()  # padding is at most one index a rank, and comes last
    return [batch for batch in batches if batch]


class LoaderSource(BatchSource):
    """A map-style loader. `sample_weight` has one entry for each item of its dataset."""

    def __init__(self, loader: DataLoader, unpack: Unpack | None, labelled: bool, weights: Any, group: Group) -> None:
        self._loader, self._batches = loader, _draw(loader, group)
        self._indices = [index for batch in self._batches for index in batch]
        if weights is not None:
            weights, items = as_tensor(weights, "sample_weight"), len(loader.dataset)  # type: ignore[arg-type]
            if weights.shape[:1] != (items,):
                raise ValueError(f"the dataset has {items} rows, but sample_weight has shape {tuple(weights.shape)}")
            weights = weights[torch.as_tensor(self._indices, dtype=torch.long)]
        super().__init__(_Replay(loader, self._batches), unpack, labelled, weights)
        if loader.collate_fn is default_collate:  # another function might drop or add rows
            self.copies = False
            self.length = len(self._indices) if unpack is None else None

    def sample(self, count: int, random: Random) -> Tensor | None:
        chosen = [self._indices[place] for place in random.permutation(len(self._indices))[:count].tolist()]
        batches = [chosen[start : start + _BATCH] for start in range(0, len(chosen), _BATCH)]
        return join_alike(first_rows(self._inputs(_Replay(self._loader, batches), record=False), count), count)


class _StreamLoaderSource(BatchSource):
    """A loader that keeps its indices to itself."""

    def _finish(self) -> None:
        super()._finish()
        loader: Any = self._data
        if loader.drop_last and self._starts[-1]:
            if not hasattr(loader.dataset, "__len__"):
                most = (loader.batch_size - 1) * max(loader.num_workers, 1)
                _warn_of_lost_rows(f"up to {most}", "drop_last=True")
            elif lost := len(loader.dataset) - self._starts[-1]:
                _warn_of_lost_rows(lost, "drop_last=True")


def open_source(
    data: Any,
    y: Any = None,
    weights: Any = None,
    unpack: Unpack | None = None,
    *,
    labelled: bool = True,
    group: Group = ALONE,
) -> Source:
    """Return the source for a tensor, array, sparse matrix, `Dataset`, `DataLoader` or iterable of batches."""
    if unpack is not None and not callable(unpack):
        raise TypeError(f"unpack must be a function of a batch, not {unpack!r}")
    listed = isinstance(data, list | tuple) and len(data) > 0
    rows = listed and (y is not None or (not labelled and _is_plain_row(data[0])))
    if is_array(data) or rows:
        if labelled and y is None:
            raise ValueError("y is missing: with a tensor or an array, pass the targets as well")
        if unpack is not None:
            raise ValueError("unpack= applies to batches, not to a tensor or an array")
        return ArraySource(torch.stack([*data]) if rows and isinstance(data[0], Tensor) else data, y, weights)
    if y is not None:
        raise ValueError(f"y cannot go with a {type(data).__name__}, whose batches carry their own targets")
    if type(data) is TensorDataset and len(data.tensors) == 2 and unpack is None:
        return ArraySource(*data.tensors, weights)
    if isinstance(data, Dataset):  # of single rows; wrap one that yields batches in DataLoader(batch_size=None)
        data = DataLoader(data, batch_size=_BATCH)
    if isinstance(data, DataLoader):
        plain = type(data).__iter__ is DataLoader.__iter__ and data.batch_sampler is not None
        if plain and not isinstance(data.dataset, IterableDataset):
            return LoaderSource(data, unpack, labelled, weights, group)
        return _StreamLoaderSource(data, unpack, labelled, weights)
    if isinstance(data, str | bytes | dict) or not isinstance(data, Iterable):
        raise TypeError(
            f"data must be a tensor, an array, a Dataset, a DataLoader or an iterable of batches, "
            f"not {type(data).__name__}"
        )
    return BatchSource(data, unpack, labelled, weights)


def _is_plain_row(item: Any) -> bool:
    return isinstance(item, list | tuple) and len(item) > 0 and isinstance(item[0], int | float)
