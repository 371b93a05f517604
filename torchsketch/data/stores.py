"""Where the rows of A come from after the first pass: the feature map again, memory, or a disk."""

import hashlib
import inspect
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsketch.data.feature_blocks import OPENING_ROWS, FeatureBlocks
from torchsketch.data.matching import CHANGED, RowMatcher, fingerprint, row_bytes
from torchsketch.features.bundle import Inputs
from torchsketch.features.frozen import Frozen
from torchsketch.ops.devices import queues_work
from torchsketch.ops.files import atomic_write
from torchsketch.ops.matrix import Blocks, Matrix
from torchsketch.ops.memory import CACHE_SHARE, Budget, GrowingBuffer, allocate, show_size
from torchsketch.ops.transfers import send, send_like

_DRIFT, _COARSE_DRIFT = 1e-4, 1e-2  # that rounding explains: in float32, and in half precision or TF32 convolutions

_FORMAT = "torchsketch feature block 2"


class Store(ABC):
    """`add` takes the first pass, block by block; `finish` then gives the store that serves the later passes."""

    name = "memory"  # as the report gives it
    kept = True  # whether later passes avoid the source and the feature map
    entries = 0  # of sparse rows
    stored: torch.dtype | None = None  # the features' type in the store, if it is another
    matrix: Matrix | None = None  # A itself, if it is one dense tensor

    @abstractmethod
    def add(self, raw: Inputs, start: int) -> Tensor:
        """Return the rows of A for these inputs, keeping what later passes need."""

    def finish(self, norms: Tensor) -> "Store":
        """`norms` are those of all the rows' features, on the host."""
        return self

    @abstractmethod
    def blocks(self, vectors: int) -> Blocks: ...


def in_turn(blocks: Iterable[Tensor]) -> Blocks:
    """Give consecutive blocks their rows."""
    start = 0
    for block in blocks:
        yield slice(start, start + block.shape[0]), block
        start += block.shape[0]


class RecomputedStore(Store):
    name, kept = "none", False

    def __init__(self, computed: FeatureBlocks) -> None:
        self._computed = computed
        self._matcher = None if computed.source.in_order else RowMatcher()
        self._prints = GrowingBuffer(torch.empty(2, 0, dtype=computed.dtype, device=computed.device))

    def remember(self, raw: Inputs, block: Tensor) -> None:
        if self._matcher is not None:
            self._matcher.record(raw)
        self._prints.append(fingerprint(block))

    def add(self, raw: Inputs, start: int) -> Tensor:
        block = self._computed.compute(raw, start)
        self.remember(raw, block)
        return block

    def finish(self, norms: Tensor) -> Store:
        self._norms = send(norms, self._computed.device)
        return self

    def blocks(self, vectors: int) -> Blocks:
        computed, start, drift = self._computed, 0, self._norms.new_zeros(())
        if self._matcher is not None:
            self._matcher.restart()
        for raw in computed.inputs():
            rows = slice(start, start + raw.shape[0]) if self._matcher is None else self._matcher.find(raw)
            rows = send(rows, computed.device) if isinstance(rows, Tensor) else rows
            block, start = computed.compute(raw, start), start + raw.shape[0]
            before, now = self._prints.values[:, rows], fingerprint(block)
            sizes = (before[1] + now[1] + self._norms[rows]).clamp_min(torch.finfo(block.dtype).tiny)
            drift = torch.maximum(drift, ((now[0] - before[0]).abs() / sizes).max())
            yield rows, block
        if start != len(self._norms):
            raise ValueError(CHANGED.format(what=f"the data goes from {len(self._norms)} rows to {start}"))
        coarse = computed.native in (torch.float16, torch.bfloat16) or queues_work(computed.device)
        if not float(drift) <= (_COARSE_DRIFT if coarse else _DRIFT):
            raise ValueError(CHANGED.format(what="the features of the same inputs change"))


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


# Features on disk: one memory-mapped file a block, named by a digest of all that it depends on.
# A file is renamed into place once it is whole, and its name covers the input block's bytes, the feature
# map and the storage type. So an interrupted run leaves only good blocks, and no other data can find them. A checksum
# in the name shows if the file has been damaged since.


