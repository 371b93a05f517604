"""Subsampled Newton, as L-BFGS whose initial inverse Hessian is a sampled one.

On AQ it is the paper's Sketch-Newton.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

from torch import Tensor

from torchsketch.ops.checks import check_int, check_optional_int, one_of, positive
from torchsketch.ops.devices import traits
from torchsketch.ops.matrix import Design, Matrix
from torchsketch.ops.random import Random
from torchsketch.solvers.fused_passes import CurvatureSums, Tile
from torchsketch.solvers.fused_preconditioner import (
    MOST_AXES,
    ClassHessians,
    class_hessians,
    principal_axes,
    project,
    rows_per_output,
    sample_size,
)
from torchsketch.solvers.hessian import USUAL_STEPS, Hessian, Work, estimated_gap, sample_hessian
from torchsketch.solvers.lbfgs import LBFGSHistory
from torchsketch.solvers.line_search import Line, Step, Trial
from torchsketch.solvers.objective import Objective, Point, Preconditioner, Solution, Solver
from torchsketch.solvers.stopping import RATE_STEPS, Stagnation, StoppingCriterion, steps_left

# Newton's Hessian where the outputs are too many for a whole block each: the fused route's preconditioner.


@dataclass(frozen=True)
class ManyOutputHessian(Preconditioner):
    classes: ClassHessians
    rows: int  # over all ranks

    def serves(self, objective: Objective, blocks: int, n_columns: int) -> bool:
        """Extending it by new columns would cost steps, so it serves only those that it was sampled on."""
        return (1, self.classes.l2, self.classes.centres.shape[1]) == (blocks, objective.l2, n_columns)

    def solve(self, objective: Objective, gradients: Tensor) -> Tensor:
        return self.classes.solve(gradients)

    def residual(self, objective: Objective, gradient: Tensor) -> Callable[[], float]:
        return estimated_gap(objective, gradient, self.classes.centres, self.classes.masses)


def many_output_hessian(
    objective: Objective, matrix: Matrix, logits: Tensor, size: int, random: Random
) -> ManyOutputHessian:
    """Return the fused route's preconditioner, on `size` principal axes of the matrix, from cached logits."""
    group, loss, rank = objective.group, objective.loss, min(matrix.n_columns, MOST_AXES)
    sample = matrix.take(random.permutation(matrix.n_rows)[: -(-sample_size(rank) * matrix.n_rows // objective.n_rows)])
    projection = project(Design(matrix), principal_axes(sample, rank, objective.bias, group), size)
    curvature = objective.curvature(logits, pooled=False)
    sums = CurvatureSums(
        loss, group.all_reduce(curvature.sum(1)), matrix.n_columns, rows_per_output(size), objective.n_rows, random
    )
    for rows, targets, sample_weight in objective.parts if matrix.n_rows else ():
        part = logits[:, rows], targets, sample_weight
        sums(Tile(loss, rows, matrix.read(matrix.values[rows]), *part, *loss.evaluate(*part)))
    found = class_hessians(sums.total(group, None), projection, projection.size, objective.l2, objective.bias, group)
    return ManyOutputHessian(found, objective.n_rows)


SampledHessian = Hessian | ManyOutputHessian
_CURVED = 0.999  # a step that leaves more than this share of the slope has measured no curvature
_PATIENCE = 8  # steps without progress
_REPAYS = 2  # sample a new Hessian only if the remaining steps cost twice as much as it does


@dataclass(frozen=True)
class Newton(Solver):
    """Settings of the subsampled Newton solver.

    The paper's are `Newton(1500, "uniform", memory=0, refresh_every=1, step_sizes=(0.2,) * 5 + (1.0,))`.

    Attributes:
        hessian_rows: Rows in each Hessian; by default four for each column.
        sampling: "curvature" draws rows in proportion to their curvature; the paper's is "uniform".
        memory: L-BFGS pairs kept; 0 gives plain Newton steps.
        refresh_every: Steps between Hessians; by default, as many as a Hessian costs.
        step_sizes: Fixed steps, the last repeated; by default a line search.
        max_steps: For each solve.
    """

    hessian_rows: int | None = None
    sampling: str = "curvature"
    memory: int = 20
    refresh_every: int | None = None
    step_sizes: Sequence[float] | None = None
    max_steps: int = 500

    def __post_init__(self) -> None:
        check_optional_int("hessian_rows", self.hessian_rows)
        check_optional_int("refresh_every", self.refresh_every)
        one_of("sampling", self.sampling, ("curvature", "uniform"))
        check_int("memory", self.memory, 0)
        check_int("max_steps", self.max_steps)
        for step in self.step_sizes or ():
            positive("step_sizes", step)

    def _rows_due(self, objective: Objective, work: Work, old: SampledHessian, age: int, left: float) -> int | None:
        """Return how many rows to sample for a new Hessian, or None to keep the `old` one.

        That has served `age` steps of this solve, and about `left` more steps are to come.
        """
        rows = self.hessian_rows or work.hessian_rows
        if not old.serves(objective, work.blocks, work.n_columns):
            return rows
        if self.refresh_every is not None:
            return None if 0 < age < self.refresh_every else rows
        price = work.hessian(max(rows, old.rows)) / work.step
        if work.quadratic or left < _REPAYS * price or 0 < age < max(price, RATE_STEPS):
            return None
        return max(rows, old.rows)

    def _refreshed(
        self, objective: Objective, matrix: Matrix, work: Work, point: Point, age: int, left: float, random: Random
    ) -> tuple[SampledHessian, int]:
        """Return a Hessian for all of the matrix's columns, which may be the point's own, and that Hessian's age."""
        old, rows = point.hessian, self.hessian_rows or work.hessian_rows
        if work.quadratic and isinstance(old, Hessian) and old.l2 != objective.l2:
            old = old.at_l2(objective.l2, objective.group)
        if isinstance(old, SampledHessian):
            if (due := self._rows_due(objective, work, old, age, left)) is None:
                return old.widened(objective, matrix) if isinstance(old, Hessian) else old, age + 1
            rows = due
        if work.leading and self.sampling == "curvature":
            return many_output_hessian(objective, matrix, point.logits, work.leading, random), 1
        curvature = objective.curvature(point.logits, work.blocks == 1)
        return sample_hessian(objective, matrix, curvature, rows, random, self.sampling == "uniform"), 1

    def minimise(
        self, objective: Objective, matrix: Matrix, start: Point, criterion: StoppingCriterion, random: Random
    ) -> Solution:
        point, budget, ladder = start, criterion.budget, None if self.step_sizes else objective.ladder
        if ladder is None:
            trial = Trial(0.0, objective.value(point, logit_gradient := objective.new_logits()), 0.0)
        else:  # the first step is taken before anything is read
            trial, logit_gradient = Trial(0.0, math.nan, 0.0), objective.logit_gradient(point)
        gradient = objective.gradient(matrix, point.coef, logit_gradient)
        history = LBFGSHistory(self.memory, gradient)
        stagnation = Stagnation(_PATIENCE, matrix.dtype)
        sizes = objective.n_rows, objective.outputs, matrix.n_columns
        work = Work(traits(matrix.device).prices, *sizes, objective.loss.quadratic, reused=not criterion.last)
        residuals: list[Callable[[], float]] = []
        latest: tuple[Step, Tensor] | None = None  # the last step, and the gradient before it
        hessian, age = self._refreshed(objective, matrix, work, point, 0, USUAL_STEPS, random)
        for steps in count():
            # The old Hessian estimates the gap, so that no new one is sampled only to stop.
            if latest is not None or ladder is None:
                residuals.append(hessian.residual(objective, gradient))
                trial = trial if latest is None else latest[0].trial()
                value, residual = trial.value, residuals[-1]()
                hessian = hessian.checked(objective, matrix) if isinstance(hessian, Hessian) else hessian
                has_stalled = stagnation.reached(value, residual) or steps == self.max_steps
                if status := criterion.status(value, residual, budget, has_stalled):
                    break
            budget = budget.after(work.step)
            if latest is not None:
                recent = [each() for each in residuals[-1 - RATE_STEPS :]]
                left = steps_left(recent, criterion.allows(trial.value)) or math.inf
                if criterion.last and criterion.relative and left < math.inf:  # this solve is the whole fit
                    budget = budget.expecting(left * work.step)
                point = replace(point, hessian=hessian)
                hessian, age = self._refreshed(objective, matrix, work, point, age, left, random)
                if trial.step and trial.slope < _CURVED:
                    history.add(latest[0].move, gradient - latest[1])
                else:  # rounding has spoilt the pairs, or the step has measured no curvature
                    history.clear()
            if age == 1:
                budget = budget.after(work.hessian(hessian.rows))
            direction = history.solve(gradient, partial(hessian.solve, objective)).neg_()
            if ladder is not None:  # an unchecked factor may have given NaN
                direction.nan_to_num_(0, 0, 0)
            line = Line.along(objective, matrix, point, direction, gradient)
            if self.step_sizes:
                step = line.advance(line.at(self.step_sizes[min(steps, len(self.step_sizes) - 1)], logit_gradient))
            elif ladder is None or trial.has_missed:
                step = line.advance(line.search(trial.value, logit_gradient))
            else:
                step = line.climb(ladder, logit_gradient)
            del line  # frees its n × k logits
            point, latest = step.point, (step, gradient)
            gradient = objective.gradient(matrix, point.coef, logit_gradient)
        swept = None if ladder is None else (objective, point.logits, logit_gradient)
        return Solution(replace(point, hessian=hessian, swept=swept), value, residual, steps, status, budget)
