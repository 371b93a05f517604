"""The duality gap from one fused pass, with no logits kept.

The dual point is the loss's gradient z in the logits, for which the gap is ‖∇F‖²/(2·l2). With a bias, though, a dual
point must sum to zero over the rows, and z sums to the bias's gradient. A nearby point z′ that does sum to zero is
never formed. Sums over the rows bound the two things that it changes: the Fenchel–Young gap of each row, and Aᵀz.
Both bounds vanish with the bias's gradient, which the solver makes small before it asks for a certificate.
"""

import math

import torch
from torch import Tensor

from torchsketch.backend.precision import accumulation_dtype
from torchsketch.solvers.duality import Bound
from torchsketch.solvers.fused.curvature import BiasHessian, BiasHessianSums
from torchsketch.solvers.fused.passes import FusedLoss, Tile
from torchsketch.solvers.fused.projection import Projection


class Certificate:
    """Gathers sums during a pass, and then gives its `bound`. Below, the rows of A are centred."""

    def __init__(self, data: FusedLoss, projection: Projection, like: Tensor) -> None:
        """`like` has the parameters' shape and type."""
        self._data, self._projection = data, projection
        self._sum_dtype = accumulation_dtype(like.device)
        self._bias_hessian = BiasHessianSums(data.loss, like)
        self._sums = like.new_zeros(5, data.outputs, dtype=self._sum_dtype)
        self._logit_range = like.new_zeros(())
        self.row_gradients = torch.zeros_like(data.sample_weight)
        self.bias_hessian: BiasHessian | None = None

    def __call__(self, tile: Tile) -> None:
        sample_weight, squares = tile.sample_weight, tile.gradient.abs()
        self._sums[0] += squares @ sample_weight
        self._sums[1] += squares.clamp_min_(1e-13).square_() @ sample_weight.square()
        self.row_gradients[tile.rows] = squares.sum(0)
        if not self._data.bias:
            return
        self._bias_hessian(tile)
        if tile.loss.shift_invariant:
            movable = tile.curvature
            self._logit_range = torch.maximum(self._logit_range, tile.logits.max() - tile.logits.min())
        else:
            movable = tile.loss.distances_to_bounds(tile.gradient, tile.targets)[0]
            self._sums[3] += movable @ sample_weight
            self._sums[4] += (movable * (movable / tile.curvature.clamp_min(1e-30))) @ sample_weight
        self._sums[2] += movable @ (sample_weight * self._projection.squared_norms[tile.rows])

    def _balance_softmax(self, imbalance: Tensor, spreads: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Bound the Fenchel–Young gap of z′, and its change to Aᵀz: for each class, and a rest in Frobenius norm.

        Each row's probabilities p become p·(1 + δ − p·δ), for a Newton step δ on the bias. Their Kullback–Leibler
        divergence from p is at most their χ² divergence, whose mean is δᵀHδ, and Cauchy–Schwarz bounds the change to
        Aᵀz. The step is clipped and damped, so a little probability may be left to move from class to class. A unit of
        that costs at most the largest −log p, plus 2.
        """
        hessian, group = self.bias_hessian, self._data.rows.group
        assert hessian is not None and hessian.edges is not None
        step = hessian.newton_step(imbalance, 0.25)
        differences = step[:, None] - step
        flows = hessian.edges * differences
        energies, left = (flows * differences).sum(1), (imbalance + flows.sum(1)).abs().sum() / 2
        norms = self._projection.squared_norms
        largest = torch.stack([self._logit_range, norms.max().sqrt() if len(norms) else norms.new_zeros(())])
        largest = group.all_reduce(largest.to(self._sum_dtype))  # the sum over ranks bounds their largest
        divergence = energies.sum() / 2 + left * (largest[0] + math.log(len(step)) + 2)
        return divergence, (spreads * energies).sqrt(), left * math.sqrt(2) * largest[1]

    def _balance_each_output(self, imbalance: Tensor, sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same for a sum over outputs. Each entry of z moves by a share of its distance to the domain's bounds."""
        spreads, distances, costs = sums[2], sums[3], sums[4]
        shares = imbalance.abs() / distances.clamp_min(1e-30)
        feasible = shares <= 1 + 1e-5  # exactly 1 for a label that never occurs, but for the sums' rounding
        divergence = torch.where(feasible, shares.square() * costs, torch.inf).sum()
        return divergence, shares * (distances * spreads).sqrt(), divergence.new_zeros(())

    def bound(self, parameters: Tensor, value: float, gradient: Tensor, l2: float) -> Bound:
        """Return the gap, given F and ∇F from the pass.

        The margins for rounding are those of `Space.norms_and_errors` and `certify`.
        """
        data, group, row_norm = self._data, self._data.rows.group, self._data.design.row_norm
        sums, eps = group.all_reduce(self._sums), torch.finfo(parameters.dtype).eps
        coef, gradient = parameters[:, :-1].to(self._sum_dtype), gradient.to(self._sum_dtype)
        imbalance = gradient[:, -1]
        centred = gradient[:, :-1] - imbalance[:, None] * self._projection.axes.mean
        norms, divergence, rest = centred.norm(dim=1), coef.new_zeros(()), coef.new_zeros(())
        if data.bias:
            self.bias_hessian = self._bias_hessian.total(group, self._sum_dtype)
            if data.loss.shift_invariant:
                divergence, changes, rest = self._balance_softmax(imbalance, sums[2])
            else:
                divergence, changes, rest = self._balance_each_output(imbalance, sums)
            norms = norms + changes
        pads = 2 * eps * row_norm * sums[0]
        errors = eps * (row_norm * coef.norm(dim=1) + parameters[:, -1].abs())
        gap, margin = group.read(
            divergence + ((norms + pads).norm() + rest).square() / (2 * l2),
            (sums[1] @ errors.square()).sqrt() + data.loss.smoothness / 2 * errors.square().sum(),
        )
        margin += 2 * eps * abs(value)
        return Bound(value, min(gap, abs(value)) + margin, margin)  # none of these losses is ever negative
