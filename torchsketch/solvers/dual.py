"""The sketched dual program of a non-smooth loss (the paper's section VI), plain and restricted."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchsketch.backend.matrix import Matrix
from torchsketch.backend.random import Random
from torchsketch.losses.nonsmooth import Smoothed
from torchsketch.solvers.duality import dual_point, loss_and_slack
from torchsketch.solvers.newton import Newton
from torchsketch.solvers.objective import Objective, Point, Solution, Solver
from torchsketch.solvers.stopping import Goal, Stagnation

_UPDATES = 200


def _measure(objective: Objective, matrix: Matrix, point: Point) -> tuple[float, float, float]:
    """Return F, the slack and the rest of the sketched problem's duality gap."""
    dual = dual_point(objective, point)
    gradient = matrix.combine(dual.weighted).add_(point.coef, alpha=objective.l2).to(objective.wide)
    loss, unmatched = loss_and_slack(objective, point.logits, dual)
    value, slack, rest = objective.group.read(
        loss + objective.penalty(point.coef), unmatched, gradient.square().sum() / (2 * objective.l2)
    )
    return value, slack, rest


@dataclass(frozen=True)
class Dual(Solver):
    """Finds the optimal subgradient y* along with α.

    The plain route takes proximal steps on the whole sketched dual; each is a smoothed primal problem, which
    `newton` solves. The `restricted` route gets near α that way, fixes the dual wherever the loss is
    differentiable there, and solves for the rest, freeing more rows until the full gap confirms it.
    """

    restricted: bool = False
    newton: Solver = field(default_factory=Newton)

    def minimise(self, objective: Objective, matrix: Matrix, start: Point, goal: Goal, random: Random) -> Solution:
        if not self.restricted:
            return self._plain(objective, matrix, start, goal, random)
        solution = self._plain(objective, matrix, start, replace(goal, relative=max(goal.relative, 1e-2)), random)
        steps, free = solution.steps, 3 * (matrix.width + 1)
        while solution.residual > goal.allows(solution.value) and free < matrix.count:
            each = Goal(0, goal.allows(solution.value) / (2 * objective.outputs))
            parts = [
                self._restricted(objective, matrix, solution.point, output, free, each, random)
                for output in range(objective.outputs)
            ]
            points = [part.point for part in parts]
            joined: dict[str, Any] = {
                name: torch.cat([getattr(p, name) for p in points]) for name in ("coef", "bias", "logits", "dual")
            }
            point = replace(solution.point, hessian=None, centre=joined["dual"], **joined)
            value, slack, rest = _measure(objective, matrix, point)
            steps, free = steps + sum(part.steps for part in parts), 2 * free
            if slack + rest < solution.residual:
                solution = Solution(point, value, slack + rest, steps)
        if solution.residual > goal.allows(solution.value):  # nothing could be fixed: the routes coincide
            return self._plain(objective, matrix, solution.point, goal, random)
        return solution

    def _plain(self, objective: Objective, matrix: Matrix, point: Point, goal: Goal, random: Random) -> Solution:
        loss, weights = objective.loss, objective.weights
        centre, width = point.centre, point.width
        if centre is None or width is None:
            subgradient = loss.evaluate(point.logits, objective.targets, weights)[1]
            size, reach = objective.group.read(
                (loss.residual(point.logits, objective.targets).abs() @ weights).mean(),
                (subgradient.square() @ weights).mean(),
            )
            centre, width = torch.zeros_like(subgradient), size / reach**0.5 if size and reach else 1.0
        value = objective.value(point, objective.new_logits())
        slack = abs(value) if point.dual is None else _measure(objective, matrix, point)[1]
        stagnation, steps, inner_tol = Stagnation(10, matrix.dtype), 0, 0.3
        for _ in range(_UPDATES):
            targets = torch.stack([objective.targets, centre])
            smoothed = replace(objective, loss=Smoothed(loss, width), targets=targets, precise_targets=None)
            accuracy = Goal(
                0, inner_tol * max(goal.allows(value), 0.3 * slack * (slack > goal.slack)), limit=goal.limit
            )
            solution = self.newton.minimise(smoothed, matrix, point, accuracy, random)
            dual = smoothed.loss.evaluate(solution.point.logits, targets, weights)[1]
            point, before = replace(solution.point, dual=dual, centre=centre, width=width), slack
            steps += solution.steps
            value, slack, rest = _measure(objective, matrix, point)
            left = rest + max(slack - goal.slack, 0)
            if goal.is_met(value, left) or stagnation.reached(value, left):
                break
            # Of the slack, only this much is the smoothing's doing. The rest paid for a bias that is not optimal yet.
            (smoothing,) = objective.group.read(
                (
                    loss.evaluate(point.logits, objective.targets, weights)[0]
                    - (dual * loss.residual(point.logits, objective.targets)).sum(0)
                )
                @ weights
            )
            if solution.residual > 10 * accuracy.absolute:  # too sharp for Newton, or for the precision
                width *= 2
            elif slack - smoothing > max(rest, smoothing, goal.slack):
                inner_tol *= min(solution.residual / accuracy.absolute, 1) / 4 if solution.residual else 1
            elif rest > slack - goal.slack:
                inner_tol /= 2 if slack < 2 * before else 1
            elif slack > 0.7 * before:
                width /= 2
            centre = dual
        return Solution(point, value, left, steps)

    def _restricted(
        self, objective: Objective, matrix: Matrix, point: Point, output: int, free: int, goal: Goal, random: Random
    ) -> Solution:
        """Solve for one output's `free` rows that are nearest to where the loss bends.

        The other rows lie on at most four linear pieces of the loss. The rows of one piece act as their
        weighted mean, so each piece enters as a single row.
        """
        assert point.dual is not None and point.width is not None
        one = slice(output, output + 1)
        logits, targets, dual, weights = (point.logits[one], objective.targets[one], point.dual[one], objective.weights)
        kept = objective.loss.bend_distance(logits, targets, weights)[0].topk(free, largest=False).indices
        subgradient = objective.loss.evaluate(logits, targets, weights)[1]
        pieces = (2 * (logits > targets) + (subgradient == 0))[0].index_fill(0, kept, 4)
        members = (pieces == torch.arange(4, device=pieces.device)[:, None]) * weights
        masses = members.sum(1)
        means = members / masses.clamp_min(torch.finfo(masses.dtype).tiny)[:, None]

        def reduce(values: Tensor) -> Tensor:
            return torch.cat([values[:, kept], values @ means.T], 1)

        rows = Matrix(torch.cat([matrix.take(kept), matrix.combine(means)]))
        merged = reduce(targets) if objective.loss.task == "regression" else reduce(targets).sign()
        small = replace(
            objective,
            targets=merged,
            weights=torch.cat([weights[kept], masses]),
            outputs=1,
            count=free + 4,
            precise_targets=None,
        )
        begin = Point(point.coef[one], point.bias[one], reduce(logits), reduce(dual), reduce(dual), point.width)
        solution = self._plain(small, rows, begin, goal, random)
        end = solution.point
        assert end.dual is not None
        logits = logits + matrix.times(end.coef - begin.coef) + (end.bias - begin.bias)
        dual = end.dual[:, free:][:, pieces.clamp_max(3)].scatter(1, kept[None], end.dual[:, :free])
        return replace(solution, point=Point(end.coef, end.bias, logits, dual))
