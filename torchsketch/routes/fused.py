"""Many outputs by fused passes over A, which keep no logits. `solvers/fused/` has the parts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchsketch.backend.random import Stream
from torchsketch.fitting.problem import Problem
from torchsketch.planning import costs
from torchsketch.planning.plan import FOLD_PARTS, MOST_HELD_ROWS, Plan
from torchsketch.planning.settings import DEFAULT_ROUNDS
from torchsketch.recovery.certificate import Estimate
from torchsketch.recovery.rounding import as_stored
from torchsketch.routes.base import Outcome, Route, Start, Switch, stopped_short
from torchsketch.routes.planner import after_a_stall
from torchsketch.selection.holdout import folds_of, searcher_of, training_weights
from torchsketch.selection.search import PATH_TOL
from torchsketch.solvers.duality import Bound
from torchsketch.solvers.fused.passes import FusedLoss, Observer, RowLogits, tile_rows
from torchsketch.solvers.fused.preconditioner import (
    BATCH_ENTRIES,
    hessian_price,
    leading_size,
    rough_size,
    rows_per_output,
)
from torchsketch.solvers.fused.projection import (
    MOST_AXES,
    Projection,
    axes_price,
    principal_axes,
    project,
    sample_size,
    uniform_sample,
)
from torchsketch.solvers.fused.solver import MEMORY, MOST_STEPS, FusedLBFGS
from torchsketch.solvers.fused.warm_start import constant_value, warm_start
from torchsketch.solvers.hessian import MOST_BLOCKS
from torchsketch.solvers.stopping import Stagnation

FEWEST_OUTPUTS = 17  # with fewer, logits take little memory, and whole Hessians little time
_USUAL_PASSES = 16
_OUTLIERS_COST = 100  # times the passes: an outlier's loss is a sharp kink, which needs a line search on kept logits
_AIM = 0.75  # of tol, that the expected gap must reach before a pass is spent on a certificate


@dataclass(frozen=True)
class _Fit:
    """What all the solves of one fit share."""

    problem: Problem
    plan: Plan
    start: Start
    data: FusedLoss
    projection: Projection
    shares: Tensor  # (k,) each output's weighted share of positive targets

    def _uncentred(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weights, and the bias of the uncentred problem in float64 on the host."""
        coef = parameters[:, :-1]
        return coef, parameters[:, -1].cpu().double() + self.problem.bias_offset(coef)

    def given_start(self) -> Tensor | None:
        """Return the parameters of a warm start, a checkpoint or an earlier route, if there are any."""
        checkpoint, like = self.start.checkpoint, self.shares
        point = self.start.point or (checkpoint and checkpoint.point())
        if not point:
            return None
        coef = point[0].to(like.dtype).to(like.device)
        bias = (point[1] - self.problem.bias_offset(coef)).to(like.dtype).to(like.device)
        parameters = torch.cat([coef, bias[:, None]], 1)
        return parameters - parameters.mean(0) if self.data.loss.shift_invariant else parameters

    def solver(
        self,
        data: FusedLoss,
        l2: float,
        start: Tensor | None,
        masses: Tensor | None,
        observers: Sequence[Observer] = (),
    ) -> FusedLBFGS:
        """Return a solver at `start`, unless zero weights are better; then, or without one, SGD gives the start."""
        random = self.problem.random(Stream.SOLVER)
        begin = partial(FusedLBFGS, data, self.projection, l2, random=random, observers=observers)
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
        problem, monitor = self.problem, self.problem.data.rows.monitor
        stagnation, target_gap = Stagnation(4, self.shares.dtype), _AIM * tol
        for rounds in range(1, (problem.settings.max_rounds or DEFAULT_ROUNDS) + 1):
            steps = solver.steps
            with monitor.stage("solve"):
                solver.minimise(target_gap, partial(self._after_step, solver, l2))
            with monitor.stage("gradient"):
                parameters, bound, certificate = solver.certify(tol)
            coef, bias = parameters[:, :-1].contiguous(), parameters[:, -1]
            self.start.history.record(
                l2, self.projection.size, solver.steps - steps, bound, problem.data.rows.passes, coef, bias
            )
            stuck = bound.has_stalled(stagnation, tol) or solver.steps - steps >= MOST_STEPS
            if stuck or bound.gap <= tol:
                break
            target_gap /= 1 if rounds == 1 else 2  # the first miss is usually the bias's, which the next step mends
        self._after_step(solver, l2, bound.gap)
        warning = None if bound.gap <= tol else stopped_short(problem, self.plan, rounds, bound.gap, stuck)
        estimate = Estimate(coef, bias, bound, warning=warning, row_gradients=certificate.row_gradients)
        return estimate, stuck and warning is not None

    def search(self, start: Tensor | None) -> tuple[Tensor | None, Tensor | None] | Switch:
        """Choose l2, and return the parameters and the masses at the best value; or hand on if a value stalls.

        Each value starts on the line through the two solutions before it, as a function of log l2. None of them is
        returned, so none is certified.
        """
        problem, search, validation, rows = (
            self.problem,
            self.start.search,
            self.problem.validation,
            self.problem.data.rows,
        )
        places = folds_of(problem)
        held = [part.to(self.shares.device) for part in places]
        folds = [replace(self.data, sample_weight=training_weights(problem, part, self.shares)) for part in places] or [
            self.data
        ]
        solved: list[list[tuple[float, Tensor, Tensor]]] = [[] for _ in folds]  # l2, parameters and masses
        leading: dict[float, tuple[Tensor, Tensor]] = {}

        def solve_fold(number: int, l2: float) -> tuple[Tensor, bool]:
            earlier, logits = solved[number], [RowLogits(held[number], self.data)] if held else []
            guess, masses = earlier[-1][1:] if earlier else (start, None)
            if len(earlier) > 1:
                (first, older, _), (second, newer, _) = earlier
                guess = older.lerp(newer, min(math.log(first / l2) / math.log(first / second), 2))
            with rows.monitor.stage("solve"):
                solver, tol = self.solver(folds[number], l2, guess, masses, logits), max(PATH_TOL, problem.settings.tol)
                arrived = solver.minimise(tol, partial(self._after_step, solver, l2), certifies=False)
            solved[number] = [*earlier[-1:], (l2, solver.iterate.parameters, solver.masses)]
            if validation is None:
                return logits[0].values, arrived
            with rows.monitor.stage("validate"):
                return validation.logits([self._uncentred(solver.iterate.parameters)])[0], arrived

        searcher = searcher_of(problem, search, places)
        for (l2,) in searcher.batches():
            leading = {value: point for value, point in leading.items() if value == search.leader}
            logits, arrived = zip(*(solve_fold(number, l2) for number in range(len(folds))), strict=True)
            if not all(arrived) and (other := after_a_stall(problem, self.plan, self.start)) is not None:
                return Switch(other, None, 0, rows.passes)
            searcher.judge(l2, list(logits), stalled=not all(arrived))
            leading[l2] = solved[0][-1][1:]
            del logits
        (chosen,) = search.chosen or problem.l2
        nearest = min(leading, key=lambda value: abs(math.log(value / chosen)), default=None)
        return (start, None) if nearest is None else leading[nearest]

    def revalued(self, estimate: Estimate, l2: float, coef: Tensor, bias: Tensor) -> Bound:
        """Return the bound for other parameters, such as the rounded ones, from the estimate's lower bound on F*."""
        loss = self.data.evaluate(torch.cat([coef, bias[:, None].to(coef.dtype)], 1), gradient=False)[0]
        return estimate.bound.at(self.data.rows.group.read(loss + l2 / 2 * coef.to(loss.dtype).square().sum())[0])


