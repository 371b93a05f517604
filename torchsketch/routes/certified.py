"""What the iterative routes share: resume, choose l2, run rounds until the gap is within tol, and round."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torchsketch.files.checkpoint import Checkpoint
from torchsketch.fitting.problem import Problem
from torchsketch.fitting.validation import copy_keys, hold_out
from torchsketch.planning.costs import values_at_once
from torchsketch.planning.plan import Plan
from torchsketch.recovery.growth import DEFAULT_ROUNDS, Growth, LargerSpace, Progress
from torchsketch.recovery.run import Run
from torchsketch.routes.base import Outcome, Start
from torchsketch.selection.search import PathSolver, Search, automatic_grid
from torchsketch.solvers.objective import Objective, Point

_TIGHTER = 10  # times, when rounding the weights has used up what was left of tol


def _claim(checkpoint: Checkpoint, problem: Problem) -> Search:
    """Make sure that the checkpoint is this problem's, and return its search for l2."""
    settings, targets, rows, validation = problem.settings, problem.data.targets, problem.data.rows, problem.validation
    facts = {
        "number of rows": targets.count,
        "number of features": rows.width,
        "number of outputs": targets.coding.outputs,
        "head": "kernel" if problem.shape.kernel else "linear",
        "loss": type(settings.loss).__name__,
        "label smoothing": settings.label_smoothing,
        "bias": settings.bias,
        "l2": settings.l2,
        "mean squared row norm": problem.model.mean_square,
    }
    truth = targets.truth.sum(1) if targets.truth.ndim > 1 else targets.truth
    labels = rows.group.host_sum(targets.weights @ (truth * rows.raw_norms.cpu()).double())
    choosers = {
        "validation": "" if validation is None else validation.summary,
        "split": f"seed {settings.seed}, {rows.group.size} ranks" if validation is None else "",
        "metric": f"{settings.metric_name}, {float(labels):.5g}",
    }
    checkpoint.claim(facts, choosers)
    return checkpoint.search()


def _first_point(problem: Problem, start: Start, growth: Growth, objective: Objective) -> Point:
    checkpoint, like = problem.checkpoint, objective.weights
    if start.point is not None:
        warm, slopes = growth.start_from(start.point[0].to(like.dtype), start.point[1]), objective.new_logits()
        cold = objective.origin(growth.run.space.matrix.width)
        better = problem.shape.kernel or objective.value(warm, slopes) < objective.value(cold, slopes)
        return warm if better else cold
    if checkpoint is None or checkpoint.saved is None:
        return objective.origin(growth.run.space.matrix.width)
    with growth.run.monitor.stage("checkpoint"):
        return checkpoint.restore(growth, like)


def _choose_l2(
    problem: Problem,
    growth: Growth,
    objective: Objective,
    point: Point,
    search: Search,
    save: Callable[[Progress], None],
) -> Point:
    settings, validation = problem.settings, problem.validation
    if validation is None:
        old_defaults = problem.checkpoint is not None and problem.checkpoint.old_defaults
        keys = None if old_defaults else copy_keys(problem.data)
        folds, validator = hold_out(problem.data, objective, problem.shape.folds, keys)
    else:
        folds, validator = [objective], partial(validation.of_points, growth.run)
    solver = PathSolver(
        grid=settings.l2 if isinstance(settings.l2, tuple) else automatic_grid(objective.l2),
        window=values_at_once(settings, problem.shape),
        default=objective.l2 if settings.l2 == "auto" else None,
        validator=validator,
        tol=settings.tol,
        prefers_default=problem.prefers_default,
    )
    return solver.choose(growth, folds, point, search, save)


def solve_to_tol(
    problem: Problem, plan: Plan, start: Start, run: Run, larger: LargerSpace = lambda size, far, left: None
) -> Outcome:
    settings, checkpoint, objective = problem.settings, problem.checkpoint, problem.objective(plan)
    growth = Growth(run, larger, settings.max_rounds)
    search = start.search or (Search() if checkpoint is None else _claim(checkpoint, problem))

    def save(fit: Progress) -> None:
        if checkpoint is not None:
            checkpoint.write(growth, fit, search)

    point = _first_point(problem, start, growth, objective)
    if settings.chooses_l2 and search.chosen is None:
        point = _choose_l2(problem, growth, objective, point, search, save)
    objective = replace(objective, l2=search.chosen or objective.l2)
    fit = Progress(objective, point, settings.tol, warm=start.point is not None)
    del point  # its logits are large, and `fit` will replace them
    estimate = growth.finish(fit, save)
    stored = problem.as_stored(estimate, run, objective)
    if stored.warning and settings.tol / _TIGHTER < estimate.bound.gap <= settings.tol:
        fit.tol /= _TIGHTER
        estimate = growth.finish(fit, save)
        stored = problem.as_stored(
            replace(estimate, warning=None) if estimate.bound.gap <= settings.tol else estimate, run, objective
        )
    return Outcome(
        estimate=stored,
        plan=plan,
        l2=objective.l2,
        search=search,
        passes=run.space.passes,
        columns=run.space.matrix.width,
        stalled=not estimate.bound.gap <= settings.tol and fit.rounds < (settings.max_rounds or DEFAULT_ROUNDS),
    )
