"""Fused passes: each tile of rows gives its logits, loss and gradient while it is in the cache.

Parameters are (k, d + 1), with the bias last. Only sums of that size outlive a tile.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsketch.backend.design import Design
from torchsketch.backend.matrix import RowBlocks, subdivided
from torchsketch.backend.precision import accumulation_dtype
from torchsketch.backend.products import half_matmul, matmul, rmatmul, to_half
from torchsketch.losses.softmax import softmax

_TILE_LOGITS = {"cpu": 1 << 18, "gpu": 1 << 24}
_TILE_ROWS = {"cpu": (1024, 2048), "gpu": (1024, 65536)}  # the fewest and the most


def tile_rows(outputs: int, on_cpu: bool) -> int:
    """Return the rows of a tile: enough for products at full rate, and on a CPU few enough to stay in the cache."""
    kind = "cpu" if on_cpu else "gpu"
    fewest, most = _TILE_ROWS[kind]
    return min(max(_TILE_LOGITS[kind] // outputs, fewest), most)


@dataclass
class Tile:
    """Some rows of A during a pass. Observers may read these tensors, but must not keep or change them."""

    loss: Any
    rows: slice | Tensor  # their places among this rank's rows
    block: Tensor  # (rows, d)
    logits: Tensor  # (k, rows)
    targets: Tensor
    sample_weight: Tensor  # (rows,)
    values: Tensor  # (rows,) each row's loss
    gradient: Tensor  # (k, rows) of each row's loss in its logits, not yet weighted

    @cached_property
    def probabilities(self) -> Tensor:
        return softmax(self.logits)

    @cached_property
    def curvature(self) -> Tensor:
        """The diagonal (k, rows) of each row's Hessian in its logits, not yet weighted."""
        if self.loss.shift_invariant:
            return torch.addcmul(self.probabilities, self.probabilities, self.probabilities, value=-1)
        return self.loss.curvature(self.logits, self.targets, self.sample_weight)  # type: ignore[no-any-return]


Observer = Callable[[Tile], None]


@dataclass(frozen=True, kw_only=True)
class FusedLoss:
    """The data term f = Σᵢ wᵢ·loss(W aᵢ + b, yᵢ), where aᵢ are the rows of A."""

    loss: Any
    design: Design
    targets: Callable[[slice | Tensor], Tensor]  # of some rows, as the loss takes them
    sample_weight: Tensor  # (n,), summing to one over all ranks
    outputs: int
    n_rows: int  # rows on all ranks
    bias: bool

    @property
    def rows(self) -> RowBlocks:
        return self.design.rows

    def without(self, rows: Tensor) -> "FusedLoss":
        """Return the same with no weight on these rows."""
        weights = self.sample_weight.index_fill(0, rows, 0)
        total = self.rows.group.all_reduce(weights.sum(dtype=accumulation_dtype(weights.device))[None])
        return replace(self, sample_weight=weights / total.to(weights.dtype))

    def evaluate(
        self, parameters: Tensor, observers: Sequence[Observer] = (), half: bool = False, gradient: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Return f and its gradient (k, d + 1) from one pass, without reading the device.

        With `half`, the operands of both products are rounded to float16, as tensor cores take them. Without
        `gradient`, the second product is left out and zeros are returned for it.
        """
        rows, sum_dtype = self.rows, accumulation_dtype(self.rows.device)
        coef, bias = self.design.scaled(parameters[:, :-1]).contiguous(), parameters[:, -1:]
        half_coef, coef_scale = to_half(coef) if half else (coef, None)
        value = parameters.new_zeros(1, dtype=sum_dtype)
        total = torch.zeros_like(coef, dtype=sum_dtype)
        bias_gradient = total.new_zeros(self.outputs)
        for which, block in subdivided(rows.blocks(self.outputs), tile_rows(self.outputs, coef.is_cpu)):
            if coef_scale is None:
                logits = matmul(block, coef).contiguous().add_(bias)
            else:
                half_block, block_scale = to_half(block)
                logits = torch.addcmul(bias, half_matmul(half_coef, half_block.T), coef_scale * block_scale)
            targets, sample_weight = self.targets(which), self.sample_weight[which]
            values, residuals = self.loss.evaluate(logits, targets, sample_weight)
            tile = Tile(self.loss, which, block, logits, targets, sample_weight, values, residuals)
            for observer in observers:
                observer(tile)
            value += (values * sample_weight).sum(dtype=sum_dtype)
            if not gradient:
                continue
            bias_gradient += residuals.mul_(sample_weight).sum(1)
            if coef_scale is None:
                total += rmatmul(block, residuals)
            else:
                half_residuals, residual_scale = to_half(residuals)
                total += half_matmul(half_residuals, half_block).mul_(residual_scale * block_scale)
        sums = torch.cat([self.design.scaled(total), bias_gradient[:, None] * self.bias], 1)
        return rows.group.all_reduce(value)[0], rows.group.all_reduce(sums).to(parameters.dtype)


class RowLogits:
    """Observes a pass, and keeps the logits of some rows, such as those that are held out."""

    def __init__(self, rows: Tensor, data: FusedLoss) -> None:
        self._slots = rows.new_full((data.rows.n_rows,), len(rows))  # all other rows land in a last, spare slot
        self._slots[rows] = torch.arange(len(rows), device=rows.device)
        self._kept = data.sample_weight.new_empty(len(rows) + 1, data.outputs)

    def __call__(self, tile: Tile) -> None:
        self._kept.index_copy_(0, self._slots[tile.rows], tile.logits.T)

    @property
    def values(self) -> Tensor:
        """(k, rows)"""
        return self._kept[:-1].T
