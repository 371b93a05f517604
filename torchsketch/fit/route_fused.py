"""Many outputs by fused passes over A, which keep no logits: the fit, its search for l2, and what they cost."""

import math
from collections import deque
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchsketch.fit import costs
from torchsketch.fit.holdout import folds_of, searcher_of, training_weights
from torchsketch.fit.plan import FOLD_PARTS, Plan
from torchsketch.fit.planner import Attempt, Outcome, Route, Start, Switch, after_a_stall, as_stored, stopped_short
from torchsketch.fit.problem import Problem
from torchsketch.fit.rounds import Certified, Progress, run_rounds
from torchsketch.fit.search import PATH_TOL, Solved
from torchsketch.ops.matrix import Matrix, Promoted, RowBlocks, Sample
from torchsketch.ops.random import Stream
from torchsketch.ops.transfers import send, send_like
from torchsketch.solvers.duality import Bound, Estimate
from torchsketch.solvers.fused import MEMORY, MOST_STEPS, FusedLBFGS, constant_value, warm_start
from torchsketch.solvers.fused_passes import FusedLoss, tile_rows
from torchsketch.solvers.fused_preconditioner import (
    MOST_AXES,
    axes_price,
    hessian_price,
    leading_size,
    principal_axes,
    project,
    rough_size,
    rows_per_output,
    sample_size,
)
from torchsketch.solvers.hessian import MOST_BLOCKS
from torchsketch.solvers.stopping import Stagnation, Status

_AIM = 0.75  # of tol, that the expected gap must reach before a pass is spent on a certificate

FEWEST_OUTPUTS = 17  # with fewer, logits take little memory, and whole Hessians little time
_USUAL_PASSES = 16
_OUTLIERS_COST = 100  # times the passes: an outlier's loss is a sharp kink, which needs a line search on kept logits