def _prepared(problem: Problem, plan: Plan, start: Start) -> _Fit:
    """Find the principal axes from a sample of rows, and take the pass that projects all rows on them."""
    rows, targets = problem.data.rows, problem.data.targets
    data = problem.fused_loss(plan)
    dtype = problem.dtype(plan)
    with rows.monitor.stage("sketch"):
        wanted = -(-sample_size(plan.capacity) * rows.n_rows // targets.n_rows)
        source = rows.matrix if problem.shape.is_one_tensor else rows
        assert source is not None
        sample = data.design.scaled(uniform_sample(source, wanted, problem.random(Stream.PRINCIPAL_AXES)).to(dtype))
        axes = principal_axes(sample, plan.capacity, problem.settings.bias, rows.group)
        del sample
    with rows.monitor.stage("project"):
        projection = project(data.design, axes, plan.sketch_size or 1)
    shares = rows.group.host_all_reduce(targets.shares()).to(dtype).to(rows.device)
    return _Fit(problem, plan, start, data, projection, shares)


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
        on_cpu = self.request.limits.host is None
        tile = min(tile_rows(outputs, on_cpu), shape.local_rows) * (10 * outputs + 3 * shape.n_features)
        batch = 4 * min(BATCH_ENTRIES["cpu" if on_cpu else "gpu"], outputs * rows_per_output(size) * size)
        vectors = (4 * MEMORY + 16 + 3 * (footprint.solutions - 1)) * outputs * shape.n_features
        held_rows = (
            min(shape.local_rows * shape.folds // FOLD_PARTS, 2 * MOST_HELD_ROWS) if self.request.searches else 0
        )
        solving = (max(tile, batch) + vectors + held_rows * outputs) * shape.itemsize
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
        return frozenset({"full"} if self.shape.outputs > MOST_BLOCKS and not self.shape.has_outliers else ())

    def gives_way(self) -> frozenset[str]:
        return frozenset({self.name})

    def reason(self) -> str:
        outputs, size = self.shape.outputs, self._axes[0]
        return f"{outputs:,} outputs share each pass, and each has its own Hessian on {size} principal axes"

    def plan(self) -> Plan:
        return replace(super().plan(), sketch_size=self._axes[0], capacity=self._axes[1])

    @staticmethod
    def solve(problem: Problem, plan: Plan, start: Start) -> Outcome | Switch:
        fit, settings, rows = _prepared(problem, plan, start), problem.settings, problem.data.rows
        parameters, masses = fit.given_start(), None
        if settings.chooses_l2 and start.search.chosen is None:
            if isinstance(found := fit.search(parameters), Switch):
                return found
            parameters, masses = found
        (l2,) = start.search.chosen or problem.l2
        with rows.monitor.stage("solve"):
            solver = fit.solver(fit.data, l2, parameters, masses)
        estimate, stalled = fit.solve(solver, l2, settings.tol)
        stored = as_stored(problem, estimate, partial(fit.revalued, estimate, l2))
        columns = fit.projection.size
        return Outcome(estimate=stored, plan=plan, l2=(l2,), passes=rows.passes, columns=columns, stalled=stalled)
