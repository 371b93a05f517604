"""Repeatable passes over this rank's rows of A."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import torch
from torch import Tensor, nn

from torchsketch.backend.group import Group
from torchsketch.backend.matrix import Blocks, Matrix, RowBlocks
from torchsketch.backend.memory import Budget, allocate, send, show_size
from torchsketch.backend.monitor import Monitor
from torchsketch.backend.precision import widest, working
from torchsketch.features.frozen import compute_block
from torchsketch.stream.arrays import is_sparse, row_norms, with_values
from torchsketch.stream.disk_cache import DiskCache
from torchsketch.stream.matching import CHANGED, RowMatcher, fingerprint, row_hashes
from torchsketch.stream.memory_cache import SHARE, MemoryCache
from torchsketch.stream.moments import MomentSums, large_offset
from torchsketch.stream.prefetch import prefetched
from torchsketch.stream.sources import NO_ROWS_COUNT, Source

_OPENING = 64  # rows of the first block, whose features tell how large the others can be
_SPARSE_ROWS = 16384


@dataclass(frozen=True)
class Reading:
    """How inputs become rows of A, and where those may be kept."""

    features: nn.Module | None
    dtype: torch.dtype  # the least precise type to work in
    follows_data: bool  # do float64 features raise it?
    budget: Budget
    group: Group
    monitor: Monitor
    keep: bool = True
    folder: Path | None = None
    folder_dtype: torch.dtype | None = None
    centres: bool = False  # may a large offset be taken off the rows?
    measures: bool = False  # should the first pass gather the columns' moments?
    hashes: bool = False  # and a hash of each input?


def _block_rows(row_size: int, budget: Budget) -> int:
    """A power of two: enough to run products at full rate, or to fill a GPU, and small beside the budget."""
    target, most = (1 << 25, 8192) if budget.device.type == "cpu" else (1 << 28, 65536)
    rows = min(max(target // row_size, 512), most, max(int(budget.on_device / 16 / row_size), 1))
    return 1 << rows.bit_length() - 1


def features_of(
    raw: Tensor, features: nn.Module | None, device: torch.device, dtype: torch.dtype, out: Tensor | None = None
) -> Tensor:
    """Send a block of inputs to `device`, as stored, and return its features (rows, d)."""
    inputs = send(raw.float() if raw.dtype == torch.float64 and device.type == "mps" else raw, device)
    if features is None:
        return inputs if is_sparse(inputs) else inputs.flatten(1)
    return compute_block(features, inputs.to_dense() if is_sparse(inputs) else inputs, dtype, out)


class Rows(RowBlocks):
    """The first pass checks, counts and caches the rows; `count` and `norms` are known after it.

    The rows are the features less `offset`, if there is one. `raw_norms` are those of the features.
    """

    def __init__(self, source: Source, reading: Reading) -> None:
        self._source, self._reading = source, reading
        self.group, self.device = reading.group, reading.budget.device
        self.dtype, self.count, self.width = working(reading.dtype, self.device), 0, 0
        self._rows = _OPENING
        self._opened = source.blocks(lambda: self._rows)
        with self.group.together():
            if source.one_shot and not reading.keep and reading.folder is None:
                raise ValueError(
                    "the data is a one-shot iterator, and a fit takes several passes; pass something that can "
                    "be iterated again, or use cache='auto'"
                )
            raw = next(self._opened, None)
            first = None if raw is None else features_of(raw, reading.features, self.device, self.dtype)
        self._agree(first)
        raw_size = 1 if raw is None else raw.numel() // raw.shape[0] * raw.element_size()
        dense_size = max(self.width * self.dtype.itemsize, raw_size)
        self._rows = _SPARSE_ROWS if self.sparse else _block_rows(dense_size, reading.budget)
        self._first = None if raw is None or first is None else (raw, self._cast(first, None))
        self.offset: Tensor | None = None
        if reading.centres and not self.sparse:
            mine = None if self._first is None else large_offset(self._first[1])
            found = [part for part in self.group.gather(None if mine is None else mine.cpu()) if part is not None]
            self.offset = found[0].to(self.device) if found else None
        self.moment_sums = MomentSums(self.width, self.dtype, self.device) if reading.measures else None
        self.hashes = [torch.empty(0, dtype=torch.long)]
        self._buffer: Tensor | None = None
        self._memory: MemoryCache | None = None
        self._disk: DiskCache | None = None
        self._sparse_blocks: list[Tensor] | None = None
        self._held: Tensor | None = None
        with self.group.together():
            self._choose_cache()
        self.kept = all(self.group.gather(self._is_kept() or raw is None))
        unsure = not self._is_kept() or (self._memory is not None and source.length is None)
        self._matcher = RowMatcher() if unsure and not source.in_order and not source.one_shot else None

    def _agree(self, first: Tensor | None) -> None:
        mine = None if first is None else (first.shape[1], first.dtype, is_sparse(first))
        seen = [part for part in self.group.gather(mine) if part is not None]
        if not seen and any(self.group.gather(self._source.dropped > 0)):
            raise ValueError(NO_ROWS_COUNT)
        if not seen:
            raise ValueError("the data is empty: it gave no rows (with drop_last=True, is a batch larger than it?)")
        if len({part[0] for part in seen}) > 1:
            raise ValueError(f"the ranks' rows differ in width: {[part[0] for part in seen]}")
        self.width, self._native = seen[0][:2]
        self.sparse = any(part[2] for part in seen)
        if self._reading.follows_data and any(part[1] == torch.float64 for part in seen):
            self.dtype = working(torch.float64, self.device)

    def _choose_cache(self) -> None:
        source, reading, whole = self._source, self._reading, self._source.whole
        if self._first is None:
            self._held = torch.empty(0, self.width, dtype=self.dtype, device=self.device)
        elif self.sparse:
            if reading.folder is not None or not (reading.keep or source.in_order):
                raise ValueError("sparse batches are kept in memory as they are; use cache='auto'")
            self._sparse_blocks = []
        elif reading.folder is not None:
            reading.folder.mkdir(parents=True, exist_ok=True)
            self._disk = DiskCache(reading.folder, reading.features, self._first[1], reading.folder_dtype or self.dtype)
        elif (
            reading.features is None
            and self.offset is None
            and whole is not None
            and (whole.device, whole.dtype) == (self.device, self.dtype)
            and (whole.is_contiguous() or (whole.ndim == 2 and 1 in whole.stride()))
        ):
            self._held = whole.flatten(1)
        elif reading.keep:
            self._memory = MemoryCache(reading.budget, self.width, self.dtype, source.length or _OPENING)
        if not self.sparse and self._held is None:
            size = 3 * self._rows * self.width * self.dtype.itemsize
            reading.budget.require(size, "one block of features", "use fewer features")

    def _is_kept(self) -> bool:
        in_memory = self._memory is not None and self._memory.values is not None
        return in_memory or any(store is not None for store in (self._held, self._disk, self._sparse_blocks))

    @property
    def cache(self) -> str:
        """Say where the features are kept."""
        if self._disk is not None:
            stored = self._reading.folder_dtype
            return "disk" if stored is None else f"disk ({str(stored).removeprefix('torch.')})"
        if self._held is not None and self._held.device != self.device:
            return "host"
        return "memory" if self._is_kept() else "none"

    @property
    def matrix(self) -> Matrix | None:
        """A itself, if it is one dense tensor in memory."""
        return None if self._held is None else Matrix(self._held, self.device, self.group)

    def offset_logits(self, weights: Tensor) -> Tensor:
        """Return what `offset` adds to the logits of `weights` (k, d), in float64 on the host."""
        if self.offset is None:
            return torch.zeros(len(weights), dtype=torch.float64, device="cpu")
        return weights.cpu().double() @ self.offset.cpu().double()

    def _scratch(self, count: int) -> Tensor:
        if self._buffer is None:
            self._buffer = allocate((max(self._rows, _OPENING), self.width), self.dtype, self.device)
        return self._buffer[:count]

    def _cast(self, block: Tensor, out: Tensor | None) -> Tensor:
        if is_sparse(block):
            return with_values(block, block.values().to(self.dtype))
        return block.to(self.dtype) if out is None or block.dtype == self.dtype else out.copy_(block)

    def _compute(self, raw: Tensor, start: int, out: Tensor | None = None) -> Tensor:
        if self._first is not None and raw is self._first[0]:
            block, self._first = self._first[1], None
            return block
        if out is None and not self.sparse:
            out = self._scratch(raw.shape[0])
        block = features_of(raw, self._reading.features, self.device, self.dtype, out)
        if block.shape[1] != self.width:
            raise ValueError(
                f"{self._source.locate(start)} has {block.shape[1]} features, and those before it {self.width}"
            )
        return self._cast(block, out)

    def _centred(self, block: Tensor, out: Tensor | None = None) -> Tensor:
        if self.offset is None:
            return block
        return torch.sub(
            block.to_dense() if is_sparse(block) else block,
            self.offset,
            out=self._scratch(block.shape[0]) if out is None else out,
        )

    def _store(self, raw: Tensor, start: int) -> Tensor:
        """Return the first pass's block, keeping it wherever features are kept."""
        count = raw.shape[0]
        if self._held is not None:
            return self._held[start : start + count]
        if self._disk is not None:
            return self._centred(self._disk.add(raw, lambda: self._compute(raw, start), self._scratch(count)))
        slot = None if self._memory is None else self._memory.slot(start, count)
        if slot is None and self._source.one_shot and self._sparse_blocks is None:
            raise MemoryError(
                f"the one-shot iterator's features outgrow {show_size(SHARE * self._reading.budget.on_device)} at "
                f"row {start:,}, and cannot be read again; pass a repeatable iterable, or cache=FOLDER"
            )
        out = slot if slot is not None and slot.device == self.device else None
        block = self._centred(self._compute(raw, start, out), out)
        if slot is not None and block is not slot:
            slot.copy_(block.to(slot.device))
        if self._sparse_blocks is not None:
            self._sparse_blocks.append(block)
        return block

    def _check_finite(self, norms: Tensor, start: int) -> None:
        if not torch.isfinite(norms).all():
            row = start + int((~torch.isfinite(norms)).int().argmax())
            stored = self._reading.folder_dtype or self.dtype
            origin = "the inputs" if self._reading.features is None else "the inputs and the feature map's output"
            raise ValueError(
                f"{self._source.locate(row)} holds NaN or infinity, or a value too large for {stored}; check {origin}"
            )

    def _first_pass(self) -> Blocks:
        norms, prints = [torch.empty(0, dtype=self.dtype, device=self.device)], []
        raw_norms = norms if self.offset is None else norms.copy()
        for raw in chain([] if self._first is None else [self._first[0]], prefetched(self._opened, self.device)):
            block, start = self._store(raw, self.count), self.count
            self.count += raw.shape[0]
            norms.append(row_norms(block))
            if self.device.type == "cpu":  # elsewhere, looking would stall the device
                self._check_finite(norms[-1], start)
            if self._matcher is not None:
                self._matcher.record(raw)
            if self._reading.hashes:
                self.hashes.append(row_hashes(raw))
            if self.moment_sums is not None:
                given = self._source.between(self._source.weights, slice(start, self.count))
                weights = torch.cat(given) if given else torch.ones(raw.shape[0])
                self.moment_sums.add(block, weights.to(widest(self.device)).to(self.device))
            if self.offset is not None:
                raw_norms.append(row_norms(block + self.offset))
            if self._held is None and not self.sparse:
                prints.append(fingerprint(block))
            yield slice(start, self.count), block
        self.norms, self._prints = torch.cat(norms), torch.cat(prints, 1) if prints else None
        self.raw_norms = torch.cat(raw_norms)
        self._check_finite(self.norms, 0)
        if self._memory is not None and self._memory.values is not None:
            self._held, self._buffer = self._memory.values[: self.count], None

    def _stored_blocks(self, vectors: int) -> Iterator[Tensor]:
        if self.matrix is not None:
            return (block for _, block in self.matrix.blocks(vectors))
        if self._disk is None:
            return iter(self._sparse_blocks or ())
        return map(self._centred, self._disk.blocks(self._scratch))

    def _recomputed(self) -> Blocks:
        assert self._prints is not None
        start, drift = 0, self.norms.new_zeros(())
        if self._matcher is not None:
            self._matcher.restart()
        for raw in prefetched(self._source.blocks(lambda: self._rows), self.device):
            rows = slice(start, start + len(raw)) if self._matcher is None else self._matcher.find(raw)
            rows = send(rows, self.device) if isinstance(rows, Tensor) else rows
            block, start = self._centred(self._compute(raw, start)), start + len(raw)
            before, now = self._prints[:, rows], fingerprint(block)
            change = (now[0] - before[0]).abs() / (before[1] + now[1] + self.raw_norms[rows]).clamp_min(
                torch.finfo(self.dtype).tiny
            )
            drift = torch.maximum(drift, change.max())
            yield rows, block
        if start != self.count:
            raise ValueError(CHANGED.format(what=f"the data goes from {self.count} rows to {start}"))
        coarse = self._native in (torch.float16, torch.bfloat16) or self.device.type == "cuda"  # TF32 convolutions
        if not float(drift) <= (1e-2 if coarse else 1e-4):
            raise ValueError(CHANGED.format(what="the features of the same inputs change"))

    def _pass(self, vectors: int) -> Blocks:
        if self.passes == 1:
            yield from self._first_pass()
        elif self._is_kept():
            start = 0
            for block in self._stored_blocks(vectors):
                yield slice(start, start + block.shape[0]), block
                start += block.shape[0]
        else:
            yield from self._recomputed()

    def blocks(self, vectors: int = 1) -> Blocks:
        self.passes += 1
        self._reading.monitor.start_pass(self.passes, self.count or self._source.length)
        with self.group.together():
            for rows, block in self._pass(vectors):
                yield rows, block
                self._reading.monitor.advance(block.shape[0])
        if self.passes == 1:
            self.kept = all(self.group.gather(self._is_kept()))

    def survey(self) -> None:
        """Take the first pass, unless something else has."""
        for _ in () if self.passes else self.blocks():
            pass
