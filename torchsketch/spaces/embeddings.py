"""Random embeddings. A sketch is kept as rows: Sᵀ = S̃ᵀA, of shape (m, d)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsketch.features.fourier import factor_sizes, hadamard, walsh_hadamard
from torchsketch.ops.devices import queues_work, sizes
from torchsketch.ops.matrix import RowBlocks
from torchsketch.ops.memory import allocate
from torchsketch.ops.products import rmatmul
from torchsketch.ops.random import Random
from torchsketch.ops.transfers import send


def zeros(size: int, rows: RowBlocks) -> Tensor:
    return allocate((size, rows.n_columns), rows.dtype, rows.device).zero_()


class Sketch(ABC):
    """An adaptive sketch S = AᵀS̃. To make your own, subclass this and write `draw`."""

    adaptive = True
    whitened = True

    @abstractmethod
    def draw(self, rows: int, size: int, generator: torch.Generator) -> Tensor:
        """Return the next `rows` rows of S̃, shape (rows, size). It is called once for each block of A."""

    def _dense(self, count: int, size: int, dtype: torch.dtype, random: Random) -> Tensor:
        drawn = self.draw(count, size, random.generator)
        if drawn.shape != (count, size):
            raise ValueError(f"{type(self).__name__}.draw gave shape {tuple(drawn.shape)}, not {(count, size)}")
        return send(drawn.T.to(dtype), random.device)

    def _add_dense(self, total: Tensor, block: Tensor, random: Random) -> None:
        factors = self._dense(block.shape[0], len(total), total.dtype, random)
        if block.layout == torch.strided:
            total.addmm_(factors, block)
        else:
            total += rmatmul(block, factors)

    def _apply(self, rows: RowBlocks, size: int, random: Random) -> Tensor:
        """Return this rank's part of Sᵀ from one pass. S̃ is never held whole."""
        total = zeros(size, rows)
        for _, block in rows.blocks(size):
            self._add_dense(total, block, random)
        return total


@dataclass(frozen=True)
class Gaussian(Sketch):
    """Independent N(0, 1/m) entries."""

    def draw(self, rows: int, size: int, generator: torch.Generator) -> Tensor:
        return torch.randn(rows, size, generator=generator, device=generator.device).mul_(size**-0.5)


@dataclass(frozen=True)
class SparseSign(Sketch):
    """CountSketch: each row of A goes, with a random sign, into one column of S. It costs one read of A."""

    def draw(self, rows: int, size: int, generator: torch.Generator) -> Tensor:
        places = torch.randint(2 * size, (rows, 1), generator=generator, device=generator.device)
        halves = torch.zeros(rows, 2 * size, dtype=torch.int8, device=places.device).scatter_(1, places, 1)
        return torch.sub(halves[:, :size], halves[:, size:], out=torch.empty(rows, size, device=places.device))

    def _apply(self, rows: RowBlocks, size: int, random: Random) -> Tensor:
        if queues_work(rows.device):  # there a dense product is quick, and scattered sums are not repeatable
            return super()._apply(rows, size, random)
        halves = zeros(2 * size, rows)  # the positive rows, then the negative
        for _, block in rows.blocks(size):
            if block.layout == torch.strided:
                halves.index_add_(0, random.integers(2 * size, len(block)), block)
            else:
                self._add_dense(halves[:size], block, random)
        return torch.sub(halves[:size], halves[size:], out=allocate((size, rows.n_columns), rows.dtype, rows.device))


