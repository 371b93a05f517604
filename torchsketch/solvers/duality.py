"""Dual points, and the part of the duality gap that needs no pass over A.

For weights W, bias b and a dual point z whose weighted rows sum to zero (if there is a bias),

    F(W, b) − D(z) = Σᵢ wᵢ [loss(uᵢ) + loss*(zᵢ) − zᵢ·uᵢ] + ‖l2·W + Aᵀ(wz)‖² / (2·l2).

No term is negative, so nothing cancels. The sum over rows is the Fenchel–Young gap.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.ops.group import Group
from torchsketch.ops.linalg import cholesky, cholesky_solve
from torchsketch.ops.products import add_lower_gram
from torchsketch.ops.softmax import logits_as, softmax
from torchsketch.ops.transfers import send_like
from torchsketch.solvers.objective import Objective, Point
from torchsketch.solvers.stopping import Stagnation
from torchsketch.spaces.subspace import GradientPass

_STEPPED_OUTPUTS = range(17, 1025)  # with fewer the bias's step gains little, and with more it costs over a pass
_DAMPING, _REACH = 1e-3, 0.5  # that step's damping, as a share of the mean curvature, and its largest entry


# The Hessian in the bias, and the Newton step by which both certificates make a dual point nearly sum to zero.


@dataclass(frozen=True)
class BiasHessian:
    """∂²f/∂b². Under a softmax it is the Laplacian of a graph on the classes, whose edges are Σᵢ wᵢ·pᵢⱼ·pᵢₗ."""

    diagonal: Tensor  # (k,)
    edges: Tensor | None  # (k, k), with a zero diagonal; None for a sum over outputs, or where they are too many

    @classmethod
    def of_softmax(cls, products: Tensor) -> "BiasHessian":
        """Only the lower triangle of `products`, which are Σᵢ wᵢ·pᵢ·pᵢᵀ, is read."""
        edges = products.tril(-1) + products.tril(-1).T
        return cls(edges.sum(1), edges)

    def laplacian(self) -> Tensor:
        assert self.edges is not None
        return self.diagonal.diag() - self.edges

    def newton_step(self, gradient: Tensor, longest: float, damping: Tensor | float = 0.0) -> Tensor:
        """Return the step (k,) that takes the bias's `gradient` to zero, with its entries clipped at `longest`."""
        ridge = 1e-6 * self.diagonal + damping + torch.finfo(torch.float32).tiny ** 0.5  # a Laplacian is singular
        if self.edges is None:
            return (-gradient / (self.diagonal + ridge)).clamp_(-longest, longest)
        factor = cholesky(self.laplacian() + ridge.diag())
        return cholesky_solve(factor, -gradient[None].to(factor.dtype))[0].clamp_(-longest, longest)


@dataclass(frozen=True)
class Bound:
    """The objective F at some weights, and an upper bound on F − F*."""

    value: float
    absolute_gap: float
    rounding: float = 0.0  # the part of `absolute_gap` that is a margin for rounding

    @property
    def gap(self) -> float:
        if not math.isfinite(self.value + self.absolute_gap):
            return math.inf
        return self.absolute_gap / abs(self.value) if self.value else math.inf if self.absolute_gap else 0.0

    def at(self, value: float) -> "Bound":
        """Return the bound for other weights, where F is `value`, from the same lower bound on the optimum."""
        return Bound(value, max(value - self.value + self.absolute_gap, self.rounding), self.rounding)

    def has_stalled(self, stagnation: Stagnation, tol: float) -> bool:
        """Show this round's bound to `stagnation`, and return whether further rounds are of no use."""
        return stagnation.reached(self.value, self.absolute_gap) or self.is_rounding(tol)

    def is_rounding(self, tol: float) -> bool:
        """Return whether it is mostly the margin for rounding that keeps the gap above `tol`."""
        return self.absolute_gap < 2 * self.rounding and self.rounding > tol * abs(self.value)


def logit_rounding(squared_gradients: Tensor, errors: Tensor, smoothness: float | None) -> Tensor:
    """Return about how far F moves if each output's logits are off by `errors` (k,), given Σᵢ (wᵢzᵢ)² for each.

    The errors are independent from row to row, so their first-order effect adds in squares.
    """
    second_order = errors.sum() / 4 if smoothness is None else smoothness / 2 * errors.square().sum()
    return (squared_gradients @ errors.square()).sqrt() + second_order


