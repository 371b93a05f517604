"""This rank's rows of a matrix, read block by block, and the products that every pass is made of."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsketch.backend.group import ALONE, Group
from torchsketch.backend.memory import allocate, send
from torchsketch.backend.products import combinations, images

Blocks = Iterator[tuple[slice | Tensor, Tensor]]
_BLOCK = 1 << 22  # entries that come out of a product at a time
_COPIED, _COPIED_ON_A_GPU = {"cpu": 1 << 21}, 1 << 22  # entries that are cast, or cross to the device, at a time
_AT_ONCE = {"cpu": 1 << 22}  # entries of a product, beyond which huge pages pay for a copy


class RowBlocks(ABC):
    """`count` rows of `width` columns, computed with on `device`. `passes` counts whole reads."""

    count: int
    width: int
    dtype: torch.dtype
    device: torch.device
    group: Group
    passes = 0

    @abstractmethod
    def blocks(self, vectors: int = 1) -> Blocks:
        """Yield (which rows, their block), sized for a product with so many `vectors`.

        A block is only lent: it may be overwritten by the next, and must not be written to.
        """

    def times(self, vectors: Tensor) -> Tensor:
        """Return the images (c, n) of `vectors` (c, width)."""
        result = allocate((len(vectors), self.count), self.dtype, self.device)
        for rows, block in self.blocks(len(vectors)):
            result[:, rows] = images(block, vectors)
        return result

    def combine(self, factors: Tensor) -> Tensor:
        """Return the combinations (c, width) of all ranks' rows given by `factors` (c, n)."""
        total = factors.new_zeros(len(factors), self.width)
        for rows, block in self.blocks():
            total += combinations(block, factors[:, rows])
        return self.group.sum(total)

    def gathered(self) -> Tensor:
        """Return a dense copy of this rank's rows, on the device."""
        values = allocate((self.count, self.width), self.dtype, self.device)
        for rows, block in self.blocks():
            values[rows] = block.to_dense()
        return values

    def gram_times(self, vectors: Tensor) -> Tensor:
        """Return vectors @ AᵀA in one pass."""
        total = torch.zeros_like(vectors)
        for _, block in self.blocks(len(vectors)):
            total += combinations(block, images(block, vectors))
        return self.group.sum(total)


class Matrix(RowBlocks):
    """Dense rows held whole, on the device, on the host or on disk.

    Half-precision `values` stay as they are: each block becomes float32 as it is read, less `offset` if there is one.
    """

    def __init__(
        self, values: Tensor, device: torch.device | None = None, group: Group = ALONE, offset: Tensor | None = None
    ) -> None:
        self.values, self.group, self.offset = values, group, offset
        self.device, self.dtype = device or values.device, torch.promote_types(values.dtype, torch.float32)
        self.count, self.width = values.shape
        self._is_ready = (values.device, values.dtype) == (self.device, self.dtype)  # can products use it as it is?

    def read(self, stored: Tensor) -> Tensor:
        """Return some of the stored rows on the device, in the working type."""
        block = send(stored, self.device).to(self.dtype)
        return block if self.offset is None else block.sub_(self.offset)

    def blocks(self, vectors: int = 1) -> Blocks:
        self.passes += 1
        step = max(_BLOCK // max(vectors, 1), 1)
        if not self._is_ready:
            step = min(step, max(_COPIED.get(self.device.type, _COPIED_ON_A_GPU) // self.width, 1))
        for start in range(0, self.count, step):
            rows = slice(start, min(start + step, self.count))
            yield rows, self.read(self.values[rows])

    def _at_once(self, vectors: int) -> bool:
        """Can one product serve? It then counts as a pass."""
        fits = self._is_ready and self.count * vectors <= _AT_ONCE.get(self.device.type, math.inf)
        self.passes += fits
        return fits

    def times(self, vectors: Tensor) -> Tensor:
        return images(self.values, vectors).contiguous() if self._at_once(len(vectors)) else super().times(vectors)

    def combine(self, factors: Tensor) -> Tensor:
        return self.group.sum(combinations(self.values, factors)) if self._at_once(1) else super().combine(factors)

    def take(self, indices: Tensor) -> Tensor:
        """Return a copy of some rows, on the device."""
        return self.read(self.values.index_select(0, indices.to(self.values.device)))


class Sample(RowBlocks):
    """Some rows of a matrix, copied a block at a time."""

    def __init__(self, matrix: Matrix, indices: Tensor) -> None:
        self._matrix, self._indices = matrix, indices
        self.count, self.width = len(indices), matrix.width
        self.dtype, self.device, self.group = matrix.dtype, matrix.device, matrix.group

    def blocks(self, vectors: int = 1) -> Blocks:
        step = max(_BLOCK // self.width, 128)
        for start in range(0, self.count, step):
            rows = slice(start, min(start + step, self.count))
            yield rows, self._matrix.take(self._indices[rows])


class Promoted(RowBlocks):
    """The same rows in float64, cast a few at a time."""

    dtype = torch.float64

    def __init__(self, rows: RowBlocks) -> None:
        self._rows = rows
        self.count, self.width, self.device, self.group = rows.count, rows.width, rows.device, rows.group

    @property
    def passes(self) -> int:  # type: ignore[override]
        return self._rows.passes

    def blocks(self, vectors: int = 1) -> Blocks:
        for rows, block in subdivided(self._rows.blocks(vectors), max(_BLOCK // 4 // self.width, 64)):
            yield rows, block.to(self.dtype)


def subdivided(blocks: Blocks, step: int) -> Blocks:
    """Yield dense blocks in parts of at most `step` rows, and sparse ones whole."""
    for rows, block in blocks:
        if block.layout != torch.strided:
            yield rows, block
            continue
        for start in range(0, len(block), step):
            part = block[start : start + step]
            if isinstance(rows, slice):
                yield slice(rows.start + start, rows.start + start + len(part)), part
            else:
                yield rows[start : start + step], part
