"""What the ways of recovery share: the state of a run, and the certificate of a point."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchsketch.backend.matrix import Matrix
from torchsketch.backend.monitor import Monitor
from torchsketch.backend.random import Random
from torchsketch.results.report import Round
from torchsketch.sketches.subspace import Probe, Space
from torchsketch.solvers.duality import Bound, DualPoint, loss_and_slack
from torchsketch.solvers.newton import Newton
from torchsketch.solvers.objective import Goal, Objective, Point, Solution, Solver

_LEADING = 256
_SLOW_STEPS = 25


@dataclass(frozen=True)
class RowLosses:
    """How well each of this rank's rows is fitted, (n,). Warnings about the problem are drawn from these."""

    values: Tensor
    squared_gradients: Tensor  # the squared norm of the loss's gradient in the row's logits


def row_losses(objective: Objective, logits: Tensor) -> RowLosses:
    values, squares = torch.empty_like(objective.weights), torch.empty_like(objective.weights)
    for rows in objective.chunks():
        part = objective.loss.evaluate(logits[:, rows], objective.targets[..., rows], objective.weights[rows])
        values[rows], squares[rows] = part[0], part[1].square().sum(0)
    return RowLosses(values, squares)


@dataclass(frozen=True)
class Estimate:
    """The weights to return. `warning` is the text of a `ConvergenceWarning`."""

    weights: Tensor
    bias: Tensor
    bound: Bound  # of these weights if `certified`, else of x̂⁽⁰⁾
    certified: bool = True
    warning: str | None = None
    logits: Tensor | None = None  # of the training rows, where a pass has given them
    rows: RowLosses | None = None  # from a route that keeps no logits


@dataclass
class Run:
    space: Space
    solver: Solver
    random: Random
    monitor: Monitor
    history: list[Round] = field(default_factory=list)
    # What centring the features and the targets took off the bias, in float64 on the host, given the weights.
    bias_offset: Callable[[Tensor], Tensor] = lambda weights: torch.zeros(len(weights), dtype=torch.float64)

    on_slow_solve: Callable[[int], None] = lambda steps: None

    def _warmed(self, objective: Objective, start: Point) -> Point:
        """Take Newton's first, damped steps on a large sketch's leading columns, where Hessians are cheap."""
        matrix = self.space.matrix
        if self.history or self.space.complete or self.solver != Newton() or matrix.width < 2.5 * _LEADING:
            return start
        if objective.group.read(start.coef.abs().sum())[0]:  # resumed
            return start
        leading = Matrix(matrix.values[:, :_LEADING], matrix.device, matrix.group)
        narrow = replace(start, coef=start.coef[:, :_LEADING])
        point = self.solver.minimise(objective, leading, narrow, Goal(0.3), self.random).point
        return replace(point, coef=torch.cat([point.coef, start.coef[:, _LEADING:]], 1), hessian=None)

    def solve(self, objective: Objective, start: Point, goal: Goal) -> Solution:
        steps, passes, patience = 0, self.space.passes, _SLOW_STEPS

        def watch(gap: float) -> None:
            nonlocal steps, patience
            steps = max(steps + 1, (self.space.passes - passes) // 8)  # one truncated Newton step can take hundreds
            if steps > patience:
                patience = steps + _SLOW_STEPS
                self.on_slow_solve(steps)
            self.monitor.note(objective.l2, self.space.passes, gap if self.space.complete else None)

        with self.monitor.stage("solve"):
            goal = replace(goal, watch=watch, last=self.space.complete)
            start = self._warmed(objective, start)
            solution = self.solver.minimise(objective, self.space.matrix, start, goal, self.random)
        if not math.isfinite(solution.value):
            raise FloatingPointError(
                f"the objective overflowed {start.coef.dtype}; rescale the data, or lower a fixed step size"
            )
        return solution

    def weights_and_bias(self, point: Point) -> tuple[Tensor, Tensor]:
        """The bias is for the uncentred problem, in float64 on the host."""
        weights = self.space.weights(point.coef)
        return weights, point.bias.cpu().double() + self.bias_offset(weights)

    def revalued(self, objective: Objective, estimate: Estimate, weights: Tensor, bias: Tensor) -> Bound:
        """Return the bound for other weights and a bias, such as the rounded ones. New weights take a pass."""
        known = estimate.logits if weights is estimate.weights else None
        images = self.space.images(weights) if known is None else known - estimate.bias[:, None]
        return revalue(objective, estimate.bound, images, bias, self.space.norms(weights, images))

    def record(self, objective: Objective, steps: int, bound: Bound, weights: Tensor, bias: Tensor) -> None:
        space = self.space
        self.history.append(
            Round(
                objective.l2,
                space.matrix.width,
                steps,
                bound.value,
                bound.gap,
                space.passes,
                self.monitor.elapsed,
                objective.group.sent,
            )
        )
        self.monitor.end_round(self.history[-1], weights, bias)


def certify(objective: Objective, logits: Tensor, bias: Tensor | None, dual: DualPoint, probe: Probe) -> Bound:
    """Return F and the duality gap (see `solvers.duality`), with a margin for rounding.

    Errors in the logits are independent from row to row, so their first-order effect on F adds in squares.
    """
    loss, slack = loss_and_slack(objective, logits, dual, bias)
    errors, smoothness = probe.logit_errors, objective.loss.smoothness
    slopes = objective.group.sum(torch.linalg.vector_norm(dual.weighted, dim=1).to(errors.dtype).square())
    bend = errors.sum() / 4 if smoothness is None else smoothness / 2 * errors.square().sum()
    value, excess, margin = objective.group.read(
        loss + (_l2(objective) / 2 * probe.weight_norms).sum(),
        slack + (probe.gradient_norms / (2 * _l2(objective))).sum(),
        (slopes @ errors.square()).sqrt() + bend,
    )
    margin += 2 * torch.finfo(logits.dtype).eps * abs(value)
    return Bound(value, excess + margin, margin)


def revalue(objective: Objective, bound: Bound, logits: Tensor, bias: Tensor, norms: Tensor) -> Bound:
    """Return the bound for other weights, with these `logits` and `norms`, from the same lower bound on F*."""
    loss = loss_and_slack(objective, logits, None, bias)[0]
    (value,) = objective.group.read(loss + (_l2(objective) / 2 * norms).sum())
    return bound.at(value)


def l2_column(objective: Objective) -> Tensor:
    if objective.l2_by_output is not None:
        return objective.l2_by_output.to(objective.weights.dtype)[:, None]
    return objective.weights.new_full((objective.outputs, 1), objective.l2)


def _l2(objective: Objective) -> Tensor | float:
    return objective.l2 if objective.l2_by_output is None else objective.l2_by_output