def _precise_chunks(objective: Objective) -> Iterator[tuple[slice, Tensor, Tensor]]:
    targets = objective.targets if objective.precise_targets is None else objective.precise_targets
    for rows, _, _ in objective.parts:
        part = targets[..., rows]
        wide = part.to(objective.accumulation_dtype) if part.is_floating_point() else part
        yield rows, wide, objective.precise_sample_weight[rows]


def _total(parts: list[Tensor], group: Group) -> Tensor:
    """Return the sum over the chunks and the ranks."""
    return group.all_reduce((parts[0] if len(parts) == 1 else torch.stack(parts).sum(0))[None])[0]


@dataclass(frozen=True)
class DualPoint:
    """`weighted` (k, n) is wz in the working type; `conjugate` is Σᵢ wᵢ loss*(zᵢ)."""

    weighted: Tensor
    conjugate: Tensor
    evaluated: tuple[Tensor, Tensor, Tensor] | None = None  # some logits, the same in float64, and the losses there


def _bias_step(objective: Objective, logits: Tensor) -> Tensor:
    """Return a damped Newton step (k, 1) for the bias, after which the dual point nearly sums to zero.

    Balancing a softmax's dual point without it would move probability to unlikely classes. That costs a Fenchel–Young
    gap of first order in the imbalance, where the step's is of second order.
    """
    products, gradient = logits.new_zeros(objective.outputs, objective.outputs), logits.new_zeros(objective.outputs)
    for rows, targets, sample_weight in objective.parts:
        add_lower_gram(products, softmax(logits[:, rows]).mul_(sample_weight.sqrt()))
        gradient += objective.loss.evaluate(logits[:, rows], targets, sample_weight)[1] @ sample_weight
    hessian = BiasHessian.of_softmax(objective.group.all_reduce(products))
    step = hessian.newton_step(objective.group.all_reduce(gradient), _REACH, _DAMPING * hessian.diagonal.mean())
    return objective.group.broadcast(step)[:, None]


def dual_point(objective: Objective, point: Point) -> DualPoint:
    """Return the gradient at the point's logits (or its subgradient), moved to a feasible dual point."""
    loss, sum_dtype, group = objective.loss, objective.accumulation_dtype, objective.group

    stepped = objective.bias and loss.shift_invariant and objective.outputs in _STEPPED_OUTPUTS
    step = _bias_step(objective, point.logits).to(sum_dtype) if stepped else None

    def raw(rows: slice, targets: Tensor, sample_weight: Tensor) -> Tensor:
        if point.dual is None:
            logits = point.logits[:, rows]
            return loss.evaluate(logits.to(sum_dtype) if step is None else logits + step, targets, sample_weight)[1]
        return loss.project(point.dual[:, rows].to(sum_dtype), targets, sample_weight)[0]

    # With one chunk, both sweeps share it, and the certificate may too.
    chunks, evaluated = list(_precise_chunks(objective)) if len(objective.parts) == 1 else None, None
    if chunks and point.dual is None and step is None:
        values, gradient = loss.evaluate(wide := logits_as(point.logits, sum_dtype), *chunks[0][1:])
        kept, evaluated = [gradient], (point.logits, wide, values)
    else:
        kept = [raw(*chunk) for chunk in chunks or ()]
    if objective.bias:
        parts = [
            loss.imbalance(kept[0] if kept else raw(rows, targets, sample_weight), targets, sample_weight)
            for rows, targets, sample_weight in chunks or _precise_chunks(objective)
        ]
        sums = _total(parts, group)
    weighted, conjugates = objective.new_logits(), []
    for rows, targets, sample_weight in chunks or _precise_chunks(objective):
        dual = kept[0] if kept else raw(rows, targets, sample_weight)
        if objective.bias:
            dual = loss.balance(dual, targets, sums)
        conjugates.append(loss.conjugate(dual, targets) @ sample_weight)
        torch.mul(dual, sample_weight, out=weighted[:, rows])
    return DualPoint(weighted, _total(conjugates, group), evaluated)


