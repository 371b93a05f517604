"""The duality gap from one fused pass, with no logits kept.

The dual point is the loss's gradient z in the logits, for which the gap is ‖∇F‖²/(2·l2). With a bias, though, a dual
point must sum to zero over the rows, and z sums to the bias's gradient. A nearby point z′ that does sum to zero is
never formed. Sums over the rows bound the two things that it changes: the Fenchel–Young gap of each row, and Aᵀz.
Both bounds vanish with the bias's gradient, which the solver makes small before it asks for a certificate.
"""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchsketch.ops.precision import accumulation_dtype
from torchsketch.solvers.conjugate_gradients import ConjugateGradients
from torchsketch.solvers.duality import BiasHessian, Bound, logit_rounding
from torchsketch.solvers.fused_passes import BiasHessianSums, FusedLoss, Tile
from torchsketch.solvers.fused_preconditioner import Projection

_MOST_PRODUCTS = 8  # passes that one certificate may spend on products with the bias's Hessian
_LONGEST = 0.25  # entry of a step on the bias, which keeps every probability positive


def _edge_products(data: FusedLoss, parameters: Tensor, vectors: Tensor) -> Tensor:
    """Return `vectors` (c, k) times Σᵢ wᵢ·pᵢ·pᵢᵀ, from a pass that forms no k × k array."""
    total, narrow = torch.zeros_like(vectors), vectors.to(parameters.dtype)

    def observe(tile: Tile) -> None:
        rooted = tile.rooted_probabilities()
        total.add_((narrow @ rooted) @ rooted.T)

    data.evaluate(parameters, [observe], gradient=False)
    return data.rows.group.all_reduce(total)


