"""A primal-dual interior-point method (Mehrotra's predictor and corrector), for losses made of lines and parabolas.

It takes about twenty steps however sharp the loss and however weak l2, where Newton's method finds the rows that
bend a few at a time. But each step forms a whole Hessian in float64, and no start is of any help.
"""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.backend.linalg import cholesky, cholesky_solve, gram, orthonormalise
from torchsketch.backend.matrix import Matrix
from torchsketch.backend.random import Random
from torchsketch.solvers.objective import Objective, Point, Solution, Solver
from torchsketch.solvers.stopping import Goal

_STEPS = 60
_TO_THE_BOUNDARY = 0.995
_SHARE = 0.01  # of the goal that is aimed at, as the last digits cost a step or two


@dataclass(frozen=True)
class _Program:
    """min over θ, max over v within `ends`, of Σ weights·(v·(rows θ − targets) − bend·v²/2) + θ·(ridge·θ/2 + cost)."""

    rows: Tensor
    targets: Tensor
    weights: Tensor
    ends: Tensor  # (2, n): lower and upper, which may be infinite
    bend: float
    ridge: Tensor
    cost: Tensor

    def with_a_budget(self) -> "_Program":
        """Add Σ weights·|v| ≤ 1. Each v splits into two positive parts, and one more row takes what is not spent."""
        rows = F.pad(F.pad(torch.cat([self.rows, -self.rows]), (0, 0, 0, 1)), (0, 1), value=-1.0)
        upper = F.pad(self.ends[1].repeat(2), (0, 1), value=math.inf)
        targets, weights = (
            F.pad(torch.cat([self.targets, -self.targets]), (0, 1)),
            F.pad(self.weights.repeat(2), (0, 1), value=0.1),
        )
        ends = torch.stack([torch.zeros_like(upper), upper])
        return _Program(
            rows, targets, weights, ends, self.bend, F.pad(self.ridge, (0, 1)), F.pad(self.cost, (0, 1), value=1.0)
        )

    def solve(self, relative: float) -> tuple[Tensor, Tensor, float, int]:
        """Return θ, v, the duality gap, and the steps taken."""
        rows, weights, finite = self.rows, self.weights, self.ends.isfinite()
        size = float(self.targets.abs() @ weights / weights.sum()) or 1.0
        sides, ends = rows.new_tensor([[1], [-1]]), self.ends.nan_to_num(0, 0, 0)
        dual = torch.where(finite.all(0), ends.mean(0), ((ends + sides * (size if self.bend else 0.5)) * finite).sum(0))
        rooms, pushes = torch.where(finite, sides * (dual - ends), 1), size * finite.to(rows.dtype)
        theta, infeasible, mass = (
            torch.zeros_like(self.ridge),
            1.0,
            (finite.sum(0).to(rows.dtype) @ weights).clamp_min(1e-300),
        )
        for steps in range(_STEPS + 1):
            residual, products = rows @ theta - self.targets - self.bend * dual, rooms * pushes
            gradient = self.ridge * theta + self.cost + (weights * dual) @ rows
            value = (dual * (residual + self.bend * dual / 2)) @ weights + theta @ (self.ridge * theta / 2 + self.cost)
            gap, value = torch.stack([products.sum(0) @ weights, value.abs()]).tolist()
            if (
                (gap <= relative * value and infeasible < 1e-10)
                or max(infeasible, gap / size) < 1e-18
                or steps == _STEPS
            ):
                break
            softness = 1 / (self.bend + (pushes / rooms).sum(0))
            hessian = gram(rows.T * (weights * softness).sqrt())
            hessian.diagonal().add_(self.ridge)
            factor, wanted = cholesky(hessian), -products
            for corrects in (False, True):
                pull = residual + (sides * (pushes + wanted / rooms)).sum(0)
                move = -cholesky_solve(factor, (gradient + (weights * softness * pull) @ rows)[None])[0]
                change = softness * (rows @ move + pull)
                widened = sides * change * finite
                pushed = (wanted - pushes * widened) / rooms
                speed = torch.maximum(-widened / rooms, -pushed / pushes.clamp_min(1e-300)).max()
                step = (_TO_THE_BOUNDARY / speed.clamp_min(1e-300)).clamp_max(1)
                if not corrects:
                    reached = ((rooms + step * widened) * (pushes + step * pushed)).sum(0) @ weights
                    wanted = ((reached / max(gap, 1e-300)) ** 3 * gap / mass - products - widened * pushed) * finite
            if not math.isfinite(length := float(step + 0 * move.sum())):
                break
            theta, dual, infeasible = theta + length * move, dual + length * change, infeasible * (1 - length)
            rooms, pushes = rooms + length * widened, pushes + length * pushed
        return theta, dual, gap, steps


@dataclass(frozen=True)
class InteriorPoint(Solver):
    """Solves each output apart, on the rows that count for it."""

    def minimise(self, objective: Objective, matrix: Matrix, start: Point, goal: Goal, random: Random) -> Solution:
        loss, rows, basis = objective.loss, matrix.gathered(), None
        if matrix.count < matrix.width:  # the weights lie in the rows' span
            basis = orthonormalise(rows)
            rows = rows @ basis.T
        width, ends = rows.shape[1], torch.stack(loss.bounds(objective.targets), 1)
        rows = F.pad(rows, (0, int(objective.bias)), value=1.0)
        ridge = F.pad(rows.new_full((width,), objective.l2), (0, int(objective.bias)))
        thetas, dual, gap, steps = [], torch.zeros_like(start.logits), 0.0, 0
        for output, targets in enumerate(objective.targets):
            own = ((objective.weights > 0) & ~targets.isnan()).nonzero()[:, 0]
            program = _Program(
                rows[own], targets[own], objective.weights[own], ends[output][:, own], loss.bend, ridge, 0 * ridge
            )
            theta, found, left, taken = (program if loss.separable else program.with_a_budget()).solve(
                _SHARE * goal.relative
            )
            dual[output, own] = found if loss.separable else found[: len(own)] - found[len(own) : -1]
            thetas.append(theta)
            gap, steps = gap + left, max(steps, taken)
        every = torch.stack(thetas)
        coef = every[:, :width] if basis is None else every[:, :width] @ basis
        bias = every[:, width] if objective.bias else torch.zeros_like(start.bias)
        point = Point(coef, bias, matrix.times(coef).add_(bias[:, None]), dual)
        matrix.passes += 3 * steps  # a Hessian, and two products for the step
        return Solution(point, objective.value(point, objective.new_logits()), gap, steps)
