"""Many outputs by fused passes over A, which keep no logits. `solvers/fused/` has the parts."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchsketch.backend.random import Stream
from torchsketch.fitting.linear import LinearModel
from torchsketch.fitting.problem import Problem
from torchsketch.losses.masked import Masked
from torchsketch.planning.plan import Plan
from torchsketch.recovery.growth import DEFAULT_ROUNDS, stopped_short
from torchsketch.recovery.run import Estimate, RowLosses
from torchsketch.results.report import Round
from torchsketch.routes.base import Outcome, Start
from torchsketch.routes.certified import PATH_TOL
from torchsketch.selection.search import Judge, Solved, search_l2
from torchsketch.solvers.duality import Bound
from torchsketch.solvers.fused.passes import FusedLoss, RowLogits
from torchsketch.solvers.fused.projection import Projection, principal_axes, project, sample_size, uniform_sample
from torchsketch.solvers.fused.solver import FusedLBFGS
from torchsketch.solvers.fused.warm_start import constant_value, warm_start
from torchsketch.solvers.objective import Stagnation

_AIM = 0.75  # of tol, that the expected gap must reach before a pass is spent on a certificate


@dataclass(frozen=True)
class _Fit:
    """What all the solves of one fit share."""

    problem: Problem
    model: LinearModel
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
        checkpoint, like = self.problem.checkpoint, self.shares
        point = self.start.point or (checkpoint and checkpoint.point())
        if not point:
            return None
        coef = point[0].to(like.dtype).to(like.device)
        bias = (point[1] - self.problem.bias_offset(coef)).to(like.dtype).to(like.device)
        parameters = torch.cat([coef, bias[:, None]], 1)
        return parameters - parameters.mean(0) if self.data.loss.shift_invariant else parameters

    def solver(self, data: FusedLoss, l2: float, start: Tensor | None, masses: Tensor | None = None) -> FusedLBFGS:
        """Return a solver at `start`, unless zero weights are better; then, or without one, SGD gives the start."""
        random = self.problem.random(Stream.SOLVER)
        if start is not None:
            solver = FusedLBFGS(
                data, self.projection, l2, start, self.shares / 10 if masses is None else masses, random
            )
            if masses is not None or solver.iterate.value <= constant_value(data, self.shares, random):
                return solver
        return FusedLBFGS(
            data, self.projection, l2, *warm_start(data, self.projection, self.shares, l2, random), random
        )

    def solve(
        self, solver: FusedLBFGS, l2: float, tol: float, held_out: RowLogits | None = None
    ) -> tuple[Estimate, bool]:
        """Run rounds of L-BFGS and a certificate until the gap is within `tol`. Also say if progress ended first."""
        problem, rows, checkpoint = self.problem, self.model.rows, self.problem.checkpoint
        stagnation, goal = Stagnation(4, self.shares.dtype), _AIM * tol
        most_rounds = problem.settings.max_rounds or DEFAULT_ROUNDS

        def after_step(gap: float) -> None:
            rows.monitor.note(l2, rows.passes, gap)
            if checkpoint is not None:
                checkpoint.write(*self._uncentred(solver.iterate.parameters), None, self.start.search, rows.monitor)

        for rounds in range(1, most_rounds + 1):
            steps = solver.steps
            with rows.monitor.stage("solve"):
                solver.minimise(goal, after_step)
            with rows.monitor.stage("gradient"):
                parameters, bound, certificate = solver.certify(self.model.row_norm, [held_out] if held_out else [])
            coef, bias = parameters[:, :-1].contiguous(), parameters[:, -1]
            totals = rows.passes, rows.monitor.elapsed, rows.group.sent
            self.start.history.append(
                Round(l2, self.projection.size, solver.steps - steps, bound.value, bound.gap, *totals)
            )
            rows.monitor.end_round(self.start.history[-1], coef, bias)
            stuck = stagnation.reached(bound.value, bound.excess) or bound.is_rounding(tol)
            if bound.gap <= tol or stuck:
                break
            goal /= 1 if rounds == 1 else 2  # the first miss is usually the bias's, which the next step mends
        after_step(bound.gap)
        warning = None if bound.gap <= tol else stopped_short(rounds, bound.gap, tol, stuck, coef.dtype)
        row_losses = RowLosses(certificate.row_losses, certificate.row_gradients)
        return Estimate(coef, bias, bound, warning=warning, rows=row_losses), stuck and warning is not None

    def search(self, start: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
        """Choose l2, and return the parameters and the masses at the best value.

        Each value starts on the line through the two solutions before it, as a function of log l2.
        """
        problem, search, validation = self.problem, self.start.search, self.problem.validation
        held = [rows.to(self.shares.device) for rows in problem.folds]
        folds = [self.data.without(rows) for rows in held] or [self.data]
        solved: list[list[tuple[float, Tensor, Tensor]]] = [[] for _ in folds]  # l2, parameters and masses
        leading: dict[float, tuple[Tensor, Tensor]] = {}

        def solve_fold(number: int, l2: float) -> tuple[Tensor, float, bool]:
            earlier, logits = solved[number], RowLogits(held[number], self.data) if held else None
            guess, masses = earlier[-1][1:] if earlier else (start, None)
            if len(earlier) > 1:
                (first, older, _), (second, newer, _) = earlier
                guess = older.lerp(newer, min(math.log(first / l2) / math.log(first / second), 2))
            solver = self.solver(folds[number], l2, guess, masses)
            estimate, stuck = self.solve(solver, l2, max(PATH_TOL, problem.settings.tol), logits)
            parameters = torch.cat([estimate.weights, estimate.bias[:, None]], 1)
            solved[number] = [*earlier[-1:], (l2, parameters, solver.masses)]
            if logits is not None:
                return logits.values, estimate.bound.gap, stuck
            assert validation is not None
            with self.model.rows.monitor.stage("validate"):
                return validation.logits([self._uncentred(parameters)])[0], estimate.bound.gap, stuck

        def solve(values: list[float], judge: Judge) -> None:
            for l2 in values:
                for value in leading.keys() - {search.leader}:
                    del leading[value]
                logits, gaps, stuck = zip(*(solve_fold(number, l2) for number in range(len(folds))), strict=True)
                judge(Solved(l2, list(logits), max(gaps), any(stuck)))
                leading[l2] = solved[0][-1][1:]

        search_l2(search, problem.rules, problem.scorer(problem.folds), solve, 1)
        assert search.chosen is not None
        nearest = min(leading, key=lambda value: abs(math.log(value / search.chosen[0])), default=None)  # type: ignore[index]
        return (start, None) if nearest is None else leading[nearest]

    def revalued(self, estimate: Estimate, l2: float, coef: Tensor, bias: Tensor) -> Bound:
        """Return the bound for other parameters, such as the rounded ones, from the estimate's lower bound on F*."""
        loss = self.data.evaluate(torch.cat([coef, bias[:, None].to(coef.dtype)], 1), gradient=False)[0]
        return estimate.bound.at(self.data.rows.group.read(loss + l2 / 2 * coef.to(loss.dtype).square().sum())[0])