class Certificate:
    """Gathers sums during a pass at `parameters`, and then gives its `bound`. Below, the rows of A are centred."""

    def __init__(self, data: FusedLoss, projection: Projection, parameters: Tensor) -> None:
        self._data, self._projection, self._parameters = data, projection, parameters
        self._sum_dtype = accumulation_dtype(parameters.device)
        self._bias_hessian = BiasHessianSums(data.loss, data.rows.n_columns, parameters)
        self._sums = parameters.new_zeros(5, data.outputs, dtype=self._sum_dtype)
        self._largest_logit = parameters.new_zeros(())
        self.row_gradients = torch.zeros_like(data.sample_weight)
        self.bias_hessian: BiasHessian | None = None

    def __call__(self, tile: Tile) -> None:
        sample_weight, squares = tile.sample_weight, tile.gradient_sizes.square()
        by_norm = sample_weight * self._projection.squared_norms[tile.rows]
        # With labels, the gradient's size bounds the curvature, so one product gives both sums.
        sizes = tile.gradient_sizes @ torch.stack([sample_weight, by_norm], 1)
        self._sums[0] += sizes[:, 0]
        self._sums[1] += squares @ sample_weight.square()
        self.row_gradients[tile.rows] = squares.sum(0)
        if not self._data.bias:
            return
        self._bias_hessian(tile)
        if tile.loss.shift_invariant:
            self._largest_logit = torch.maximum(self._largest_logit, torch.stack(tile.logits.aminmax()).abs().max())
            self._sums[2] += sizes[:, 1] if tile.has_labels else tile.curvature @ by_norm
            return
        movable = tile.loss.distances_to_bounds(tile.gradient, tile.targets)[0]  # type: ignore[attr-defined]
        self._sums[2] += movable @ by_norm
        self._sums[3] += movable @ sample_weight
        self._sums[4] += (movable * (movable / tile.curvature.clamp_min(1e-30))) @ sample_weight

    def _bias_steps(self, imbalance: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For ever better Newton steps δ on the bias, yield Σₗ edgeⱼₗ·(δⱼ − δₗ)² and the imbalance that δ leaves.

        Without the edges, the steps are those of conjugate gradients. Each takes a pass, whose sums cancel, so both
        results get a margin for that.
        """
        hessian = self.bias_hessian
        assert hessian is not None
        if hessian.edges is not None:
            differences = (step := hessian.newton_step(imbalance, _LONGEST))[:, None] - step
            flows = hessian.edges * differences
            yield (flows * differences).sum(1), (imbalance + flows.sum(1)).abs()
            return
        yield torch.zeros_like(imbalance), imbalance.abs()
        iteration = ConjugateGradients(
            torch.zeros_like(imbalance)[None],
            -imbalance[None],
            lambda residual: hessian.newton_step(-residual, math.inf),
        )
        for _ in range(_MOST_PRODUCTS):
            step = (iteration.solution + iteration.direction)[0].clamp(-_LONGEST, _LONGEST)
            vectors = torch.cat([torch.stack([torch.ones_like(step), step, step.square()]), iteration.direction])
            totals, firsts, seconds, along = _edge_products(self._data, self._parameters, vectors)
            margin = 4 * torch.finfo(self._parameters.dtype).eps * totals * step.abs()
            energies = (step.square() * totals - 2 * step * firsts + seconds).clamp_min(0) + margin * step.abs()
            yield energies, (imbalance + step * totals - firsts).abs() + margin
            iteration.step(iteration.direction * totals - along)

    def _balance_softmax(self, imbalance: Tensor, spreads: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Bound the Fenchel–Young gap of z′, and its change to Aᵀz: for each class, and a rest in Frobenius norm.

        Each row's probabilities p become p·(1 + δ − p·δ), for a Newton step δ on the bias. Their Kullback–Leibler
        divergence from p is at most their χ² divergence, whose mean is δᵀHδ, and Cauchy–Schwarz bounds the change to
        Aᵀz. The step is inexact, so a little probability may be left to move from class to class. A unit of that costs
        at most the largest −log p, plus 2.
        """
        norms = self._projection.squared_norms
        largest = torch.stack([2 * self._largest_logit, norms.max().sqrt() if len(norms) else norms.new_zeros(())])
        largest = self._data.rows.group.all_reduce(largest.to(self._sum_dtype))  # the ranks' sum bounds their largest
        for energies, imbalances in self._bias_steps(imbalance):
            left = imbalances.sum() / 2
            divergence = energies.sum() / 2 + left * (largest[0] + math.log(len(imbalance)) + 2)
            yield divergence, (spreads * energies).sqrt(), left * math.sqrt(2) * largest[1]

    def _balance_each_output(self, imbalance: Tensor, sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same for a sum over outputs. Each entry of z moves by a share of its distance to the domain's bounds."""
        spreads, distances, costs = sums[2], sums[3], sums[4]
        shares = imbalance.abs() / distances.clamp_min(1e-30)
        feasible = shares <= 1 + 1e-5  # exactly 1 for a label that never occurs, but for the sums' rounding
        divergence = torch.where(feasible, shares.square() * costs, torch.inf).sum()
        return divergence, shares * (distances * spreads).sqrt(), divergence.new_zeros(())

    def bound(self, value: float, gradient: Tensor, l2: float, tol: float) -> Bound:
        """Return the gap, given F and ∇F from the pass. Further passes are taken only if they may bring it to `tol`.

        The margins for rounding are those of `Space.norms_and_errors` and `certify`.
        """
        data, group, row_norm = self._data, self._data.rows.group, self._data.design.row_norm
        sums, eps = group.all_reduce(self._sums), torch.finfo(self._parameters.dtype).eps
        parameters, gradient = self._parameters.to(self._sum_dtype), gradient.to(self._sum_dtype)
        imbalance, nothing = gradient[:, -1], gradient.new_zeros(())
        centred = gradient[:, :-1] - imbalance[:, None] * self._projection.axes.mean
        norms = centred.norm(dim=1) + 2 * eps * row_norm * sums[0]
        errors = eps * (row_norm * parameters[:, :-1].norm(dim=1) + parameters[:, -1].abs())
        margin = group.read(logit_rounding(sums[1], errors, data.loss.smoothness))[0] + 2 * eps * abs(value)
        balances: Iterable[tuple[Tensor, Tensor, Tensor]] = [(nothing, nothing, nothing)]
        if data.bias:
            self.bias_hessian = self._bias_hessian.total(group, self._sum_dtype)
            if data.loss.shift_invariant:
                balances = self._balance_softmax(imbalance, sums[2])
            else:
                balances = [self._balance_each_output(imbalance, sums)]
        gap, allowed = abs(value), tol * abs(value) - margin  # none of these losses is ever negative
        for divergence, changes, rest in balances:
            norm = (norms + changes).norm()
            whole, lasting = group.read(divergence + (norm + rest).square() / (2 * l2), norm.square() / (2 * l2))
            gap = min(gap, whole)  # which passes over a NaN
            if gap <= allowed or lasting > allowed:  # a better step would not lower the lasting part
                break
        return Bound(value, gap + margin, margin)
