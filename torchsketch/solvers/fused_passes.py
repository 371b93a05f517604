"""Fused passes: each tile of rows gives its logits, loss and gradient while it is in the cache.

Parameters are (k, d + 1), with the bias last. Only sums of that size outlive a tile.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsketch.losses.base import Loss
from torchsketch.losses.smooth import CrossEntropy
from torchsketch.ops.devices import Sizes, sizes, traits
from torchsketch.ops.group import Group
from torchsketch.ops.matrix import Design, RowBlocks, subdivided
from torchsketch.ops.memory import GrowingBuffer
from torchsketch.ops.precision import accumulation_dtype, without_denormals
from torchsketch.ops.products import add_lower_gram, half_matmul, matmul, rmatmul
from torchsketch.ops.random import Random
from torchsketch.ops.softmax import softmax
from torchsketch.solvers.duality import BiasHessian

_FEWEST_ROWS = 1024  # of a tile
_MOST_TILES = 8  # a tile of the fewest rows may hold so many times its logits, and beyond that gets fewer still
_ALIGNED = 8  # columns, in multiples of which tensor cores work

# A class that is hardly ever predicted seems flat, and Newton's step for it overshoots. This share of the squared
# gradient is added to the curvature, which gives the rows that are badly wrong a say.
_DAMPING = 0.1


def tile_rows(outputs: int, usual: Sizes) -> int:
    """Return the rows of a tile: enough for products at full rate, and on a CPU few enough to stay in the cache."""
    rows = 2.0 ** round(math.log2(usual.logits / outputs))
    return int(min(max(rows, _FEWEST_ROWS), usual.logit_rows, max(_MOST_TILES * rows, 128)))


@dataclass
class Tile:
    """Some rows of A during a pass. Observers may read these tensors, but must not keep or change them."""

    loss: Loss
    rows: slice | Tensor  # their places among this rank's rows
    block: Tensor  # (rows, d)
    logits: Tensor  # (k, rows)
    targets: Tensor
    sample_weight: Tensor  # (rows,)
    values: Tensor  # (rows,) each row's loss
    gradient: Tensor  # (k, rows) of each row's loss in its logits, not yet weighted

    @property
    def has_labels(self) -> bool:
        """Whether this is a softmax with one class a row. The gradient's size is then p, or 1 − p at the label."""
        return self.targets.ndim == 1

    @cached_property
    def gradient_sizes(self) -> Tensor:
        """The size (k, rows) of the gradient, raised on a CPU where its square would be a slow denormal number."""
        return without_denormals(self.gradient.abs(), 1e-13)

    def rooted_probabilities(self) -> Tensor:
        """Return a softmax's probabilities (k, rows), times the square roots of the sample weights."""
        roots = self.sample_weight.sqrt()
        if not self.has_labels:
            return softmax(self.logits).mul_(roots)
        return (self.gradient_sizes * roots).scatter_(
            0, self.targets[None], (self.values.clamp_max(30).neg().exp() * roots)[None]
        )

    @cached_property
    def curvature(self) -> Tensor:
        """The diagonal (k, rows) of each row's Hessian in its logits, not yet weighted."""
        if self.has_labels:
            return torch.addcmul(self.gradient_sizes, self.gradient_sizes, self.gradient_sizes, value=-1)
        return self.loss.curvature(self.logits, self.targets, self.sample_weight)


def _weighted(block: Tensor, sample_weight: Tensor) -> Tensor:
    """Return the rows times their weights, and after them the weights themselves, which give the bias's gradient."""
    rows = block.new_empty(len(block), block.shape[1] + _ALIGNED)
    torch.mul(block, sample_weight[:, None], out=rows[:, :-_ALIGNED])
    rows[:, -_ALIGNED:] = sample_weight[:, None]
    return rows


def weighted_sums(block: Tensor, factors: Tensor, sample_weight: Tensor) -> Tensor:
    """Return Σᵢ wᵢ·factorsᵢ·(aᵢ, 1), of shape (k, d + 1). The weights go on whichever operand is smaller."""
    if block.shape[1] < len(factors) and block.layout == torch.strided and traits(block.device).multiplies_into_slices:
        return rmatmul(_weighted(block, sample_weight), factors)[:, : 1 - _ALIGNED]
    factors = factors * sample_weight
    return torch.cat([rmatmul(block, factors), factors.sum(1, keepdim=True)], 1)


Observer = Callable[[Tile], None]
Terms = tuple[Tensor, Tensor | None]  # a tile's weighted losses (rows,), and its part of the gradient (k, d + 1)


