"""Subsampled Newton, corrected by L-BFGS pairs. On AQ it is Sketch-Newton."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from torchsketch.backend.checks import one_of, optional_whole, positive, whole
from torchsketch.backend.matrix import Matrix
from torchsketch.backend.random import Random
from torchsketch.solvers.corrections import corrected_rows
from torchsketch.solvers.hessian import (
    ROWS_A_COLUMN,
    STALE,
    Hessian,
    block_count,
    corrected_hessian,
    hessian_price,
    sample_hessian,
)
from torchsketch.solvers.lbfgs import Pairs
from torchsketch.solvers.line_search import Line
from torchsketch.solvers.objective import Goal, Objective, Point, Solution, Solver, Stagnation, steps_left

_EXPENSIVE = 8  # steps: a Hessian that costs more is tried in the next solve, however old it is
_FEWEST_ROWS = 1000  # in a Hessian
_FLEETING = 4  # times fewer rows, in the Hessian at zero weights
_OUTGROWN = 1.5  # a Hessian is resampled when the columns call for so many times its rows
_SLOW_PRICES, _SLOW_STEPS = 3, 12  # a Hessian that has served so many times its price, and steps, has too few rows
_LOOK_EVERY = 3  # steps that a Hessian serves at least, within one solve
_CURVED = 0.999  # of the first slope: if more is left, the step has measured no curvature
_PATIENCE = 8  # steps without progress
_REPAYS = 2  # times its price in steps must be left for a new Hessian to pay, as it saves about half of them
_RATE_STEPS = 3  # over which the rate of convergence is taken


@dataclass(frozen=True)
class Newton(Solver):
    """Settings of the subsampled Newton solver.

    hessian_rows: rows in each Hessian; by default four a column, and more if convergence is slow.
    sampling: "curvature" draws rows in proportion to their curvature; the paper's is "uniform".
    memory: L-BFGS pairs kept; 0 gives plain Newton steps.
    refresh_every: steps between Hessians; by default, when the curvature has moved and it pays.
    step_sizes: fixed steps, the last repeated; by default a line search.
    max_steps: for each solve.
    """

    hessian_rows: int | None = None
    sampling: str = "curvature"
    memory: int = 20
    refresh_every: int | None = None
    step_sizes: Sequence[float] | None = None
    max_steps: int = 500

    def __post_init__(self) -> None:
        optional_whole("hessian_rows", self.hessian_rows)
        optional_whole("refresh_every", self.refresh_every)
        one_of("sampling", self.sampling, ("curvature", "uniform"))
        whole("memory", self.memory, 0)
        whole("max_steps", self.max_steps)
        for step in self.step_sizes or ():
            positive("step_sizes", step)

    def _hessian(
        self, objective: Objective, matrix: Matrix, point: Point, age: int, left: float, random: Random
    ) -> Hessian:
        """Return the point's Hessian, bordered if need be, or a new one.

        `age` counts its steps in this solve, and about `left` more are to come.
        """
        blocks = 1 if objective.loss.quadratic else block_count(objective.outputs, matrix.width)
        rows = self.hessian_rows or max(ROWS_A_COLUMN * matrix.width * (2 if blocks == 1 else 1), _FEWEST_ROWS)
        # Corrections are for one rank's rows, and cannot be bordered as a subspace grows.
        corrects = blocks < objective.outputs and not objective.loss.quadratic and objective.group.size == 1
        own = corrected_rows(objective.count, objective.outputs, matrix.width) * (
            corrects and self.sampling == "curvature"
        )
        old, curvature, uniform = point.hessian, None, self.sampling == "uniform"
        if old is not None and old.corrections is not None and old.centres.shape[1] != matrix.width:
            old = None
        if old is not None and (len(old.factors), old.l2) == (blocks, objective.l2) and _OUTGROWN * old.rows > rows:
            price = hessian_price(objective.count, objective.outputs, matrix.width, blocks, old.rows, own)
            if self.refresh_every is not None:
                keep = 0 < age < self.refresh_every
            elif left < _REPAYS * price:
                keep = True
            elif age >= max(_SLOW_PRICES * price, _SLOW_STEPS) and old.rows < objective.count:
                keep, rows = False, self.hessian_rows or 2 * old.rows
            elif objective.loss.quadratic or (0 < age < max(price, _LOOK_EVERY)) or (not age and price > _EXPENSIVE):
                keep = True
            else:
                curvature = objective.curvature(point.logits, len(old.curvature) == 1)
                keep = old.drift(objective, curvature) < STALE * min(price, 1)
                rows = max(rows, old.rows)
            if keep:
                return old.widened(objective, matrix)
        # The curvature at zero weights lasts a few steps only, and is not worth many rows.
        fleeting = point.hessian is None and blocks == 1 and not (objective.loss.quadratic or self.hessian_rows)
        if fleeting and not objective.group.read(point.coef.abs().sum())[0]:
            few, curvature = max(rows // _FLEETING, _FEWEST_ROWS), objective.curvature(point.logits, pooled=True)
            return replace(sample_hessian(objective, matrix, curvature, few, random, uniform), rows=rows)
        if own:
            return corrected_hessian(objective, matrix, point.logits, rows, random)
        if curvature is None:
            curvature = objective.curvature(point.logits, blocks == 1)
        return sample_hessian(objective, matrix, curvature, rows, random, uniform)

    def minimise(self, objective: Objective, matrix: Matrix, start: Point, goal: Goal, random: Random) -> Solution:
        point, slopes = start, objective.new_logits()
        value = objective.value(point, slopes)
        gradient = objective.gradient(matrix, point.coef, slopes)
        pairs, stagnation, age = Pairs(self.memory, gradient), Stagnation(_PATIENCE, matrix.dtype), 0
        residuals: list[float] = []
        latest: tuple[Tensor, Tensor] | None = None  # the last move, and the gradient before it
        for steps in range(self.max_steps + 1):
            if not steps:
                point, age = self._refreshed(objective, matrix, point, age, math.inf, random)
            # The last Hessian is good enough to tell whether another is needed.
            (residual,) = objective.group.read(point.hessian.residual(objective, gradient))
            if goal.is_met(value, residual) or stagnation.reached(value, residual) or steps == self.max_steps:
                break
            residuals.append(residual)
            if steps:
                left = steps_left(residuals, goal.allows(value), _RATE_STEPS) or math.inf
                point, age = self._refreshed(objective, matrix, point, age, left, random)
            if latest is not None:
                pairs.add(latest[0], gradient - latest[1])
            elif steps:  # rounding has spoilt the pairs, or the step has measured no curvature
                pairs.clear()
            direction = pairs.solve(gradient, partial(point.hessian.solve, objective)).neg_()
            line = Line.along(objective, matrix, point, direction, gradient)
            if self.step_sizes:
                found = line.at(self.step_sizes[min(steps, len(self.step_sizes) - 1)], slopes)
            else:
                found = line.search(value, slopes)
            latest = None
            if found.step:
                (point, move), value = line.advance(found.step), found.value
                del line  # its logits are as large as anything held here
                latest = (move, gradient) if found.slope < _CURVED else None
                gradient = objective.gradient(matrix, point.coef, slopes)
        return Solution(point, value, residual, steps)

    def _refreshed(
        self, objective: Objective, matrix: Matrix, point: Point, age: int, left: float, random: Random
    ) -> tuple[Point, int]:
        hessian = self._hessian(objective, matrix, point, age, left, random)
        same = point.hessian is not None and hessian.indices is point.hessian.indices
        return replace(point, hessian=hessian), age + 1 if same else 1
