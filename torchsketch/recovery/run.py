"""What the ways of recovery share: the state of a run, and the certificate of a point."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchsketch.backend.matrix import Matrix
from torchsketch.backend.monitor import Monitor
from torchsketch.backend.random import Random
from torchsketch.recovery.report import Round
from torchsketch.sketches.subspace import Space
from torchsketch.solvers.duality import DualPoint, loss_and_slack
from torchsketch.solvers.newton import Newton
from torchsketch.solvers.objective import Goal, Objective, Point, Solution, Solver

_LEADING = 256


@dataclass(frozen=True)
class Bound:
    """F at some weights, and how far above the optimum it can be at most."""

    value: float
    excess: float

    @property
    def gap(self) -> float:
        if not math.isfinite(self.value + self.excess):
            return math.inf
        return self.excess / abs(self.value) if self.value else math.inf if self.excess else 0.0


@dataclass(frozen=True)
class Estimate:
    """The weights to return. `complaint` is the text of a `ConvergenceWarning`."""

    weights: Tensor
    bias: Tensor
    bound: Bound  # of these weights if `certified`, else of x̂⁽⁰⁾
    certified: bool = True
    complaint: str | None = None


@dataclass
class Run:
    space: Space
    solver: Solver
    random: Random
    monitor: Monitor
    history: list[Round] = field(default_factory=list)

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
        with self.monitor.stage("solve"):
            start = self._warmed(objective, start)
            solution = self.solver.minimise(objective, self.space.matrix, start, goal, self.random)
        if not math.isfinite(solution.value):
            raise FloatingPointError(
                f"the objective overflowed {start.coef.dtype}; rescale the data, or lower a fixed step size"
            )
        return solution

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


def certify(
    objective: Objective,
    logits: Tensor,
    bias: Tensor | None,
    dual: DualPoint,
    weight_norms: Tensor,
    gradient_norms: Tensor,
) -> Bound:
    """Return F and the duality gap (see `solvers.duality`), with a margin for rounding in F itself."""
    loss, slack = loss_and_slack(objective, logits, dual, bias)
    value, excess = objective.group.read(
        loss + objective.l2 / 2 * weight_norms.sum(), slack + gradient_norms.sum() / (2 * objective.l2)
    )
    return Bound(value, excess + 2 * torch.finfo(logits.dtype).eps * abs(value))


def revalue(objective: Objective, bound: Bound, logits: Tensor, bias: Tensor, norms: Tensor) -> Bound:
    """Return the bound for other weights, with these `logits` and `norms`, from the same lower bound on F*."""
    loss = loss_and_slack(objective, logits, None, bias)[0]
    (value,) = objective.group.read(loss + objective.l2 / 2 * norms.sum())
    return Bound(value, max(value - bound.value + bound.excess, 2 * torch.finfo(logits.dtype).eps * abs(value)))


def l2_column(objective: Objective) -> Tensor:
    return objective.weights.new_full((objective.outputs, 1), objective.l2)
