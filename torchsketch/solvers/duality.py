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

from torchsketch.backend.products import add_lower_gram
from torchsketch.losses.softmax import softmax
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
    for rows, _, sample_weight in objective.parts:
        part, wide = targets[..., rows], objective.accumulation_dtype
        yield rows, part.to(wide) if part.is_floating_point() else part, sample_weight.to(wide)


@dataclass(frozen=True)
class DualPoint:
    """`weighted` (k, n) is wz in the working type; `conjugate` is Σᵢ wᵢ loss*(zᵢ)."""

    weighted: Tensor
    conjugate: Tensor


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

    chunks = list(_precise_chunks(objective)) if len(objective.parts) == 1 else None
    kept = [raw(*chunk) for chunk in chunks or ()]  # with one chunk, both sweeps share it
    if objective.bias:
        parts = [
            loss.imbalance(kept[0] if kept else raw(rows, targets, sample_weight), targets, sample_weight)
            for rows, targets, sample_weight in chunks or _precise_chunks(objective)
        ]
        sums = group.all_reduce(torch.stack(parts).sum(0))
    weighted = objective.new_logits()
    conjugate = torch.zeros(1, dtype=sum_dtype, device=point.logits.device)
    for rows, targets, sample_weight in chunks or _precise_chunks(objective):
        dual = kept[0] if kept else raw(rows, targets, sample_weight)
        if objective.bias:
            dual = loss.balance(dual, targets, sums)
        conjugate += loss.conjugate(dual, targets) @ sample_weight
        weighted[:, rows] = dual * sample_weight
    return DualPoint(weighted, group.all_reduce(conjugate)[0])


def weigh_dual(objective: Objective, dual: Tensor) -> DualPoint:
    """Return the dual point of `dual` (k, n), which must be feasible already. It is overwritten."""
    conjugate = torch.zeros(1, dtype=objective.accumulation_dtype, device=dual.device)
    for rows, targets, sample_weight in _precise_chunks(objective):
        conjugate += objective.loss.conjugate(dual[:, rows].to(objective.accumulation_dtype), targets) @ sample_weight
    return DualPoint(dual.mul_(objective.sample_weight), objective.group.all_reduce(conjugate)[0])


def loss_and_fenchel_gap(
    objective: Objective, logits: Tensor, dual: DualPoint | None, bias: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return f and the Fenchel–Young gap at `logits` (k, n) plus `bias` (k,).

    Without a `dual`, only f is meaningful.
    """
    totals = torch.zeros(2, dtype=objective.accumulation_dtype, device=logits.device)
    for rows, targets, sample_weight in _precise_chunks(objective):
        at = logits[:, rows].to(objective.accumulation_dtype)
        at = at if bias is None else at + bias[:, None]
        value = objective.loss.evaluate(at, targets, sample_weight)[0] @ sample_weight
        totals += torch.stack([value, value if dual is None else value - (at * dual.weighted[:, rows]).sum()])
    totals = objective.group.all_reduce(totals)
    value, rest = totals[0], totals[1]
    return value, (rest if dual is None else rest + dual.conjugate).clamp_min(0)
