"""Rows in memory: one tensor that exists already, one that the first pass fills, or sparse blocks."""

from dataclasses import dataclass, field

from torch import Tensor

from torchsketch.backbones.bundle import Inputs
from torchsketch.backend.matrix import Blocks, Matrix
from torchsketch.backend.memory import CACHE_SHARE, Budget, allocate, show_size
from torchsketch.backend.transfers import send, send_like
from torchsketch.stream.feature_blocks import OPENING_ROWS, FeatureBlocks
from torchsketch.stream.stores.base import Store, in_turn
from torchsketch.stream.stores.recomputed import RecomputedStore


class TensorStore(Store):
    """The user's own tensor, or a cache that is complete."""

    matrix: Matrix

    def __init__(self, values: Tensor, computed: FeatureBlocks) -> None:
        """Half-precision `values` are the features before any centring; others are the rows of A themselves."""
        self.matrix = Matrix(values, computed.device, offset=computed.offset if values.element_size() < 4 else None)
        self.name = "memory" if values.device == computed.device else "host"

    def add(self, raw: Inputs, start: int) -> Tensor:
        return self.matrix.read(self.matrix.values[start : start + len(raw)])

    def blocks(self, vectors: int) -> Blocks:
        return self.matrix.blocks(vectors)


@dataclass(eq=False)
class MemoryStore(Store):
    """Fills one tensor, on the device if it fits there and otherwise on the host.

    Where the number of rows is not known it grows, and if it outgrows both, `fallback` takes over.
    """

    computed: FeatureBlocks
    budget: Budget
    fallback: RecomputedStore | None
    may_use_disk: bool  # whether this head could take `cache=FOLDER` instead
    _cache: Tensor | None = None

    def reserve(self, rows: int, filled: int = 0) -> None:
        old, n_features, dtype = self._cache, self.computed.n_features, self.computed.kept_dtype
        place = self.budget.place(rows * n_features * dtype.itemsize, CACHE_SHARE)
        self._cache = None if place is None else allocate((rows, n_features), dtype, place)
        self.kept = place is not None
        if old is not None:
            if self._cache is not None:
                self._cache[:filled] = old[:filled]
                if old.dtype != dtype and self.computed.offset is not None:
                    self._cache[:filled] -= send(self.computed.offset, self._cache.device)
            self.budget.release(old.nbytes, old.device)

    def add(self, raw: Inputs, start: int) -> Tensor:
        computed, stop = self.computed, start + raw.shape[0]
        is_half = self._cache is not None and self._cache.dtype != computed.dtype
        features = computed.uncentred(raw, start) if is_half else None  # which may find a batch of a wider type
        if self._cache is not None and stop > len(self._cache):
            self.reserve(max(stop, start * 3 // 2, OPENING_ROWS), start)
        elif self._cache is not None and self._cache.dtype != computed.kept_dtype:
            self.reserve(len(self._cache), start)
        if self._cache is None and self.fallback is None:
            raise MemoryError(
                f"the one-shot iterator's features outgrow {show_size(CACHE_SHARE * self.budget.on_device)} at "
                f"row {start:,}, and cannot be read again; pass a repeatable iterable"
                f"{' or cache=FOLDER' if self.may_use_disk else ''}, or raise memory="
            )
        slot = None if self._cache is None else self._cache[start:stop]
        if features is None:
            block = computed.compute(raw, start, slot if slot is not None and slot.device == computed.device else None)
        elif slot is not None and slot.dtype != computed.dtype:  # half precision is kept as it came, uncentred
            slot.copy_(send_like(features, slot))
            block, slot = computed.centred(features), None
        else:
            block = computed.centred(features)
        if slot is not None and block is not slot:
            slot.copy_(send(block, slot.device))
        if self.fallback is not None:
            self.fallback.remember(raw, block)
        return block

    def finish(self, norms: Tensor) -> Store:
        if self._cache is None:
            assert self.fallback is not None
            return self.fallback.finish(norms)
        self.computed.release()
        return TensorStore(self._cache[: len(norms)], self.computed)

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
