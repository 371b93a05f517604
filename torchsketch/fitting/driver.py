"""From an open session and its model to weights and a report."""

import warnings
from dataclasses import replace

import torch

from torchsketch.backend.checks import ConvergenceWarning
from torchsketch.backend.precision import widest
from torchsketch.fitting.model import Model, track_count
from torchsketch.fitting.session import Session
from torchsketch.fitting.validation import Validation, hold_out
from torchsketch.recovery.certified import Growth, Track
from torchsketch.recovery.checkpoint import Checkpoint
from torchsketch.recovery.estimators import first_order, iterative, zero_order
from torchsketch.recovery.path import Search, Walk, automatic_grid
from torchsketch.recovery.report import Candidate, FitReport
from torchsketch.recovery.run import Estimate, Run, revalue
from torchsketch.solvers.objective import Objective, Point

Path = tuple[Candidate, ...]


def default_l2(mean_square: float, count: float) -> float:
    return 0.05 * (mean_square or 1) / count


def _objective(session: Session, model: Model) -> Objective:
    settings, targets, rows = session.settings, session.targets, session.rows
    count = targets.total_weight if session.front.counts_weights else targets.weighted_count
    l2 = settings.l2 if isinstance(settings.l2, float) else default_l2(model.mean_square, count)
    task, precise = settings.loss.task, None
    if task == "regression":
        precise = targets.for_loss(task, widest(rows.device), rows.device)
        settings.loss.check_targets(rows.group.sum(precise @ session.weights.to(precise.dtype)), settings.bias)
    encoded = targets.for_loss(task, rows.dtype, rows.device)
    return Objective(
        settings.loss,
        encoded,
        session.weights,
        targets.coding.outputs,
        targets.count,
        l2,
        settings.bias,
        rows.group,
        precise,
    )


def _claim(
    checkpoint: Checkpoint, session: Session, model: Model, objective: Objective, validation: Validation | None
) -> None:
    settings = session.settings
    problem = {
        "number of rows": objective.count,
        "number of features": session.rows.width,
        "number of outputs": objective.outputs,
        "head": "kernel" if session.front.kernel else "linear",
        "loss": type(settings.loss).__name__,
        "bias": settings.bias,
        "l2": settings.l2,
        "mean squared row norm": model.mean_square,
    }
    if validation is None:
        checkpoint.claim(problem, "", f"seed {settings.seed}, {objective.group.size} ranks")
    else:
        checkpoint.claim(problem, validation.summary, "")


def _certified(
    session: Session, model: Model, run: Run, objective: Objective, validation: Validation | None
) -> tuple[Estimate, Objective, Path]:
    settings, checkpoint = session.settings, session.checkpoint
    growth, search = Growth(run, model.whole_space, settings.max_rounds), Search()
    if checkpoint is not None:
        _claim(checkpoint, session, model, objective, validation)
        search = checkpoint.search()

    def begin() -> Point:
        if checkpoint is None or checkpoint.saved is None:
            return objective.origin(run.space.matrix.width)
        with run.monitor.stage("checkpoint"):
            return checkpoint.restore(growth, objective.weights)

    def save(track: Track) -> None:
        if checkpoint is not None:
            checkpoint.write(growth, track, search)

    if settings.chooses_l2 and search.chosen is None:
        training, judge = hold_out(session, objective) if validation is None else (objective, validation.judge)
        grid = settings.l2 if isinstance(settings.l2, tuple) else automatic_grid(objective.l2)
        walk = Walk(grid, track_count(settings, run.space.costly) - 1, settings.l2 != "auto", judge, settings.tol)
        start = walk.choose(growth, training, begin(), search, save)
    else:
        start = begin()
    objective = replace(objective, l2=search.chosen or objective.l2)
    track = Track(objective, start, settings.tol)
    del start
    return growth.finish(track, save), objective, search.path


def _as_stored(
    estimate: Estimate, model: Model, run: Run, objective: Objective, dtype: torch.dtype, tol: float
) -> Estimate:
    """Round to a half-precision head's type, and judge what it will really hold."""
    weights, bias = model.rounded(estimate.weights, dtype), estimate.bias.to(dtype).to(estimate.bias.dtype)
    if not estimate.certified:
        return replace(estimate, weights=weights, bias=bias)
    with run.monitor.stage("gradient"):
        images = run.space.images(weights)
        bound = revalue(objective, estimate.bound, images, bias, run.space.norms(weights, images))
    lost = f"rounding the weights to {dtype} raised the gap to {bound.gap:.1e}, above tol={tol:g}; use a float32 head"
    return Estimate(
        weights, bias, bound, complaint=estimate.complaint or (lost if bound.gap > tol >= estimate.bound.gap else None)
    )


def solve(session: Session, model: Model) -> tuple[Estimate, FitReport]:
    """Fit, and warn of anything short of what was asked. If warnings are errors, the head is still untouched."""
    settings, group = session.settings, session.reading.group
    run = Run(model.space, settings.solver, session.random(4), session.reading.monitor)
    del model.space  # so that it is freed if growth replaces it
    with run.monitor.stage("prepare"):
        objective, path = _objective(session, model), Path()
        validation = None if session.validation is None else Validation(session, model, run)
    if settings.grows:
        estimate, objective, path = _certified(session, model, run, objective, validation)
    elif settings.recovery == "first_order":
        estimate = first_order(run, objective, settings.tol, plain=not settings.sketch.whitened)
    elif settings.recovery == "zero_order":
        estimate = zero_order(run, objective, settings.tol)
    else:
        estimate = iterative(run, objective, settings.tol, settings.max_rounds)
    if session.front.dtype.itemsize < 4:
        estimate = _as_stored(estimate, model, run, objective, session.front.dtype, settings.tol)
    estimate = replace(estimate, weights=group.share(estimate.weights), bias=group.share(estimate.bias))
    if not (torch.isfinite(estimate.weights).all() and torch.isfinite(estimate.bias).all()):
        raise FloatingPointError(f"the weights overflowed {session.front.dtype}: {estimate.complaint or 'raise l2'}")
    gap = estimate.bound.gap if estimate.certified else None
    if validation is not None and not path:
        (verdict,) = validation.verdicts(estimate.weights, estimate.bias)
        path = (Candidate(objective.l2, verdict.score, verdict.loss, gap),)
    if estimate.complaint is not None:
        warnings.warn(estimate.complaint, ConvergenceWarning, stacklevel=4)
    return estimate, FitReport(
        n_samples=objective.count,
        l2=objective.l2,
        passes=run.space.passes,
        rounds=len(run.history),
        subspace_size=run.space.matrix.width,
        objective=estimate.bound.value,
        gap=gap,
        converged=gap is not None and gap <= settings.tol,
        seconds=dict(run.monitor.seconds),
        history=tuple(run.history),
        recovery=settings.recovery,
        cache=model.cache,
        path=path,
    )
