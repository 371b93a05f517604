"""Matrices that are read in blocks of rows. Under `torch.distributed`, each rank holds its own rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.ops.cuda import has_tensor_cores
from torchsketch.ops.devices import sizes
from torchsketch.ops.group import ALONE, Group
from torchsketch.ops.memory import allocate
from torchsketch.ops.products import matmul, rmatmul
from torchsketch.ops.transfers import send

Blocks = Iterator[tuple[slice | Tensor, Tensor]]


class ChosenRows:
    """Keeps the rows at `indices` out of the blocks that pass by, without reading the device."""

    def __init__(self, indices: Tensor, n_rows: int, n_columns: int, dtype: torch.dtype) -> None:
        self._slots = indices.new_full((n_rows,), len(indices))  # all other rows land in a last, spare slot
        self._slots[indices] = torch.arange(len(indices), device=indices.device)
        self._kept = allocate((len(indices) + 1, n_columns), dtype, indices.device)
        self.values = self._kept[:-1]

    def offer(self, rows: slice | Tensor, block: Tensor) -> None:
        self._kept[self._slots[rows]] = block


class RowBlocks(ABC):
    """A matrix A of shape (`n_rows`, `n_columns`) whose products run on `device`.

    `passes` counts the sweeps over it.
    """

    n_rows: int
    n_columns: int
    dtype: torch.dtype
    device: torch.device
    group: Group
    passes = 0

    @abstractmethod
    def blocks(self, vectors: int = 1) -> Blocks:
        """Yield (row indices, block), in blocks sized for a product with so many `vectors`.

        A block may be overwritten by the next one, and may be the user's own memory, so callers must not write to it.
        """

    def stored_blocks(self, vectors: int = 1) -> Blocks:
        """As `blocks`, but half precision may stay as it is stored."""
        return self.blocks(vectors)

    def operands(self, vectors: int = 1) -> Blocks:
        """As `blocks`, for `matmul` and `rmatmul` alone. Half precision stays where tensor cores can multiply it.

        Their sums round towards zero, so the logits of a final certificate never come from these.
        """
        return self.blocks(vectors)

    def matmul(self, vectors: Tensor) -> Tensor:
        """Return vectors @ Aᵀ, of shape (c, n_rows), for `vectors` of shape (c, n_columns)."""
        result = allocate((len(vectors), self.n_rows), self.dtype, self.device)
        for rows, block in self.blocks(len(vectors)):
            result[:, rows] = matmul(block, vectors)
        return result

    def rmatmul(self, factors: Tensor) -> Tensor:
        """Return factors @ A, of shape (c, n_columns), summed over all ranks, for `factors` of shape (c, n_rows)."""
        total = factors.new_zeros(len(factors), self.n_columns)
        for rows, block in self.blocks():
            total += rmatmul(block, factors[:, rows])
        return self.group.all_reduce(total)

    def take(self, indices: Tensor) -> Tensor:
        """Return a copy of some distinct rows, on the device. Unless they are one tensor, that takes a pass."""
        chosen = ChosenRows(send(indices, self.device), self.n_rows, self.n_columns, self.dtype)
        for rows, block in self.blocks(self.n_columns):
            chosen.offer(rows, block)
        return chosen.values

    def gathered(self) -> Tensor:
        """Return a dense copy of this rank's rows, on the device."""
        values = allocate((self.n_rows, self.n_columns), self.dtype, self.device)
        for rows, block in self.blocks():
            values[rows] = block.to_dense()
        return values

    def gram_matmul(self, vectors: Tensor) -> Tensor:
        """Return vectors @ AᵀA in one pass."""
        total = torch.zeros_like(vectors)
        for _, block in self.blocks(len(vectors)):
            total += rmatmul(block, matmul(block, vectors))
        return self.group.all_reduce(total)


