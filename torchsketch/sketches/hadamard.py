"""The subsampled randomised Hadamard transform, block by block."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.backend.matrix import RowBlocks
from torchsketch.backend.random import Random
from torchsketch.features.structured import hadamard
from torchsketch.sketches.embeddings import Sketch, zeros

_RADIX = 16
_TILE = {"cpu": 1 << 18}  # entries transformed at a time, so that all stages run in cache


def walsh_hadamard(values: Tensor) -> Tensor:
    """Return H @ values in O(N log N) a column, for (N, c) with N a power of two. H has entries ±1.

    H is a Kronecker product of small Hadamard matrices; each stage applies one as a matrix product.
    """
    small = hadamard(min(_RADIX, len(values)), values.dtype, values.device)
    shape, done = values.shape, 1
    while done < shape[0]:
        radix = min(_RADIX, shape[0] // done)
        values = torch.bmm(small[:radix, :radix].expand(done, -1, -1), values.reshape(done, radix, -1))
        done *= radix
    return values.reshape(shape)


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
        columns = walsh_hadamard(signs.new_zeros(padded, size).scatter_(0, chosen[None], 1.0))
        return columns[:rows] * signs * scales.T

    def _apply(self, rows: RowBlocks, size: int, random: Random) -> Tensor:
        total = zeros(size, rows)
        for _, block in rows.blocks(size):
            if block.layout != torch.strided:  # transforming would make the block dense
                self._add_dense(total, block, random)
                continue
            padded, *parts = _parts(len(block), size, random.generator)
            signs, chosen, scales = (part.to(rows.device) for part in parts)
            step = max(_TILE.get(rows.device.type, 1 << 26) // padded, 16)
            for start in range(0, rows.n_columns, step):
                tile = torch.nn.functional.pad(block[:, start : start + step] * signs, (0, 0, 0, padded - len(block)))
                total[:, start : start + step] += walsh_hadamard(tile)[chosen] * scales
        return total
