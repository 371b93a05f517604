"""What the routes around the certified loop share: find a start, choose l2, reach tol, and round the weights."""

from dataclasses import replace

from torchsketch.backend.transfers import send_like
from torchsketch.fitting.problem import Problem
from torchsketch.planning.footprint import values_at_once
from torchsketch.planning.plan import Plan
from torchsketch.planning.settings import DEFAULT_ROUNDS
from torchsketch.recovery.growth import point_at
from torchsketch.recovery.run import Run
from torchsketch.recovery.state import FitState, joined_estimate
from torchsketch.routes.base import Outcome, Start, Switch, finished, stopped_short
from torchsketch.routes.certified import CertifiedLoop
from torchsketch.routes.path import SharedPath
from torchsketch.selection.search import Solved
from torchsketch.solvers.objective import Objective, Point

_TIGHTER = 10  # tol is divided by this if rounding the weights has used up what was left of it


def _first_point(problem: Problem, start: Start, run: Run, objective: Objective) -> Point:
    """Return the given point unless zero weights are better, or else a checkpoint's, or else zero weights."""
    checkpoint, like = start.checkpoint, objective.sample_weight
    if start.point is not None:
        warm = point_at(run, start.point[0].to(like.dtype), start.point[1])
        scratch = objective.new_logits()
        cold = objective.origin(run.space.matrix.n_columns)
        is_better = problem.shape.kernel or objective.value(warm, scratch) < objective.value(cold, scratch)
        return warm if is_better else cold
    if checkpoint is None or (saved := checkpoint.point()) is None:
        return objective.origin(run.space.matrix.n_columns)
    with run.monitor.stage("checkpoint"):
        weights, directions = (send_like(part, like) for part in (saved[0], checkpoint.directions()))
        return point_at(run, weights, saved[1], directions)


def _outcome(loop: CertifiedLoop, l2: tuple[float, ...]) -> Outcome:
    problem, plan, estimate = loop.problem, loop.plan, joined_estimate(loop.fits)
    gap, worst = estimate.bound.gap, max(loop.fits, key=lambda fit: fit.bound.gap)
    is_short = not gap <= problem.settings.tol
    if is_short:
        warning = stopped_short(problem, plan, loop.start.rounds + worst.rounds, gap, worst.stuck)
        estimate = replace(estimate, warning=warning)
    return finished(problem, plan, loop.run, estimate, l2, is_short and any(fit.stuck for fit in loop.fits))


def _search(loop: CertifiedLoop, objective: Objective, point: Point) -> Point | Switch:
    """Choose l2, and return a start for the final fit."""
    path = SharedPath(loop.problem, loop.run, objective, point, loop.start.search)

    def solve(values: list[float]) -> list[Solved] | Switch:
        loop.fits = path.begin(values)
        return loop.rounds() or path.solved()

    return path.searcher.run(solve, values_at_once(loop.problem.shape)) or path.best_point()


def solve_to_tol(problem: Problem, plan: Plan, start: Start, run: Run) -> Outcome | Switch | None:
    """Fit in the space of `run`, with its solver."""
    settings, objective, search = problem.settings, problem.objective(plan), start.search
    loop, tol = CertifiedLoop(problem, plan, start, run), settings.tol
    point = _first_point(problem, start, run, objective.with_l2(search.chosen or problem.l2))

    if settings.chooses_l2 and search.chosen is None:
        if isinstance(found := _search(loop, objective, point), Switch):
            return found
        point = found
        del found
    if start.ends_with_the_search:
        return None
    l2, is_warm = search.chosen or problem.l2, start.point is not None
    rounds = (settings.max_rounds or DEFAULT_ROUNDS) - start.rounds
    loop.fits = [
        FitState(
            objective.part(outputs, value), point.part(outputs), outputs, warm=is_warm, tol=tol, rounds_allowed=rounds
        )
        for value, outputs in problem.parts(l2)
    ]
    del point  # its logits are large, and the fits will replace them
    result = loop.rounds() or _outcome(loop, l2)

    gap = joined_estimate(loop.fits).bound.gap if isinstance(result, Outcome) and result.estimate.warning else 0
    if tol / _TIGHTER < gap <= tol:
        for fit in loop.fits:
            fit.tol /= _TIGHTER
        result = loop.rounds() or _outcome(loop, l2)
    return result
