"""The moments that standardise the columns of A."""

import torch
from torch import Tensor

from torchsketch.backend.matrix import RowBlocks
from torchsketch.backend.precision import widest
from torchsketch.backend.products import combinations
from torchsketch.stream.arrays import is_sparse, squared_entries


def column_moments(rows: RowBlocks, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return each column's weighted mean and standard deviation, in two passes; 0 for a constant column."""
    wide = widest(rows.device)
    mean = rows.combine(weights[None])[0]
    sums = torch.zeros(2, rows.width, dtype=wide, device=rows.device)
    for which, block in rows.blocks(rows.width):
        factors = weights[None, which]
        if is_sparse(block):
            sums[1] += combinations(squared_entries(block), factors)[0] - factors.sum() * mean.square()
        else:
            centred = block - mean
            sums += torch.cat([factors @ centred, factors @ centred.square_()])
    sums = rows.group.sum(sums)
    rest, second = sums[0], sums[1]
    deviation = (second - rest.square()).clamp_min(0).sqrt().to(rows.dtype)
    return mean + rest.to(rows.dtype), deviation * (deviation > 10 * torch.finfo(rows.dtype).eps * mean.abs())