@dataclass(frozen=True, kw_only=True)
class FusedLoss:
    """The data term f = Σᵢ wᵢ·loss(W aᵢ + b, yᵢ), where aᵢ are the rows of A."""

    loss: Loss
    design: Design
    targets: Callable[[slice | Tensor], Tensor]  # of some rows, as the loss takes them
    sample_weight: Tensor  # (n,), summing to one over all ranks
    outputs: int
    n_rows: int  # rows on all ranks
    bias: bool

    @property
    def rows(self) -> RowBlocks:
        return self.design.rows

    def _tile(self, which: slice | Tensor, block: Tensor, logits: Tensor, observers: Sequence[Observer]) -> Tile:
        targets, sample_weight = self.targets(which), self.sample_weight[which]
        evaluated = self.loss.evaluate(logits, targets, sample_weight)
        tile = Tile(self.loss, which, block, logits, targets, sample_weight, *evaluated)
        for observer in observers:
            observer(tile)
        return tile

    def _exact_terms(self, parameters: Tensor, observers: Sequence[Observer], gradient: bool) -> Iterator[Terms]:
        coef, bias = self.design.scaled(parameters[:, :-1]).contiguous(), parameters[:, -1:]
        for which, block in subdivided(self.rows.blocks(), tile_rows(self.outputs, sizes(coef.device))):
            tile = self._tile(which, block, matmul(block, coef, bias), observers)
            sums = weighted_sums(block, tile.gradient, tile.sample_weight) if gradient else None
            yield tile.values * tile.sample_weight, sums
            del tile  # before the next is made

    def _rounded_terms(self, parameters: Tensor, observers: Sequence[Observer], unit: float) -> Iterator[Terms]:
        """The products take the rows of A, in multiples of `unit`, in float16. The weights count from their largest."""
        coef, bias = (parameters[:, :-1] * unit).half(), parameters[:, -1:]
        scale, shares = self.design.scale, self.sample_weight / self._largest_weight
        as_stored = scale is None and unit == 1
        blocks = self.rows.stored_blocks() if as_stored else self.rows.blocks()
        for which, block in subdivided(blocks, tile_rows(self.outputs, sizes(coef.device))):
            rounded = block
            if not as_stored or block.dtype != torch.float16:
                rounded = torch.empty_like(block, dtype=torch.float16)
                torch.mul(block, 1 / unit if scale is None else scale / unit, out=rounded)
            logits, targets = half_matmul(rounded, coef.T).T.add_(bias), self.targets(which)
            if isinstance(self.loss, CrossEntropy) and targets.ndim == 1 and not observers:
                values, gradient = self.loss.evaluate_roughly(logits, targets)
            else:
                tile = self._tile(which, block.float(), logits, observers)
                values, gradient = tile.values, tile.gradient.half()
            sums = half_matmul(gradient, _weighted(rounded, shares[which]))
            yield values * self.sample_weight[which], sums[:, : 1 - _ALIGNED]

    @cached_property
    def _largest_weight(self) -> Tensor:
        return torch.cat([self.sample_weight, self.sample_weight.new_full((1,), 1e-30)]).max()

    def evaluate(
        self, parameters: Tensor, observers: Sequence[Observer] = (), half: bool = False, gradient: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Return f and its gradient (k, d + 1) from one pass, without reading the device.

        With `half`, the operands of both products are rounded to float16, as tensor cores take them. Without
        `gradient`, the second product is left out and zeros are returned for it.
        """
        group, sum_dtype = self.rows.group, accumulation_dtype(self.rows.device)
        value, total = parameters.new_zeros(1, dtype=sum_dtype), torch.zeros_like(parameters, dtype=sum_dtype)
        size = self.design.row_norm / self.rows.n_columns**0.5  # of an entry of A
        unit = 1.0 if not size or 1 / 64 < size < 64 else 2.0 ** round(math.log2(size))
        if half:
            terms = self._rounded_terms(parameters, observers, unit)
        else:
            terms = self._exact_terms(parameters, observers, gradient)
        for values, sums in terms:
            value += values.sum(dtype=sum_dtype)
            total += 0 if sums is None else sums
        if half:
            total *= self._largest_weight
        coef = total[:, :-1] * unit if half else self.design.scaled(total[:, :-1])
        whole = torch.cat([coef, total[:, -1:] * self.bias], 1)
        return group.all_reduce(value)[0], group.all_reduce(whole).to(parameters.dtype)


# What a pass gathers about the Hessian: its block for the bias, and a sample of rows for each output.


def keeps_edges(outputs: int, n_columns: int) -> bool:
    """Return whether a k × k array is cheap enough: it then takes no more arithmetic to gather than a pass does."""
    return outputs <= min(max(2 * n_columns, 256), 2048)


class BiasHessianSums:
    """Accumulates the `BiasHessian` from the tiles of a pass."""

    def __init__(self, loss: Loss, n_columns: int, like: Tensor) -> None:
        """`like` has a row for each output."""
        self._has_edges = loss.shift_invariant and keeps_edges(len(like), n_columns)
        self._total = like.new_zeros((len(like),) * (1 + self._has_edges))

    def __call__(self, tile: Tile) -> None:
        if self._has_edges:
            add_lower_gram(self._total, tile.rooted_probabilities())
        else:
            self._total.addmv_(tile.curvature, tile.sample_weight)

    def total(self, group: Group, dtype: torch.dtype) -> BiasHessian:
        total = group.all_reduce(self._total).to(dtype)
        return BiasHessian.of_softmax(total) if self._has_edges else BiasHessian(total, None)


@dataclass(frozen=True)
class Curvature:
    """With hᵢⱼ the weighted curvature of row i in output j, over all ranks; the sampled entries are this rank's."""

    masses: Tensor  # (k,) Σᵢ hᵢⱼ
    centres: Tensor  # (k, d) Σᵢ hᵢⱼ·aᵢ over the mass
    bias_hessian: BiasHessian
    rows: Tensor  # (s,) i of each sampled entry
    outputs: Tensor  # (s,) its j; k for an entry that does not count
    weights: Tensor  # (s,) hᵢⱼ over the entry's expected number of draws, so that sums over them are unbiased
    is_softmax: bool


class CurvatureSums:
    """Observes a pass, and draws about `per_output` rows for each output, in proportion to their curvature there.

    The draws are systematic, a fixed number for each tile, so that nothing waits on the device.
    """

    def __init__(
        self, loss: Loss, expected_masses: Tensor, n_columns: int, per_output: int, count: int, random: Random
    ) -> None:
        """`count` is the number of rows on all ranks."""
        self._thresholds = (expected_masses / per_output).clamp_min(1e-30)[:, None]  # above which a draw is certain
        self._draws_per_row = len(expected_masses) * min(1.25 * per_output / count, 1)
        self._is_softmax = loss.shift_invariant
        self._random, self._bias_hessian = random, BiasHessianSums(loss, n_columns, expected_masses)
        self._sums = expected_masses.new_zeros(len(expected_masses), n_columns + 1)
        nothing = torch.zeros(0, dtype=torch.long, device=expected_masses.device)
        self._rows, self._outputs = GrowingBuffer(nothing), GrowingBuffer(nothing)
        self._weights = GrowingBuffer(expected_masses[:0])

    def __call__(self, tile: Tile) -> None:
        self._bias_hessian(tile)
        if tile.has_labels:
            curvature = torch.addcmul(tile.gradient_sizes, tile.gradient_sizes, tile.gradient_sizes, value=_DAMPING - 1)
        elif tile.loss.saturates:
            curvature = torch.addcmul(tile.curvature, tile.gradient_sizes, tile.gradient_sizes, value=_DAMPING)
        else:
            curvature = tile.curvature
        self._sums += weighted_sums(tile.block, curvature, tile.sample_weight)
        self._draw(tile.rows, curvature, tile.sample_weight)

    def _draw(self, rows: slice | Tensor, curvature: Tensor, sample_weight: Tensor) -> None:
        count, device = curvature.shape[1], curvature.device
        draws = int(self._draws_per_row * count) + 1
        by_output = torch.mul(curvature, sample_weight, out=curvature.new_empty(curvature.shape))
        cumulative = by_output.div_(self._thresholds).clamp_max_(1).flatten().cumsum(0)
        spacing = (cumulative[-1] / draws).clamp_min(1)
        marks = (torch.arange(draws, device=device) + self._random.uniform(1, dtype=curvature.dtype)) * spacing
        entries = torch.searchsorted(cumulative, marks).clamp_max_(len(cumulative) - 1)
        outputs, places = entries // count, entries % count
        weights = torch.maximum(curvature[outputs, places] * sample_weight[places], self._thresholds[outputs, 0])
        self._rows.append(places + rows.start if isinstance(rows, slice) else rows[places])
        self._outputs.append(outputs)
        self._weights.append(weights * spacing * (marks <= cumulative[-1]))

    def total(self, group: Group, scale: Tensor | None) -> Curvature:
        """`scale` multiplies the columns of the rows that were observed."""
        sums = group.all_reduce(self._sums)
        masses = sums[:, -1].clamp_min(1e-20)
        centres = sums[:, :-1] / masses[:, None] * (1 if scale is None else scale)
        # A draw without weight gets an output beyond the last, where leaving it out would make a device wait.
        rows, weights = self._rows.values, self._weights.values
        outputs = self._outputs.values.masked_fill(weights == 0, len(masses))
        bias_hessian = self._bias_hessian.total(group, masses.dtype)
        return Curvature(masses, centres, bias_hessian, rows, outputs, weights, self._is_softmax)
