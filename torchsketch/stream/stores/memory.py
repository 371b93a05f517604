"""Rows in memory: one tensor that exists already, one that the first pass fills, or sparse blocks."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchsketch.backend.matrix import Blocks, Matrix
from torchsketch.backend.memory import CACHE_SHARE, Budget, allocate, send, show_size
from torchsketch.features.bundle import Inputs
from torchsketch.stream.feature_blocks import OPENING_ROWS, FeatureBlocks
from torchsketch.stream.stores.base import Store, in_turn
from torchsketch.stream.stores.recomputed import RecomputedStore


class TensorStore(Store):
    """The user's own tensor, or a cache that is complete."""

    values: Tensor

    def __init__(self, values: Tensor, device: torch.device) -> None:
        self.values, self._device = values, device
        self.name = "memory" if values.device == device else "host"

    def add(self, raw: Inputs, start: int) -> Tensor:
        return send(self.values[start : start + len(raw)], self._device)

    def blocks(self, vectors: int) -> Blocks:
        return Matrix(self.values, self._device).blocks(vectors)


@dataclass(eq=False)
class MemoryStore(Store):
    """Fills one tensor, on the device if it fits there and otherwise on the host.

    Where the number of rows is not known it grows, and if it outgrows both, `fallback` takes over.
    """

    computed: FeatureBlocks
    budget: Budget
    fallback: RecomputedStore | None
    _cache: Tensor | None = None

    def reserve(self, rows: int, filled: int = 0) -> None:
        old, width, dtype = self._cache, self.computed.width, self.computed.dtype
        place = self.budget.place(rows * width * dtype.itemsize, CACHE_SHARE)
        self._cache, self.kept = None if place is None else allocate((rows, width), dtype, place), place is not None
        if old is not None:
            if self._cache is not None:
                self._cache[:filled] = old[:filled]
            self.budget.release(old.nbytes, old.device)

    def add(self, raw: Inputs, start: int) -> Tensor:
        stop = start + raw.shape[0]
        if self._cache is not None and stop > len(self._cache):
            self.reserve(max(stop, start * 3 // 2, OPENING_ROWS), start)
        if self._cache is None and self.fallback is None:
            raise MemoryError(
                f"the one-shot iterator's features outgrow {show_size(CACHE_SHARE * self.budget.on_device)} at "
                f"row {start:,}, and cannot be read again; pass a repeatable iterable, or cache=FOLDER"
            )
        slot = None if self._cache is None else self._cache[start:stop]
        block = self.computed.compute(
            raw, start, slot if slot is not None and slot.device == self.computed.device else None
        )
        if slot is not None and block is not slot:
            slot.copy_(block.to(slot.device))
        if self.fallback is not None:
            self.fallback.remember(raw, block)
        return block

    def finish(self, norms: Tensor) -> Store:
        if self._cache is None:
            assert self.fallback is not None
            return self.fallback.finish(norms)
        self.computed.release()
        return TensorStore(self._cache[: len(norms)], self.computed.device)

    def blocks(self, vectors: int) -> Blocks:
        raise RuntimeError("the first pass has not ended")


@dataclass(eq=False)
class SparseStore(Store):
    """CSR blocks as they came: on the device while the budget allows, and then on the host."""

    computed: FeatureBlocks
    budget: Budget
    _blocks: list[Tensor] = field(default_factory=list)

    def add(self, raw: Inputs, start: int) -> Tensor:
        block = self.computed.compute(raw, start)
        size = sum(part.nbytes for part in (block.crow_indices(), block.col_indices(), block.values()))
        place = self.budget.place(size, CACHE_SHARE / 2)
        if place is None and self.computed.source.in_order:  # views of the user's matrix cost nothing
            place = raw.device if isinstance(raw, Tensor) else None
        if place is None:
            raise MemoryError(f"the sparse batches outgrow the memory budget at row {start:,}; raise memory=")
        self._blocks.append(block.to(place))
        self.entries += len(block.values())
        self.name = self.name if place == block.device else "host"
        return block

    def blocks(self, vectors: int) -> Blocks:
        return in_turn(send(block, self.computed.device) for block in self._blocks)