def _prepared(problem: Problem, plan: Plan, start: Start) -> _Fit:
    """Find the principal axes from a sample of rows, and take the pass that projects all rows on them."""
    model, settings, targets = problem.model, problem.settings, problem.data.targets
    assert isinstance(model, LinearModel)
    rows, dtype = model.working_rows(plan), problem.dtype(plan)
    data = FusedLoss(
        loss=Masked(settings.loss) if problem.data.lacks_targets else settings.loss,
        rows=rows,
        scale=None if model.scale is None else model.scale.to(dtype),
        targets=targets.by_block(settings.loss.task, dtype, rows.device),
        sample_weight=targets.weights.to(dtype).to(rows.device),
        outputs=targets.coding.outputs,
        count=targets.count,
        bias=settings.bias,
    )
    with model.rows.monitor.stage("sketch"):
        count = -(-sample_size(plan.capacity) * rows.count // targets.count)
        source = model.rows.matrix if problem.shape.whole else model.rows
        assert source is not None
        sample = data.scaled(uniform_sample(source, count, problem.random(Stream.PRINCIPAL_AXES)).to(dtype))
        axes = principal_axes(sample, plan.capacity, settings.bias, rows.group)
        del sample
    with model.rows.monitor.stage("project"):
        projection = project(rows, data.scale, axes, plan.sketch_size or 1)
    shares = rows.group.host_sum(targets.shares()).to(dtype).to(rows.device)
    return _Fit(problem, model, start, data, projection, shares)


def follow(problem: Problem, plan: Plan, start: Start) -> Outcome:
    fit, settings = _prepared(problem, plan, start), problem.settings
    parameters, masses = fit.given_start(), None
    if settings.chooses_l2 and start.search.chosen is None:
        parameters, masses = fit.search(parameters)
    (l2,), rows = start.search.chosen or problem.l2, fit.model.rows
    with rows.monitor.stage("solve"):
        solver = fit.solver(fit.data, l2, parameters, masses)
    estimate, stalled = fit.solve(solver, l2, settings.tol)
    stored = problem.as_stored(estimate, partial(fit.revalued, estimate, l2))
    return Outcome(
        estimate=stored, plan=plan, l2=(l2,), passes=rows.passes, columns=fit.projection.size, stalled=stalled
    )