def _is_sound(path: Path) -> bool:
    """Return whether a file still has the checksum that is in its name."""
    if not path.is_file() or not path.stat().st_size:
        return False
    return path.name.endswith(f".{zlib.crc32(np.memmap(path, np.uint8, 'r').data):08x}.features")


def _digest_tensor(digest: "hashlib._Hash", tensor: Tensor) -> None:
    digest.update(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
    if tensor.numel() and not tensor.is_meta:  # an offloaded model's weights show only in its first outputs
        digest.update(row_bytes(tensor.detach().reshape(1, -1)).data)


def _digest_value(digest: "hashlib._Hash", value: object, depth: int = 3) -> None:
    if isinstance(value, Tensor):
        _digest_tensor(digest, value.dequantize() if value.is_quantized else value.to_dense())
    elif isinstance(value, np.ndarray | np.generic):
        digest.update(value.tobytes())
    elif isinstance(value, bool | int | float | str | bytes | None):
        digest.update(repr(value).encode())
    elif depth and isinstance(value, list | tuple | dict):
        for item in value.items() if isinstance(value, dict) else value:
            _digest_value(digest, item, depth - 1)
    elif depth and inspect.isfunction(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        code = value.__code__
        _digest_value(digest, [code.co_code, code.co_consts, code.co_names, value.__defaults__, cells], depth - 1)
    else:
        digest.update(type(value).__qualname__.encode())


def _digest_map(features: Frozen | None, first: Tensor, stored: torch.dtype) -> "hashlib._Hash":
    """Cover the map's tensors, settings and code, and what it made of the first block."""
    digest = hashlib.sha256(f"{_FORMAT} {stored}".encode())
    _digest_tensor(digest, first)
    for part in () if features is None else features.module.modules():
        settings = {name: value for name, value in vars(part).items() if name != "training"}
        _digest_value(digest, [type(part).__qualname__, getattr(type(part), "forward", None), settings], 5)
    return digest


class DiskStore(Store):
    """Holds the features before any centring, as `stored` if that is given."""

    def __init__(self, computed: FeatureBlocks, folder: Path, stored: torch.dtype | None) -> None:
        self._computed, self._folder, self._stored = computed, folder, stored or computed.dtype
        self.name = "disk" if stored is None else f"disk ({str(stored).removeprefix('torch.')})"
        self.stored = stored
        self._files: list[tuple[Path, int, int]] = []  # with the rows of each, and when it was last written

    def _read(self, path: Path, count: int, written: int) -> Tensor:
        if not path.is_file() or (path.stat().st_mtime_ns != written and not _is_sound(path)):
            raise OSError(f"{path} was removed or cut short during the fit, or damaged; fit again to rebuild it")
        computed, content = self._computed, np.memmap(path, np.uint8, "c")
        mapped = torch.from_numpy(content).view(self._stored).view(count, computed.n_features)
        block = send(mapped, computed.device)
        return computed.centred(block if block.dtype == computed.dtype else computed.scratch(count).copy_(block))

    def add(self, raw: Inputs, start: int) -> Tensor:
        """Compute the block's features only if the folder lacks them."""
        if not start and self._computed.first is not None:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._found = {path.name.partition(".")[0]: path for path in self._folder.glob("*.features")}
            self._digest = _digest_map(self._computed.features, self._computed.first[1], self._stored)
        digest = self._digest.copy()
        if isinstance(raw, Tensor):
            _digest_tensor(digest, raw.to_dense())
        else:
            _digest_value(digest, [raw.numbers(), raw.tensors(), list(raw.rows), raw.constants], 4)
        key, count = digest.hexdigest()[:40], raw.shape[0]
        if (path := self._found.get(key)) is None or not _is_sound(path):
            stored = row_bytes(self._computed.uncentred(raw, start).to(self._stored))
            path = self._found[key] = self._folder / f"{key}.{zlib.crc32(stored.data):08x}.features"
            with atomic_write(path) as file:
                file.write(stored.data)
        self._files.append((path, count, path.stat().st_mtime_ns))
        return self._read(*self._files[-1])

    def blocks(self, vectors: int) -> Blocks:
        return in_turn(self._read(*file) for file in self._files)