class Matrix(RowBlocks):
    """Dense rows held whole, on the device, on the host or on disk.

    Half-precision `values` stay as they are: each block becomes float32 as it is read, less `offset` if there is one.
    """

    def __init__(
        self, values: Tensor, device: torch.device | None = None, group: Group = ALONE, offset: Tensor | None = None
    ) -> None:
        self.values, self.group, self.offset = values, group, offset
        self.device = device or values.device
        self.dtype = torch.promote_types(values.dtype, torch.float32)
        self.n_rows, self.n_columns = values.shape
        self._is_ready = (values.device, values.dtype) == (self.device, self.dtype)  # needs no copy or cast

    def read(self, stored: Tensor) -> Tensor:
        """Return some of the stored rows on the device, in the working type."""
        block = send(stored, self.device).to(self.dtype)
        return block if self.offset is None else block.sub_(self.offset)

    def _spans(self, vectors: int, is_copied: bool) -> Iterator[slice]:
        self.passes += 1
        usual = sizes(self.device)
        step = max(min(usual.block // max(vectors, 1), usual.copied // self.n_columns if is_copied else usual.block), 1)
        return (slice(start, min(start + step, self.n_rows)) for start in range(0, self.n_rows, step))

    def blocks(self, vectors: int = 1) -> Blocks:
        for rows in self._spans(vectors, not self._is_ready):
            yield rows, self.read(self.values[rows])

    def stored_blocks(self, vectors: int = 1) -> Blocks:
        if self.offset is not None:
            return self.blocks(vectors)
        spans = self._spans(vectors, self.values.device != self.device)
        return ((rows, send(self.values[rows], self.device)) for rows in spans)

    def operands(self, vectors: int = 1) -> Blocks:
        is_half = self.values.dtype != self.dtype and has_tensor_cores(self.device, self.values.dtype)
        return self.stored_blocks(vectors) if is_half else self.blocks(vectors)

    def _at_once(self, vectors: int) -> bool:
        """Return whether to multiply the whole matrix in one call, and if so count that as a pass."""
        fits = self._is_ready and self.n_rows * vectors <= sizes(self.device).block
        self.passes += fits
        return fits

    def matmul(self, vectors: Tensor) -> Tensor:
        return matmul(self.values, vectors).contiguous() if self._at_once(len(vectors)) else super().matmul(vectors)

    def rmatmul(self, factors: Tensor) -> Tensor:
        return self.group.all_reduce(rmatmul(self.values, factors)) if self._at_once(1) else super().rmatmul(factors)

    def take(self, indices: Tensor) -> Tensor:
        """Return a copy of some rows, on the device."""
        return self.read(self.values.index_select(0, send(indices, self.values.device)))


class Sample(RowBlocks):
    """Some rows of a matrix, copied a block at a time."""

    def __init__(self, matrix: Matrix, indices: Tensor) -> None:
        self._matrix, self._indices = matrix, indices
        self.n_rows, self.n_columns = len(indices), matrix.n_columns
        self.dtype, self.device, self.group = matrix.dtype, matrix.device, matrix.group

    def blocks(self, vectors: int = 1) -> Blocks:
        usual = sizes(self.device)
        step = max(min(usual.block, 2 * usual.copied) // self.n_columns, 128)
        for start in range(0, self.n_rows, step):
            rows = slice(start, min(start + step, self.n_rows))
            yield rows, self._matrix.take(self._indices[rows])


class Promoted(RowBlocks):
    """The same rows in float64, cast a few at a time."""

    dtype = torch.float64

    def __init__(self, rows: RowBlocks) -> None:
        self._rows = rows
        self.n_rows, self.n_columns, self.device, self.group = rows.n_rows, rows.n_columns, rows.device, rows.group

    @property
    def passes(self) -> int:  # type: ignore[override]
        return self._rows.passes

    def blocks(self, vectors: int = 1) -> Blocks:
        for rows, block in subdivided(
            self._rows.blocks(vectors), max(sizes(self.device).copied // 2 // self.n_columns, 64)
        ):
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


# The design matrix A of a linear head.


@dataclass(frozen=True)
class Design:
    """A is `rows` with its columns multiplied by `scale`, which standardises them.

    That product is never stored. The scale is applied to the few vectors that A multiplies, or that it gives.
    """

    rows: RowBlocks
    scale: Tensor | None = None  # (d,)
    row_norm: float = 0.0  # the root mean square of A's rows, which sizes the rounding errors

    def scaled(self, vectors: Tensor) -> Tensor:
        """Return `vectors` (c, d) times the scale. For weights on A, these are the weights on `rows`."""
        return vectors if self.scale is None else vectors * self.scale

    def unscaled(self, vectors: Tensor) -> Tensor:
        return vectors if self.scale is None else vectors / self.scale

    def matmul(self, vectors: Tensor) -> Tensor:
        """Return vectors @ Aᵀ, (c, n), in one pass."""
        return self.rows.matmul(self.scaled(vectors))

    def gram_matmul(self, vectors: Tensor) -> Tensor:
        """Return vectors @ AᵀA, (c, d), in one pass."""
        return self.scaled(self.rows.gram_matmul(self.scaled(vectors)))

    def gathered(self) -> Tensor:
        """Return a dense copy of this rank's rows of A."""
        values = self.rows.gathered()
        return values if self.scale is None else values.mul_(self.scale)
