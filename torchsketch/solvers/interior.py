"""A primal-dual interior-point method (Mehrotra's predictor-corrector), for piecewise linear or quadratic losses.

It takes about twenty steps, however sharp the loss and however weak l2. Newton's method, in contrast, finds the rows at
the loss's kinks only a few at a time. But each step forms a whole Hessian in float64, and a warm start does not help.
"""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.ops.linalg import cholesky, cholesky_solve
from torchsketch.ops.matrix import Matrix
from torchsketch.ops.products import gram
from torchsketch.ops.random import Random
from torchsketch.solvers.objective import Objective, Point, Solution, Solver
from torchsketch.solvers.stopping import Status, StoppingCriterion

_STEPS = 60
_TO_THE_BOUNDARY = 0.995
_SHARE = 0.01  # it aims at this share of the tolerance, since the last digits cost only a step or two


@dataclass(frozen=True)
class _Program:
    """The saddle-point problem of one output, with sample weights w and the conjugate's curvature b.

    min over θ, max over v within `bounds`, of Σᵢ wᵢ·(vᵢ·(rowᵢ·θ − targetᵢ) − b·vᵢ²/2) + θ·(ridge·θ/2 + cost)
    """

    rows: Tensor
    targets: Tensor
    sample_weight: Tensor
    bounds: Tensor  # (2, n): lower and upper, which may be infinite
    conjugate_curvature: float
    ridge: Tensor
    cost: Tensor

    def with_a_budget(self) -> "_Program":
        """Add the constraint Σᵢ wᵢ·|vᵢ| ≤ 1 of the tail losses.

        Each v splits into two non-negative parts, and one more row acts as the constraint's slack variable.
        """
        rows = F.pad(F.pad(torch.cat([self.rows, -self.rows]), (0, 0, 0, 1)), (0, 1), value=-1.0)
        upper = F.pad(self.bounds[1].repeat(2), (0, 1), value=math.inf)
        targets = F.pad(torch.cat([self.targets, -self.targets]), (0, 1))
        sample_weight = F.pad(self.sample_weight.repeat(2), (0, 1), value=0.1)
        bounds = torch.stack([torch.zeros_like(upper), upper])
        ridge, cost = F.pad(self.ridge, (0, 1)), F.pad(self.cost, (0, 1), value=1.0)
        return _Program(rows, targets, sample_weight, bounds, self.conjugate_curvature, ridge, cost)

    def solve(self, relative: float) -> tuple[Tensor, Tensor, float, int]:
        """Return θ, v, the duality gap, and the steps taken."""
        rows, sample_weight, finite = self.rows, self.sample_weight, self.bounds.isfinite()
        size = float(self.targets.abs() @ sample_weight / sample_weight.sum()) or 1.0
        sides, bounds = rows.new_tensor([[1], [-1]]), self.bounds.nan_to_num(0, 0, 0)
        within_one_bound = ((bounds + sides * (size if self.conjugate_curvature else 0.5)) * finite).sum(0)
        dual = torch.where(finite.all(0), bounds.mean(0), within_one_bound)
        slacks = torch.where(finite, sides * (dual - bounds), 1)
        multipliers = size * finite.to(rows.dtype)
        theta = torch.zeros_like(self.ridge)
        infeasible = 1.0
        mass = (finite.sum(0).to(rows.dtype) @ sample_weight).clamp_min(1e-300)
        for steps in range(_STEPS + 1):
            residual = rows @ theta - self.targets - self.conjugate_curvature * dual
            products = slacks * multipliers
            gradient = self.ridge * theta + self.cost + (sample_weight * dual) @ rows
            penalty = theta @ (self.ridge * theta / 2 + self.cost)
            value = (dual * (residual + self.conjugate_curvature * dual / 2)) @ sample_weight + penalty
            gap, value = torch.stack([products.sum(0) @ sample_weight, value.abs()]).tolist()
            has_arrived = (gap <= relative * value and infeasible < 1e-10) or max(infeasible, gap / size) < 1e-18
            if has_arrived or steps == _STEPS:
                break
            row_curvature = 1 / (self.conjugate_curvature + (multipliers / slacks).sum(0))
            hessian = gram(rows.T * (sample_weight * row_curvature).sqrt())
            hessian.diagonal().add_(self.ridge)
            factor, product_step = cholesky(hessian), -products
            for is_corrector in (False, True):
                rhs = residual + (sides * (multipliers + product_step / slacks)).sum(0)
                theta_step = -cholesky_solve(factor, (gradient + (sample_weight * row_curvature * rhs) @ rows)[None])[0]
                dual_step = row_curvature * (rows @ theta_step + rhs)
                slack_step = sides * dual_step * finite
                multiplier_step = (product_step - multipliers * slack_step) / slacks
                rates = torch.maximum(-slack_step / slacks, -multiplier_step / multipliers.clamp_min(1e-300))
                step = (_TO_THE_BOUNDARY / rates.max().clamp_min(1e-300)).clamp_max(1)
                if not is_corrector:
                    reached = ((slacks + step * slack_step) * (multipliers + step * multiplier_step)).sum(0)
                    centring = (reached @ sample_weight / max(gap, 1e-300)) ** 3 * gap / mass
                    product_step = (centring - products - slack_step * multiplier_step) * finite
            if not math.isfinite(length := float(step + 0 * theta_step.sum())):
                break
            theta = theta + length * theta_step
            dual = dual + length * dual_step
            infeasible = infeasible * (1 - length)
            slacks = slacks + length * slack_step
            multipliers = multipliers + length * multiplier_step
        return theta, dual, gap, steps


@dataclass(frozen=True)
class InteriorPoint(Solver):
    """Solves each output separately, on the rows that have a target and a positive weight."""

    def minimise(
        self, objective: Objective, matrix: Matrix, start: Point, criterion: StoppingCriterion, random: Random
    ) -> Solution:
        loss, rows = objective.loss, matrix.gathered()
        assert loss.conjugate_curvature is not None
        n_columns, bounds = rows.shape[1], torch.stack(loss.bounds(objective.targets), 1)
        rows = F.pad(rows, (0, int(objective.bias)), value=1.0)
        ridge = F.pad(rows.new_full((n_columns,), objective.l2), (0, int(objective.bias)))
        thetas, dual, gap, steps = [], torch.zeros_like(start.logits), 0.0, 0
        for output, targets in enumerate(objective.targets):
            counted = ((objective.sample_weight > 0) & ~targets.isnan()).nonzero()[:, 0]
            data = rows[counted], targets[counted], objective.sample_weight[counted], bounds[output][:, counted]
            program = _Program(*data, loss.conjugate_curvature, ridge, 0 * ridge)
            program = program if loss.separable else program.with_a_budget()
            theta, found, left, taken = program.solve(_SHARE * criterion.relative)
            dual[output, counted] = found if loss.separable else found[: len(counted)] - found[len(counted) : -1]
            thetas.append(theta)
            gap, steps = gap + left, max(steps, taken)
        every = torch.stack(thetas)
        coef = every[:, :n_columns]
        bias = every[:, n_columns] if objective.bias else torch.zeros_like(start.bias)
        point = Point(coef, bias, matrix.matmul(coef).add_(bias[:, None]), dual)
        matrix.passes += 3 * steps  # a Hessian, and two products for the step
        value = objective.value(point, objective.new_logits())
        status = Status.SOLVED if gap <= criterion.allows(value) else Status.STALLED
        return Solution(point, value, gap, steps, status, criterion.budget)
