"""Dual points, and the part of the duality gap that needs no pass over A.

For weights W, bias b and a dual point z whose weighted rows sum to zero (if there is a bias),

    F(W, b) − D(z) = Σᵢ wᵢ [loss(uᵢ) + loss*(zᵢ) − zᵢ·uᵢ] + ‖l2·W + Aᵀ(wz)‖² / (2·l2).

No term is negative, so nothing cancels. The sum is called the slack here.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from torchsketch.backend.linalg import cholesky, cholesky_solve
from torchsketch.solvers.objective import Objective, Point

_STEPPED_OUTPUTS = range(17, 1025)  # with fewer the bias's step gains little, and with more it costs over a pass
_DAMPING, _REACH = 1e-3, 0.5  # of that step: a share of the mean curvature, and its largest entry


@dataclass(frozen=True)
class Bound:
    """F at some weights, and how far above the optimum it can be at most."""

    value: float
    excess: float
    rounding: float = 0.0  # the part of `excess` that allows for it

    @property
    def gap(self) -> float:
        if not math.isfinite(self.value + self.excess):
            return math.inf
        return self.excess / abs(self.value) if self.value else math.inf if self.excess else 0.0

    def at(self, value: float) -> "Bound":
        """Return the bound for other weights, where F is `value`, from the same lower bound on the optimum."""
        return Bound(value, max(value - self.value + self.excess, self.rounding), self.rounding)

    def is_rounding(self, tol: float) -> bool:
        """Is it mostly the margin for rounding that keeps the gap above `tol`?"""
        return self.excess < 2 * self.rounding and self.rounding > tol * abs(self.value)


def _wide_chunks(objective: Objective) -> Iterator[tuple[slice, Tensor, Tensor]]:
    targets = objective.targets if objective.precise_targets is None else objective.precise_targets
    for rows in objective.chunks():
        part = targets[..., rows]
        yield (
            rows,
            part.to(objective.wide) if part.is_floating_point() else part,
            objective.weights[rows].to(objective.wide),
        )


@dataclass(frozen=True)
class DualPoint:
    """`weighted` (k, n) is wz in the working type; `conjugate` is Σᵢ wᵢ loss*(zᵢ)."""

    weighted: Tensor
    conjugate: Tensor


def _bias_step(objective: Objective, logits: Tensor) -> Tensor:
    """Return a Newton step (k, 1) for the bias. The gradient after it is all but balanced.

    Balancing a softmax outright moves probability to unlikely classes, for a slack of first order in the imbalance.
    """
    parts = (
        objective.loss.bias_system(logits[:, rows], objective.targets[..., rows], objective.weights[rows])
        for rows in objective.chunks()
    )
    system = objective.group.sum(reduce(Tensor.add_, parts))
    hessian, gradient = system[:-1], system[-1:]
    hessian.diagonal().abs_().add_(_DAMPING * hessian.diagonal().mean() + torch.finfo(logits.dtype).eps ** 2)
    return objective.group.share(cholesky_solve(cholesky(hessian), -gradient)).clamp_(-_REACH, _REACH).T


def dual_point(objective: Objective, point: Point) -> DualPoint:
    """Return the gradient at the point's logits (or its subgradient), made feasible in the widest type."""
    loss, wide, group = objective.loss, objective.wide, objective.group

    stepped = objective.bias and loss.shift_invariant and objective.outputs in _STEPPED_OUTPUTS
    step = _bias_step(objective, point.logits).to(wide) if stepped else None

    def raw(rows: slice, targets: Tensor, weights: Tensor) -> Tensor:
        if point.dual is None:
            logits = point.logits[:, rows]
            return loss.evaluate(logits.to(wide) if step is None else logits + step, targets, weights)[1]
        return loss.project(point.dual[:, rows].to(wide), targets, weights)[0]

    chunks = list(_wide_chunks(objective)) if len(objective.chunks()) == 1 else None
    kept = [raw(*chunk) for chunk in chunks or ()]  # with one chunk, both sweeps share it
    if objective.bias:
        parts = [
            loss.imbalance(kept[0] if kept else raw(rows, targets, weights), targets, weights)
            for rows, targets, weights in chunks or _wide_chunks(objective)
        ]
        sums = group.sum(torch.stack(parts).sum(0))
    weighted, conjugate = objective.new_logits(), torch.zeros(1, dtype=wide, device=point.logits.device)
    for rows, targets, weights in chunks or _wide_chunks(objective):
        dual = kept[0] if kept else raw(rows, targets, weights)
        if objective.bias:
            dual = loss.balance(dual, targets, sums)
        conjugate += loss.conjugate(dual, targets) @ weights
        weighted[:, rows] = dual * weights
    return DualPoint(weighted, group.sum(conjugate)[0])


def weigh_dual(objective: Objective, dual: Tensor) -> DualPoint:
    """Return the dual point of `dual` (k, n), which must be feasible already. It is overwritten."""
    conjugate = torch.zeros(1, dtype=objective.wide, device=dual.device)
    for rows, targets, weights in _wide_chunks(objective):
        conjugate += objective.loss.conjugate(dual[:, rows].to(objective.wide), targets) @ weights
    return DualPoint(dual.mul_(objective.weights), objective.group.sum(conjugate)[0])


def loss_and_slack(
    objective: Objective, logits: Tensor, dual: DualPoint | None, bias: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return f and the slack at `logits` + `bias`. No `dual` stands for zero, to get f alone."""
    totals = torch.zeros(2, dtype=objective.wide, device=logits.device)
    for rows, targets, weights in _wide_chunks(objective):
        at = logits[:, rows].to(objective.wide)
        at = at if bias is None else at + bias[:, None]
        value = objective.loss.evaluate(at, targets, weights)[0] @ weights
        totals += torch.stack([value, value if dual is None else value - (at * dual.weighted[:, rows]).sum()])
    totals = objective.group.sum(totals)
    value, rest = totals[0], totals[1]
    return value, (rest if dual is None else rest + dual.conjugate).clamp_min(0)
