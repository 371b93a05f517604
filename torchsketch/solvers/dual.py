"""The sketched dual program of a non-smooth loss (the paper's section VI), plain and restricted."""

from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, cast

import torch
from torch import Tensor

from torchsketch.losses.base import Loss
from torchsketch.losses.nonsmooth import Smoothed, SupportLoss
from torchsketch.ops.matrix import Matrix
from torchsketch.ops.random import Random
from torchsketch.solvers import duality
from torchsketch.solvers.duality import dual_point, loss_and_pairing
from torchsketch.solvers.newton import Newton
from torchsketch.solvers.objective import Objective, Point, Solution, Solver
from torchsketch.solvers.stopping import Stagnation, Status, StoppingCriterion

_UPDATES = 200


def _measure(objective: Objective, matrix: Matrix, point: Point) -> tuple[float, float, float]:
    """Return F and the two parts of the sketched problem's duality gap: the Fenchel–Young gap, and ‖∇F‖²/(2·l2)."""
    dual = dual_point(objective, point)
    gradient = matrix.rmatmul(dual.weighted).add_(point.coef, alpha=objective.l2).to(objective.accumulation_dtype)
    loss, pairing, conjugate, penalty, squares = objective.group.read(
        *loss_and_pairing(objective, point.logits, dual),
        dual.conjugate,
        objective.penalty(point.coef),
        gradient.square().sum(),
    )
    return loss + penalty, duality.fenchel_gap(loss, pairing, conjugate), squares / (2 * objective.l2)


