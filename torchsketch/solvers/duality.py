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

from torchsketch.backend.group import Group
from torchsketch.backend.products import add_lower_gram
from torchsketch.backend.softmax import logits_as, softmax
from torchsketch.solvers.bias import BiasHessian
from torchsketch.solvers.objective import Objective, Point
from torchsketch.solvers.stopping import Stagnation

_STEPPED_OUTPUTS = range(17, 1025)  # with fewer the bias's step gains little, and with more it costs over a pass
_DAMPING, _REACH = 1e-3, 0.5  # that step's damping, as a share of the mean curvature, and its largest entry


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
