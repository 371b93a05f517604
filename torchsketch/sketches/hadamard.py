"""The subsampled randomised Hadamard transform, block by block."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.backend.devices import sizes
from torchsketch.backend.matrix import RowBlocks
from torchsketch.backend.random import Random
from torchsketch.backend.transfers import send
from torchsketch.features.structured import factor_sizes, hadamard, walsh_hadamard
from torchsketch.sketches.embeddings import Sketch, zeros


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
