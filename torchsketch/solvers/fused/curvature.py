"""What a pass gathers about the Hessian: its block for the bias, and a sample of rows for each output."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.backend.buffer import GrowingBuffer
from torchsketch.backend.group import Group
from torchsketch.backend.products import add_lower_gram
from torchsketch.backend.random import Random
from torchsketch.losses.base import Loss
from torchsketch.solvers.bias import BiasHessian
from torchsketch.solvers.fused.passes import Tile, weighted_sums

# A class that is hardly ever predicted seems flat, and Newton's step for it overshoots. This share of the squared
# gradient is added to the curvature, which gives the rows that are badly wrong a say.
_DAMPING = 0.1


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