class FusedFit(Attempt):
    def __init__(self, problem: Problem, plan: Plan, start: Start) -> None:
        """Find the principal axes from a sample of rows, and take the pass that projects all rows on them."""
        self.problem, self.plan, self.start, self.data = problem, plan, start, problem.fused_loss(plan)
        rows, targets, dtype = problem.data.rows, problem.data.targets, problem.dtype(plan)
        with rows.monitor.stage("sketch"):
            wanted = -(-sample_size(plan.capacity) * rows.n_rows // targets.n_rows)
            source = rows.matrix if problem.shape.is_one_tensor else rows
            assert source is not None
            chosen = problem.data.random(Stream.PRINCIPAL_AXES).permutation(rows.n_rows)[:wanted]
            sample = self.data.design.scaled(source.take(chosen).to(dtype))
            axes = principal_axes(sample, plan.capacity, problem.settings.bias, rows.group)
            del sample
        with rows.monitor.stage("project"):
            self.projection = project(self.data.design, axes, plan.sketch_size or 1)
        # Each output's weighted share of positive targets, (k,).
        self.shares = send(rows.group.host_all_reduce(targets.shares()).to(dtype), rows.device)
        self._begin_at: tuple[Tensor | None, Tensor | None] = self._given_start(), None  # parameters and masses

    def _uncentred(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weights, and the bias of the uncentred problem in float64 on the host."""
        coef = parameters[:, :-1]
        return coef, parameters[:, -1].cpu().double() + self.problem.bias_offset(coef)

    def _given_start(self) -> Tensor | None:
        """Return the parameters of a warm start, a checkpoint or an earlier route, if there are any."""
        checkpoint, like = self.start.checkpoint, self.shares
        point = self.start.point or (checkpoint and checkpoint.point())
        if not point:
            return None
        coef = send_like(point[0], like)
        bias = send_like(point[1] - self.problem.bias_offset(coef), like)
        parameters = torch.cat([coef, bias[:, None]], 1)
        return parameters - parameters.mean(0) if self.data.loss.shift_invariant else parameters

    def solver(self, data: FusedLoss, l2: float, start: Tensor | None, masses: Tensor | None) -> FusedLBFGS:
        """Return a solver at `start`, unless zero weights are better; then, or without one, SGD gives the start."""
        random = self.problem.data.random(Stream.SOLVER)
        begin = partial(FusedLBFGS, data, self.projection, l2, random=random)
        if start is not None:
            solver = begin(start, self.shares / 10 if masses is None else masses)
            if masses is not None or solver.iterate.value <= constant_value(data, self.projection, self.shares, random):
                return solver
        return begin(*warm_start(data, self.projection, self.shares, l2, random))

    def _after_step(self, solver: FusedLBFGS, l2: float, gap: float) -> None:
        rows, checkpoint = self.problem.data.rows, self.start.checkpoint
        rows.monitor.note(l2, rows.passes, gap)
        if checkpoint is not None:
            checkpoint.write(*self._uncentred(solver.iterate.parameters), None, self.start.search, rows.monitor)

    def solve(self, solver: FusedLBFGS, l2: float, tol: float) -> tuple[Estimate, bool]:
        """Run rounds of L-BFGS and a certificate until the gap is within `tol`. Also say if progress ended first."""
        problem, rows, steps = self.problem, self.problem.data.rows, solver.steps
        allowed, estimates = problem.settings.rounds_allowed, deque[Estimate](maxlen=1)
        progress = Progress(tol=tol, rounds_allowed=allowed, stagnation=Stagnation(4, self.shares.dtype))

        def improve(fits: list[Progress]) -> None:
            halvings = max(progress.rounds - 1, 0)  # the first miss is usually the bias's, which the next step mends
            with rows.monitor.stage("solve"):
                solver.minimise(_AIM * tol / 2**halvings, partial(self._after_step, solver, l2))

        def certify(fits: list[Progress]) -> list[Certified]:
            nonlocal steps
            with rows.monitor.stage("gradient"):
                parameters, bound, certificate = solver.certify(tol)
            coef, bias, taken, steps = (
                parameters[:, :-1].contiguous(),
                parameters[:, -1],
                solver.steps - steps,
                solver.steps,
            )
            estimates.append(Estimate(coef, bias, bound, row_gradients=certificate.row_gradients))
            return [Certified(bound, coef, bias, l2, self.projection.size, taken, rows.passes, taken >= MOST_STEPS)]

        run_rounds([progress], improve, certify, self.start.history)
        self._after_step(solver, l2, gap := progress.bound.gap)
        warning = None if gap <= tol else stopped_short(problem, self.plan, progress.rounds, gap, progress.stuck)
        return replace(estimates[0], warning=warning), progress.stuck and warning is not None

    def _held_rows(self, places: Tensor) -> RowBlocks:
        """Return some rows of A. Unless A is one tensor, a pass copies them."""
        rows, places = self.problem.data.rows, send(places, self.shares.device)
        matrix = rows.matrix if self.problem.shape.is_one_tensor else None
        held = Matrix(rows.take(places)) if matrix is None else Sample(matrix, places)
        return Promoted(held) if self.plan.float64 else held

    def search(self) -> Switch | None:
        """Choose l2, unless a stall calls for a switch.

        Each value starts on the line through the two solutions before it, as a function of log l2. None of them is
        returned, so none is certified.
        """
        problem, search, validation = self.problem, self.start.search, self.problem.validation
        rows, places, tol = problem.data.rows, folds_of(problem), max(PATH_TOL, problem.settings.tol)
        held = [self._held_rows(part) for part in places]
        weights = [training_weights(problem, part, self.shares) for part in places]
        folds = [replace(self.data, sample_weight=sample_weight) for sample_weight in weights] or [self.data]
        solved: list[list[tuple[float, Tensor, Tensor]]] = [[] for _ in folds]  # l2, parameters and masses
        leading: dict[float, tuple[Tensor, Tensor]] = {}

        def solve_fold(number: int, l2: float) -> tuple[Tensor, bool]:
            earlier = solved[number]
            guess, masses = earlier[-1][1:] if earlier else self._begin_at
            if len(earlier) > 1:
                (first, older, _), (second, newer, _) = earlier
                guess = older.lerp(newer, min(math.log(first / l2) / math.log(first / second), 2))
            with rows.monitor.stage("solve"):
                solver = self.solver(folds[number], l2, guess, masses)
                arrived = solver.minimise(tol, partial(self._after_step, solver, l2), certifies=False) is Status.SOLVED
            solved[number] = [*earlier[-1:], (l2, parameters := solver.extrapolated(), solver.masses)]
            with rows.monitor.stage("validate"):
                if validation is not None:
                    return validation.logits([self._uncentred(parameters)])[0], arrived
                return held[number].matmul(self.data.design.scaled(parameters[:, :-1])).add_(
                    parameters[:, -1:]
                ), arrived

        def solve(values: list[float]) -> list[Solved] | Switch:
            (l2,) = values
            for value in leading.keys() - {search.leader}:
                del leading[value]
            logits, arrived = zip(*(solve_fold(number, l2) for number in range(len(folds))), strict=True)
            if not all(arrived) and (other := after_a_stall(problem, self.plan, self.start)) is not None:
                return Switch(other, None, 0, rows.passes)
            leading[l2] = solved[0][-1][1:]
            return [Solved(logits, stalled=not all(arrived))]

        if (switch := searcher_of(problem, search, places).run(solve)) is not None:
            return switch
        (chosen,) = search.chosen or problem.l2
        nearest = min(leading, key=lambda value: abs(math.log(value / chosen)), default=None)
        self._begin_at = self._begin_at if nearest is None else leading[nearest]
        return None

    def revalued(self, estimate: Estimate, l2: float, coef: Tensor, bias: Tensor) -> Bound:
        """Return the bound for other parameters, such as the rounded ones, from the estimate's lower bound on F*."""
        loss = self.data.evaluate(torch.cat([coef, bias[:, None].to(coef.dtype)], 1), gradient=False)[0]
        return estimate.bound.at(self.data.rows.group.read(loss + l2 / 2 * coef.to(loss.dtype).square().sum())[0])

    def finish(self) -> Outcome:
        problem, rows, (l2,) = self.problem, self.problem.data.rows, self.start.search.chosen or self.problem.l2
        with rows.monitor.stage("solve"):
            solver = self.solver(self.data, l2, *self._begin_at)
        estimate, stalled = self.solve(solver, l2, problem.settings.tol)
        with rows.monitor.stage("gradient"):
            stored = as_stored(problem, estimate, partial(self.revalued, estimate, l2))
        return Outcome(stored, self.plan, (l2,), rows.passes, self.projection.size, stalled)


class Fused(Route):
    name = "fused"

    def serves(self) -> bool:
        shape, loss = self.shape, self.settings.loss
        if shape.kernel or shape.sparse or self.settings.l2_per_output or shape.outputs < FEWEST_OUTPUTS:
            return False
        return loss.task != "regression" and not loss.is_non_smooth and self.sketch_and_solver_are_automatic

    @cached_property
    def _axes(self) -> tuple[int, int]:
        """The axes on which each output has its own Hessian, and those of the covariance. A tight budget gets fewer."""
        shape = self.shape
        size = leading_size(shape.likely_rows, shape.n_features, shape.outputs)
        rank = min(shape.n_features, MOST_AXES if shape.n_features <= MOST_AXES else MOST_AXES // 2)
        while self._memory_with(size, rank) > self.request.limits.device and size > 16:
            size, rank = size * 3 // 4, min(rank, max(4 * size, 512))
        return size, rank

    def _memory_with(self, size: int, rank: int) -> int:
        """Nothing here grows with rows times outputs, as a search keeps logits only for its held-out rows."""
        shape, outputs, footprint = self.shape, self.shape.outputs, self.footprint
        tile = min(tile_rows(outputs, shape.traits.sizes), shape.local_rows) * (10 * outputs + 3 * shape.n_features)
        batch = 4 * min(shape.traits.sizes.tile, outputs * rows_per_output(size) * size)
        vectors = (4 * MEMORY + 16 + 3 * (footprint.solutions - 1)) * outputs * shape.n_features
        held_rows = (
            min(shape.local_rows * shape.folds // FOLD_PARTS, 2 * shape.most_held_rows) if self.request.searches else 0
        )
        copied = 0 if shape.is_one_tensor else shape.n_features
        solving = (max(tile, batch) + vectors + held_rows * (outputs + copied)) * shape.itemsize
        solving += footprint.class_hessians(shape.n_features, size)
        return max(footprint.axes(shape.n_features, rank), solving) + 64 * shape.local_rows

    def memory(self) -> int:
        return self._memory_with(*self._axes)

    def time(self) -> float:
        shape, prices, size = self.shape, self.shape.prices, self._axes[0]
        rows, columns, outputs = shape.likely_rows, shape.n_features, shape.outputs
        losses = prices.logit * rows * outputs / 2
        step = costs.one_pass(shape, 2 * outputs) + losses + prices.product(outputs, columns, 6 * columns)
        preparing = axes_price(prices, rows, columns, size) + 2 * (prices.product(rows, size, 2 * outputs) + losses)
        hessians = sum(hessian_price(prices, rows, columns, outputs, each) for each in (rough_size(size), size))
        solving = hessians + _USUAL_PASSES * (step + prices.launch)
        solving *= _OUTLIERS_COST if shape.has_outliers else 1
        return preparing + 2 * rows * columns * shape.fetch + costs.fits(self.request) * solving

    def replaces(self) -> frozenset[str]:
        """With very many outputs, `full` has the same preconditioner and keeps all logits besides."""
        shape = self.shape
        return frozenset({"full"} if shape.outputs > MOST_BLOCKS and not (shape.has_outliers or shape.is_wide) else ())

    def ruled_out_by_a_stall(self) -> frozenset[str]:
        return frozenset({self.name})

    def reason(self) -> str:
        outputs, size = self.shape.outputs, self._axes[0]
        return f"{outputs:,} outputs share each pass, and each has its own Hessian on {size} principal axes"

    def plan(self) -> Plan:
        return replace(super().plan(), sketch_size=self._axes[0], capacity=self._axes[1])

    @staticmethod
    def begin(problem: Problem, plan: Plan, start: Start) -> Attempt:
        return FusedFit(problem, plan, start)
