"""What the iterative routes share: resume, serve the search for l2, reach tol, and round the weights."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

from torch import Tensor

from torchsketch.files.checkpoint import Checkpoint
from torchsketch.fitting.problem import Problem
from torchsketch.planning.footprint import values_at_once
from torchsketch.planning.plan import Plan
from torchsketch.planning.planner import cheapest
from torchsketch.recovery.growth import Growth, Progress
from torchsketch.recovery.run import Estimate, Run
from torchsketch.routes.base import Handover, Outcome, Start
from torchsketch.selection.search import Judge, Search, Solved, search_l2
from torchsketch.sketches.subspace import Subspace
from torchsketch.solvers.objective import Objective, Point

_TIGHTER = 10  # times, when rounding the weights has used up what was left of tol
PATH_TOL = 0.03  # a gap at which a held-out score no longer moves
_FOLDS_TOL = 3e-3  # folds share a subspace, which leaks the held-out labels into a rougher solution


def _first_point(problem: Problem, start: Start, growth: Growth, objective: Objective) -> Point:
    checkpoint, like = problem.checkpoint, objective.weights
    if start.point is not None:
        warm, slopes = growth.start_from(start.point[0].to(like.dtype), start.point[1]), objective.new_logits()
        cold = objective.origin(growth.run.space.matrix.width)
        better = problem.shape.kernel or objective.value(warm, slopes) < objective.value(cold, slopes)
        return warm if better else cold
    if checkpoint is None or (saved := checkpoint.point()) is None:
        return objective.origin(growth.run.space.matrix.width)
    with growth.run.monitor.stage("checkpoint"):
        weights, directions = (part.to(like.dtype).to(like.device) for part in (saved[0], checkpoint.directions()))
        return growth.start_from(weights, saved[1], directions)


def _save(checkpoint: Checkpoint, growth: Growth, search: Search) -> None:
    space = growth.run.space
    grown = space.basis[space.seeds :] if isinstance(space, Subspace) else None
    checkpoint.write(*growth.latest(), grown, search, growth.run.monitor)


class _Path:
    """Solves values of l2 for the search. They share the space, and each starts from the one before."""

    def __init__(self, problem: Problem, growth: Growth, objective: Objective, point: Point, search: Search) -> None:
        self._problem, self._growth, self._search = problem, growth, search
        self._held = [rows.to(point.logits.device) for rows in problem.folds]
        self._folds = [objective.without(rows) for rows in self._held] or [objective]
        self._starts, self._tol = [point] * len(self._folds), PATH_TOL if len(self._folds) == 1 else _FOLDS_TOL
        self._solved: list[Progress] = []

    def _leading(self) -> list[Progress]:
        return [fit for fit in self._solved if fit.objective.l2 == self._search.leader][:1]

    def best_point(self) -> Point:
        return next((fit.point for fit in self._leading()), self._starts[0])

    def _logits(self, values: list[list[Progress]]) -> list[list[Tensor]]:
        validation, run = self._problem.validation, self._growth.run
        if validation is None:
            return [[fit.point.logits[:, rows] for fit, rows in zip(fits, self._held, strict=True)] for fits in values]
        with run.monitor.stage("validate"):
            return [[logits] for logits in validation.logits([run.weights_and_bias(fits[0].point) for fits in values])]

    def solve(self, values: list[float], judge: Judge) -> None:
        tol = max(self._tol, self._problem.settings.tol)
        active = every = [
            [
                Progress(replace(fold, l2=l2), replace(point, logits=point.logits.clone()), tol, final=False)
                for fold, point in zip(self._folds, self._starts, strict=True)
            ]
            for l2 in values
        ]
        self._solved = self._growth.fits = [*chain(*every), *self._leading()]
        while active:
            self._growth.round([fit for fit in chain(*active) if not fit.done])
            hopeful = []
            for fits, logits in zip(active, self._logits(active), strict=True):
                gap, stuck = max(fit.bound.gap for fit in fits), any(fit.stuck for fit in fits)
                hopeful.append(judge(Solved(fits[0].objective.l2, logits, gap, stuck and gap > PATH_TOL)))
            active = [
                fits for fits, hope in zip(active, hopeful, strict=True) if hope and not all(f.done for f in fits)
            ]
        self._starts = [fit.point for fit in every[-1]]


@dataclass(frozen=True)
class _Replanner:
    """Tells the planner what the fit has learnt, and hands over if another route is now the cheapest."""

    problem: Problem
    plan: Plan
    search: Search

    def _cheapest(self, **learnt: Any) -> Plan:
        request = self.problem.request(chosen=self.search.chosen)
        found = cheapest(replace(request.promoted() if self.plan.float64 else request, **learnt)) or self.plan
        if found.route == "fused":
            return found
        return replace(found, sketch=self.plan.sketch, sketch_size=self.plan.sketch_size)

    def before_growing(self, columns: int, done: int, left: float | None) -> None:
        if (other := self._cheapest(grown=columns, rounds_done=done, rounds_left=left)).route != self.plan.route:
            raise Handover(other)

    def on_slow_solve(self, steps: int) -> None:
        other = self._cheapest(steps_done=steps, exact=False)
        if other.route == "interior" != self.plan.route:  # the only one whose steps do not depend on the problem
            raise Handover(other)


def _finish(problem: Problem, growth: Growth, objective: Objective) -> tuple[Estimate, Estimate]:
    """Return the estimate, and the same as the head will store it."""
    tol, estimate = problem.settings.tol, growth.finish()
    stored = problem.as_stored(estimate, partial(growth.run.revalued, objective, estimate))
    if stored.warning and tol / _TIGHTER < estimate.bound.gap <= tol:
        for fit in growth.fits:
            fit.tol /= _TIGHTER
        estimate = growth.finish()
        estimate = replace(estimate, warning=None) if estimate.bound.gap <= tol else estimate
        stored = problem.as_stored(estimate, partial(growth.run.revalued, objective, estimate))
    return estimate, stored


def solve_to_tol(problem: Problem, plan: Plan, start: Start, run: Run) -> Outcome:
    settings, checkpoint, objective, search = (
        problem.settings,
        problem.checkpoint,
        problem.objective(plan),
        start.search,
    )
    growth = Growth(run, settings.max_rounds)
    point = _first_point(problem, start, growth, objective.with_l2(search.chosen or problem.l2))
    if not problem.shape.kernel:
        planner = _Replanner(problem, plan, search)
        growth.before_growing, run.on_slow_solve = planner.before_growing, planner.on_slow_solve
    growth.after_round = None if checkpoint is None else partial(_save, checkpoint, growth, search)
    try:
        if settings.chooses_l2 and search.chosen is None:
            path = _Path(problem, growth, objective, point, search)
            search_l2(search, problem.rules, problem.scorer(problem.folds), path.solve, values_at_once(problem.shape))
            point = path.best_point()
            del path
        l2, warm = search.chosen or problem.l2, start.point is not None
        growth.fits = [
            Progress(objective.part(outputs, value), point.part(outputs), settings.tol, outputs, warm=warm)
            for value, outputs in problem.parts(l2)
        ]
        del point  # its logits are large, and the fits will replace them
        growth.spent_rounds = start.rounds
        estimate, stored = _finish(problem, growth, objective.with_l2(l2))
    except Handover:
        start.point, start.rounds = growth.latest(), max(fit.rounds * fit.final for fit in growth.fits)
        raise
    finally:
        growth.after_round = None  # which refers to it, and would keep its memory
    stalled = not estimate.bound.gap <= settings.tol and any(fit.stuck for fit in growth.fits)
    return Outcome(
        estimate=stored, plan=plan, l2=l2, passes=run.space.passes, columns=run.space.matrix.width, stalled=stalled
    )
