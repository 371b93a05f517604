"""Subsampled Newton, corrected by L-BFGS pairs. On AQ it is Sketch-Newton."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsketch.backend.checks import one_of, optional_whole, positive, whole
from torchsketch.backend.matrix import Matrix
from torchsketch.backend.random import Random
from torchsketch.solvers.hessian import ROWS_A_COLUMN, STALE, Hessian, block_count, hessian_price, sample_hessian
from torchsketch.solvers.line_search import Line
from torchsketch.solvers.objective import Goal, Objective, Point, Solution, Solver, Stagnation

Pairs = deque[tuple[Tensor, Tensor, Tensor]]  # a move, the gradient's change, and their product

_EXPENSIVE = 8  # steps: a Hessian that costs more is tried in the next solve, however old it is
_FEWEST_ROWS = 1000  # in a Hessian
_OUTGROWN = 1.5  # a Hessian is resampled when the columns call for so many times its rows
_SLOW_PRICES, _SLOW_STEPS = 3, 12  # a Hessian that has served so many times its price, and steps, has too few rows
_PATIENCE = 8  # steps without progress


def _direction(objective: Objective, hessian: Hessian, gradient: Tensor, pairs: Pairs) -> Tensor:
    """The L-BFGS recursion with the sampled Hessian inside: the pairs learn how the classes couple."""
    rest, shares = gradient.clone(), []
    for move, turn, product in reversed(pairs):
        shares.append((move * rest).sum() / product)
        rest.addcmul_(turn, shares[-1], value=-1)
    step = hessian.solve(objective, rest)
    if pairs:
        _, turn, product = pairs[-1]
        step *= product / (turn * hessian.solve(objective, turn)).sum()
    for (move, turn, product), share in zip(pairs, reversed(shares), strict=True):
        step.addcmul_(move, share - (turn * step).sum() / product)
    return step.neg_()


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

    def _hessian(self, objective: Objective, matrix: Matrix, point: Point, age: int, random: Random) -> Hessian:
        """Return the point's Hessian, bordered if need be, or a new one. `age` counts its steps in this solve."""
        blocks = 1 if objective.loss.quadratic else block_count(objective.outputs, matrix.width)
        rows = self.hessian_rows or max(ROWS_A_COLUMN * matrix.width * (2 if blocks == 1 else 1), _FEWEST_ROWS)
        old, curvature = point.hessian, None
        if old is not None and (len(old.factors), old.l2) == (blocks, objective.l2) and _OUTGROWN * old.rows > rows:
            price = hessian_price(objective.count, objective.outputs, matrix.width, blocks, old.rows)
            if self.refresh_every is not None:
                keep = 0 < age < self.refresh_every
            elif age >= max(_SLOW_PRICES * price, _SLOW_STEPS) and old.rows < objective.count:
                keep, rows = False, self.hessian_rows or 2 * old.rows
            elif age < price and (age or price > _EXPENSIVE):
                keep = True
            else:
                curvature = objective.curvature(point.logits, blocks == 1)
                keep = old.drift(objective, curvature) < STALE * min(price, 1)
                rows = max(rows, old.rows)
            if keep:
                return old.widened(objective, matrix)
        if curvature is None:
            curvature = objective.curvature(point.logits, blocks == 1)
        return sample_hessian(objective, matrix, curvature, rows, random, self.sampling == "uniform")

    def minimise(self, objective: Objective, matrix: Matrix, start: Point, goal: Goal, random: Random) -> Solution:
        point, slopes, read = start, objective.new_logits(), objective.group.read
        value = objective.value(point, slopes)
        gradient = objective.gradient(matrix, point.coef, slopes)
        pairs: Pairs = deque(maxlen=self.memory)
        stagnation, age = Stagnation(_PATIENCE, matrix.dtype), 0
        for steps in range(self.max_steps + 1):
            if steps:  # the last Hessian is good enough to tell whether another is needed
                (residual,) = read(point.hessian.residual(objective, gradient))
                if residual <= goal.allows(value) or stagnation.reached(value, residual) or steps == self.max_steps:
                    break
            hessian = self._hessian(objective, matrix, point, age, random)
            age = age + 1 if point.hessian is not None and hessian.indices is point.hessian.indices else 1
            point = replace(point, hessian=hessian)
            direction = _direction(objective, hessian, gradient, pairs)
            residual, slope = read(
                hessian.residual(objective, gradient), (direction * gradient).sum().to(objective.wide)
            )
            if residual <= goal.allows(value):
                break
            if not slope < 0:  # rounding has spoilt the pairs, or there is nothing left to gain
                pairs.clear()
                continue
            line = Line.along(objective, matrix, point, direction)
            if self.step_sizes:
                step = self.step_sizes[min(steps, len(self.step_sizes) - 1)]
                value = line.at(step, slopes)[0]
            else:
                step, value = line.search(value, slope, slopes)
            point = line.advance(step)
            del line  # its logits are as large as anything held here
            previous, gradient = gradient, objective.gradient(matrix, point.coef, slopes)
            move, turn = direction * step, gradient - previous
            product = (move * turn).sum()
            if read(product)[0] > torch.finfo(matrix.dtype).tiny:
                pairs.append((move, turn, product))
            else:
                pairs.clear()
        return Solution(point, value, residual, steps)