def weigh_dual(objective: Objective, dual: Tensor) -> DualPoint:
    """Return the dual point of `dual` (k, n), which must be feasible already. It is overwritten."""
    conjugates = [
        objective.loss.conjugate(dual[:, rows].to(objective.accumulation_dtype), targets) @ sample_weight
        for rows, targets, sample_weight in _precise_chunks(objective)
    ]
    return DualPoint(dual.mul_(objective.sample_weight), _total(conjugates, objective.group))


def loss_and_pairing(
    objective: Objective, logits: Tensor, dual: DualPoint | None, bias: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return f at `logits` (k, n) plus `bias` (k,), and their inner product with any weighted `dual`."""
    values, pairings = [], []
    for rows, targets, sample_weight in _precise_chunks(objective):
        if dual is not None and dual.evaluated is not None and dual.evaluated[0] is logits and bias is None:
            at, losses = dual.evaluated[1:]
        else:
            at = logits_as(logits[:, rows], objective.accumulation_dtype)
            at = at if bias is None else at + bias[:, None]
            losses = objective.loss.evaluate(at, targets, sample_weight)[0]
        values.append(losses @ sample_weight)
        if dual is not None:
            pairings.append((at * dual.weighted[:, rows]).sum())
    return _total(values, objective.group), values[0] if dual is None else _total(pairings, objective.group)


def fenchel_gap(loss: float, pairing: float, conjugate: float) -> float:
    return max(loss - pairing + conjugate, 0.0)


# The duality gap of some weights, with a margin for rounding, and the estimate that carries it.


def squared_row_gradients(objective: Objective, logits: Tensor) -> Tensor:
    """Return the squared norm (n,) of the loss's gradient in each row's logits."""
    parts = (objective.loss.evaluate(logits[:, rows], *rest)[1] for rows, *rest in objective.parts)
    return torch.cat([gradient.square().sum(0) for gradient in parts])


@dataclass(frozen=True)
class Estimate:
    """The `weights` (k, d) and `bias` (k,) that a route returns. `warning` is the text of a `ConvergenceWarning`."""

    weights: Tensor
    bias: Tensor
    bound: Bound  # of these weights if `certified`, else of x̂⁽⁰⁾
    certified: bool = True
    warning: str | None = None
    logits: Tensor | None = None  # of the training rows, where a pass has given them
    row_gradients: Tensor | None = None  # `squared_row_gradients`, from a route that keeps no logits


def certify(
    objective: Objective, logits: Tensor, bias: Tensor | None, dual: DualPoint, gradient_pass: GradientPass
) -> Bound:
    """Return F and the duality gap, with a margin for rounding."""
    group, sizes = objective.group, torch.linalg.vector_norm(dual.weighted, dim=1)
    norms = gradient_pass.weight_norms, gradient_pass.gradient_norms, gradient_pass.logit_errors
    found = group.fetch(
        *loss_and_pairing(objective, logits, dual, bias), dual.conjugate, *norms, group.all_reduce(sizes.square_())
    )
    loss, pairing, conjugate = map(float, found[:3])
    weight_norms, gradient_norms, errors, squared_gradients = (part.double() for part in found[3:])
    value = loss + float((_l2(objective) / 2 * weight_norms).sum())
    margin = float(logit_rounding(squared_gradients, errors, objective.loss.smoothness))
    margin += 2 * torch.finfo(logits.dtype).eps * abs(value)
    gap = fenchel_gap(loss, pairing, conjugate) + float((gradient_norms / (2 * _l2(objective))).sum())
    return Bound(value, gap + margin, margin)


def revalue(objective: Objective, bound: Bound, logits: Tensor, bias: Tensor, norms: Tensor) -> Bound:
    """Return the bound for other weights, with these `logits` and `norms`, from the same lower bound on F*."""
    loss, norms = objective.group.fetch(loss_and_pairing(objective, logits, None, bias)[0], norms)
    return bound.at(float(loss + (_l2(objective) / 2 * norms).sum()))


def l2_column(objective: Objective) -> Tensor:
    if objective.l2_by_output is not None:
        return send_like(objective.l2_by_output, objective.sample_weight)[:, None]
    return objective.sample_weight.new_full((objective.outputs, 1), objective.l2)


def _l2(objective: Objective) -> Tensor | float:
    return objective.l2 if objective.l2_by_output is None else objective.l2_by_output