@dataclass(frozen=True)
class Nystrom(Sketch):
    """m rows of A, uniformly and without replacement: a reservoir keeps those with the least random keys."""

    def draw(self, rows: int, size: int, generator: torch.Generator) -> Tensor:
        chosen = torch.randperm(rows, generator=generator, device=generator.device)[None, :size]
        return torch.zeros(rows, size, device=chosen.device).scatter_(0, chosen, 1.0)

    def _apply(self, rows: RowBlocks, size: int, random: Random) -> Tensor:
        kept = zeros(size, rows)
        keys = np.full(size, np.inf)
        host = np.random.default_rng(random.keys)
        for _, block in rows.blocks(size):
            offered = np.concatenate([keys, host.random(block.shape[0])])
            best = offered.argsort(kind="stable")[:size]
            entering, slots = best[best >= size], np.setdiff1d(np.arange(size), best)
            keys[slots] = offered[entering]
            if len(slots):
                moves = send(torch.from_numpy(np.stack([slots, entering - size])), rows.device)
                into, picks = moves[0], moves[1]
                if block.layout == torch.strided:
                    kept[into] = block[picks]
                else:
                    picker = kept.new_zeros(len(picks), block.shape[0]).scatter_(1, picks[:, None], 1.0)
                    kept[into] = rmatmul(block, picker)
        if rows.group.size == 1:
            return kept
        best = np.concatenate(rows.group.gather(keys)).argsort(kind="stable")[:size]
        mine = send(torch.from_numpy(best // size == rows.group.rank), rows.device)
        return kept[send(torch.from_numpy(best % size), rows.device)].mul_(mine[:, None])


@dataclass(frozen=True)
class Oblivious(Sketch):
    """S itself is drawn, d × m, without a look at A. Not `whitened`, it gives the paper's unbiased x̂†."""

    base: Sketch
    whitened: bool = True

    adaptive = False

    def draw(self, rows: int, size: int, generator: torch.Generator) -> Tensor:
        return self.base.draw(rows, size, generator)

    def _apply(self, rows: RowBlocks, size: int, random: Random) -> Tensor:
        drawn = self._dense(rows.n_columns, size, rows.dtype, random).contiguous()
        return drawn.zero_() if rows.group.rank else drawn


def take_sketch(sketch: Sketch, rows: RowBlocks, size: int, random: Random) -> Tensor:
    """Return Sᵀ over all ranks (Algorithm 1, step 1). `random` must differ from rank to rank."""
    return rows.group.all_reduce(sketch._apply(rows, size, random))


def draw_whole(sketch: Sketch, count: int, size: int, dtype: torch.dtype, random: Random) -> Tensor:
    """Return S̃ᵀ (m, n) itself, which the kernel program needs."""
    return sketch._dense(count, size, dtype, random).contiguous()


# The subsampled randomised Hadamard transform, block by block.


def transformed(columns: Tensor) -> Tensor:
    factor = hadamard(max(factor_sizes(len(columns)), default=1), columns.dtype, columns.device)
    return walsh_hadamard(columns, len(columns), columns.shape[1], factor).view(columns.shape)


def _parts(rows: int, size: int, generator: torch.Generator) -> tuple[int, Tensor, Tensor, Tensor]:
    """Return the padded length, the rows' signs D, the sampled columns R and their signs."""
    padded = 1 << (rows - 1).bit_length()
    where = {"generator": generator, "device": generator.device}
    signs = 2.0 * torch.randint(2, (rows + size, 1), **where) - 1  # type: ignore[call-overload]
    chosen = torch.cat([torch.randperm(padded, **where) for _ in range(0, size, padded)])[:size]  # type: ignore[call-overload]
    return padded, signs[:rows], chosen, signs[rows:] * size**-0.5


@dataclass(frozen=True)
class SRHT(Sketch):
    """S̃ = DHR on each block of rows, padded with zeros to a power of two.

    The paper transforms all n rows at once, which a stream cannot. Here each block has its own D and R and
    its own signs on the m columns, and the blocks' sketches are added, so that E[S̃S̃ᵀ] = I still holds.
    """

    def draw(self, rows: int, size: int, generator: torch.Generator) -> Tensor:
        padded, signs, chosen, scales = _parts(rows, size, generator)
        columns = transformed(signs.new_zeros(padded, size).scatter_(0, chosen[None], 1.0))
        return columns[:rows] * signs * scales.T

    def _apply(self, rows: RowBlocks, size: int, random: Random) -> Tensor:
        total = zeros(size, rows)
        for _, block in rows.blocks(size):
            if block.layout != torch.strided:  # transforming would make the block dense
                self._add_dense(total, block, random)
                continue
            padded, *parts = _parts(len(block), size, random.generator)
            signs, chosen, scales = (send(part, rows.device) for part in parts)
            step = max(sizes(rows.device).small_tile // padded, 16)
            for start in range(0, rows.n_columns, step):
                tile = torch.nn.functional.pad(block[:, start : start + step] * signs, (0, 0, 0, padded - len(block)))
                total[:, start : start + step] += transformed(tile)[chosen] * scales
        return total
