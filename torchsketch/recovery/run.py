"""A solver at work in one space of weights, which several objectives can share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchsketch.backend.matrix import Matrix
from torchsketch.backend.monitor import Monitor
from torchsketch.backend.random import Random
from torchsketch.recovery.certificate import Estimate, revalue
from torchsketch.recovery.rounds import Certified, History
from torchsketch.sketches.subspace import Space
from torchsketch.solvers.duality import Bound
from torchsketch.solvers.newton import Newton
from torchsketch.solvers.objective import Objective, Point, Solution, Solver
from torchsketch.solvers.stopping import StoppingCriterion, WorkLimit

_LEADING = 256


@dataclass
class Run:
    """A solver with the space that it works in. Several objectives can share one run."""

    space: Space
    solver: Solver
    random: Random
    history: History
    # What centring the features and the targets took off the bias, in float64 on the host, given the weights.
    bias_offset: Callable[[Tensor], Tensor] = lambda weights: torch.zeros(len(weights), dtype=torch.float64)
    limit: WorkLimit = field(default_factory=WorkLimit)

    @property
    def monitor(self) -> Monitor:
        return self.history.monitor

    def _warmed(self, objective: Objective, start: Point) -> Point:
        """Take Newton's first, damped steps on a large sketch's leading columns, where Hessians are cheap."""
        matrix = self.space.matrix
        if self.history.rounds or self.space.complete or self.solver != Newton() or matrix.n_columns < 2.5 * _LEADING:
            return start
        if objective.group.read(start.coef.any())[0]:  # resumed
            return start
        leading = Matrix(matrix.values[:, :_LEADING], matrix.device, matrix.group)
        narrow = replace(start, coef=start.coef[:, :_LEADING])
        point = self.solver.minimise(objective, leading, narrow, StoppingCriterion(0.3), self.random).point
        return replace(point, coef=torch.cat([point.coef, start.coef[:, _LEADING:]], 1), hessian=None)

    def solve(self, objective: Objective, start: Point, criterion: StoppingCriterion) -> Solution:
        def show(gap: float) -> None:
            self.monitor.note(objective.l2, self.space.passes, gap if self.space.complete else None)

        with self.monitor.stage("solve"):
            criterion = replace(criterion, show=show, last=self.space.complete, limit=self.limit)
            start = self._warmed(objective, start)
            solution = self.solver.minimise(objective, self.space.matrix, start, criterion, self.random)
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
        logits = self.space.matmul(weights) if known is None else known - estimate.bias[:, None]
        return revalue(objective, estimate.bound, logits, bias, self.space.norms(weights, logits))

    def certified(self, objective: Objective, steps: int, bound: Bound, weights: Tensor, bias: Tensor) -> Certified:
        return Certified(bound, weights, bias, objective.l2, self.space.matrix.n_columns, steps, self.space.passes)