@dataclass(frozen=True)
class Dual(Solver):
    """Finds the optimal subgradient y* along with α.

    The plain route takes proximal steps on the whole sketched dual; each is a smoothed primal problem, which
    `newton` solves. The `restricted` route gets near α that way, fixes the dual wherever the loss is
    differentiable there, and solves for the rest, freeing more rows until the full gap confirms it.
    """

    restricted: bool = False
    newton: Solver = field(default_factory=Newton)

    def minimise(
        self, objective: Objective, matrix: Matrix, start: Point, criterion: StoppingCriterion, random: Random
    ) -> Solution:
        if not self.restricted:
            return self._plain(objective, matrix, start, criterion, random)
        rough = replace(criterion, relative=max(criterion.relative, 1e-2))
        solution = self._plain(objective, matrix, start, rough, random)
        steps, free = solution.steps, 3 * (matrix.n_columns + 1)
        while solution.residual > criterion.allows(solution.value) and free < matrix.n_rows:
            each = StoppingCriterion(0, criterion.allows(solution.value) / (2 * objective.outputs))
            parts = [
                self._restricted(objective, matrix, solution.point, output, free, each, random)
                for output in range(objective.outputs)
            ]
            points = [part.point for part in parts]
            joined: dict[str, Any] = {
                name: torch.cat([getattr(p, name) for p in points]) for name in ("coef", "bias", "logits", "dual")
            }
            point = replace(solution.point, hessian=None, centre=joined["dual"], **joined)
            value, fenchel_gap, rest = _measure(objective, matrix, point)
            steps, free = steps + sum(part.steps for part in parts), 2 * free
            if fenchel_gap + rest < solution.residual:
                solution = replace(solution, point=point, value=value, residual=fenchel_gap + rest, steps=steps)
        if solution.residual > criterion.allows(solution.value):  # nothing could be fixed: the routes coincide
            return self._plain(objective, matrix, solution.point, criterion, random)
        return replace(solution, status=Status.SOLVED)

    def _plain(
        self, objective: Objective, matrix: Matrix, point: Point, criterion: StoppingCriterion, random: Random
    ) -> Solution:
        """Run the proximal point method on the dual, which is the augmented Lagrangian method on the primal.

        Each update minimises the loss smoothed around the last dual point. Then whichever part of the gap is largest
        decides whether to change the smoothing or the inner tolerance.
        """
        loss, sample_weight = objective.loss, objective.sample_weight
        centre, smoothing = point.centre, point.smoothing
        if centre is None or smoothing is None:
            subgradient = loss.evaluate(point.logits, objective.targets, sample_weight)[1]
            size, reach = objective.group.read(
                (loss.residual(point.logits, objective.targets).abs() @ sample_weight).mean(),
                (subgradient.square() @ sample_weight).mean(),
            )
            centre = torch.zeros_like(subgradient)
            smoothing = size / reach**0.5 if size and reach else 1.0
        value = objective.value(point, objective.new_logits())
        fenchel_gap = abs(value) if point.dual is None else _measure(objective, matrix, point)[1]
        stagnation, steps, inner_tol, budget = Stagnation(10, matrix.dtype), 0, 0.3, criterion.budget
        for updates in count(1):
            targets = torch.stack([objective.targets, centre])
            envelope = cast(Loss, Smoothed(loss, smoothing))  # Newton asks for no more than a `Convex` has
            smoothed = replace(objective, loss=envelope, targets=targets, precise_targets=None)
            wanted = max(criterion.allows(value), 0.3 * fenchel_gap * (fenchel_gap > criterion.smoothing_gap))
            accuracy = StoppingCriterion(0, inner_tol * wanted, budget=budget)
            solution = self.newton.minimise(smoothed, matrix, point, accuracy, random)
            dual = smoothed.loss.evaluate(solution.point.logits, targets, sample_weight)[1]
            point = replace(solution.point, dual=dual, centre=centre, smoothing=smoothing)
            before, steps, budget = fenchel_gap, steps + solution.steps, solution.budget
            value, fenchel_gap, rest = _measure(objective, matrix, point)
            left = rest + max(fenchel_gap - criterion.smoothing_gap, 0)
            if status := criterion.status(value, left, budget, stagnation.reached(value, left) or updates == _UPDATES):
                break
            # This part of the Fenchel–Young gap is due to the smoothing. The rest is due to the bias.
            values = loss.evaluate(point.logits, objective.targets, sample_weight)[0]
            shortfalls = values - (dual * loss.residual(point.logits, objective.targets)).sum(0)
            (from_smoothing,) = objective.group.read(shortfalls @ sample_weight)
            if solution.residual > 10 * accuracy.absolute:  # too sharp for Newton, or for the precision
                smoothing *= 2
            elif fenchel_gap - from_smoothing > max(rest, from_smoothing, criterion.smoothing_gap):
                inner_tol *= min(solution.residual / accuracy.absolute, 1) / 4 if solution.residual else 1
            elif rest > fenchel_gap - criterion.smoothing_gap:
                inner_tol /= 2 if fenchel_gap < 2 * before else 1
            elif fenchel_gap > 0.7 * before:
                smoothing /= 2
            centre = dual
        return Solution(point, value, left, steps, status, budget)

    def _restricted(
        self,
        objective: Objective,
        matrix: Matrix,
        point: Point,
        output: int,
        free: int,
        criterion: StoppingCriterion,
        random: Random,
    ) -> Solution:
        """Solve for one output's `free` rows that are nearest to a kink of the loss.

        The other rows lie on at most four linear pieces of the loss. The rows of one piece act as their
        weighted mean, so each piece enters as a single row.
        """
        assert point.dual is not None and isinstance(objective.loss, SupportLoss)
        one = slice(output, output + 1)
        logits, targets, dual = point.logits[one], objective.targets[one], point.dual[one]
        sample_weight = objective.sample_weight
        kept = objective.loss.kink_distance(logits, targets, sample_weight)[0].topk(free, largest=False).indices
        subgradient = objective.loss.evaluate(logits, targets, sample_weight)[1]
        pieces = (2 * (logits > targets) + (subgradient == 0))[0].index_fill(0, kept, 4)
        members = (pieces == torch.arange(4, device=pieces.device)[:, None]) * sample_weight
        masses = members.sum(1)
        means = members / masses.clamp_min(torch.finfo(masses.dtype).tiny)[:, None]

        def reduce(values: Tensor) -> Tensor:
            return torch.cat([values[:, kept], values @ means.T], 1)

        rows = Matrix(torch.cat([matrix.take(kept), matrix.rmatmul(means)]))
        merged = reduce(targets) if objective.loss.task == "regression" else reduce(targets).sign()
        shares = torch.cat([sample_weight[kept], masses])
        small = replace(
            objective, targets=merged, sample_weight=shares, outputs=1, n_rows=free + 4, precise_targets=None
        )
        begin = Point(point.coef[one], point.bias[one], reduce(logits), reduce(dual), reduce(dual), point.smoothing)
        solution = self._plain(small, rows, begin, criterion, random)
        end = solution.point
        assert end.dual is not None
        logits = logits + matrix.matmul(end.coef - begin.coef) + (end.bias - begin.bias)
        dual = end.dual[:, free:][:, pieces.clamp_max(3)].scatter(1, kept[None], end.dual[:, :free])
        return replace(solution, point=Point(end.coef, end.bias, logits, dual))
