"""From an open session and its model to weights and a report."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsketch.backend.checks import ConvergenceWarning
from torchsketch.backend.precision import widest
from torchsketch.fitting.defaults import default_l2, suppressed_columns, target_factor
from torchsketch.fitting.model import Model, track_count
from torchsketch.fitting.session import Session
from torchsketch.fitting.validation import Validation, hold_out
from torchsketch.recovery.certified import DEFAULT_ROUNDS, Growth, Track
from torchsketch.recovery.checkpoint import Checkpoint
from torchsketch.recovery.estimators import first_order, iterative, zero_order
from torchsketch.recovery.path import Search, Walk, automatic_grid
from torchsketch.recovery.report import Candidate, FitReport
from torchsketch.recovery.rounding import as_stored
from torchsketch.recovery.run import Estimate, Run
from torchsketch.solvers.objective import Objective, Point

Path = tuple[Candidate, ...]


def _l2(session: Session, model: Model) -> float:
    """Return the one l2 that was given, or else the default."""
    settings, targets = session.settings, session.targets
    if isinstance(settings.l2, float | tuple):
        return settings.l2 if isinstance(settings.l2, float) else min(settings.l2)
    count = targets.total_weight if session.front.counts_weights else targets.weighted_count
    if session.old_defaults:
        return default_l2(model.mean_square, count)
    factor = target_factor(settings.loss, targets.truth, targets.weights, session.reading.group)
    return factor * default_l2(model.spread(), count)


def _objective(session: Session, l2: float, dtype: torch.dtype) -> Objective:
    settings, targets, rows = session.settings, session.targets, session.rows
    task, precise, weights = settings.loss.task, None, targets.weights.to(dtype).to(rows.device)
    if task == "regression":
        settings.loss.check_targets(rows.group.host_sum(targets.weights @ targets.truth), settings.bias)
        targets = replace(targets, truth=targets.truth - session.target_centre)
        precise = targets.for_loss(task, widest(rows.device), rows.device)
    encoded = targets.for_loss(task, dtype, rows.device)
    return Objective(
        settings.loss, encoded, weights, targets.coding.outputs, targets.count, l2, settings.bias, rows.group, precise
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
    targets = session.targets
    labels = (
        targets.weights
        @ ((targets.truth.sum(1) if targets.truth.ndim > 1 else targets.truth) * session.rows.raw_norms.cpu()).double()
    )
    judges = {
        "validation": "" if validation is None else validation.summary,
        "split": f"seed {settings.seed}, {objective.group.size} ranks" if validation is None else "",
        "metric": f"{settings.metric_name}, {float(objective.group.host_sum(labels)):.5g}",
    }
    checkpoint.claim(problem, judges)


def _may_promote(session: Session, model: Model) -> bool:
    """Could float64 arithmetic reach a `tol` that the head's own type can show?"""
    reachable = session.settings.tol > 4 * torch.finfo(torch.float32).eps and session.front.dtype.itemsize >= 4
    reachable &= not session.front.kernel  # its float32 logits would lose all that float64 had gained
    return session.settings.grows and reachable and model.dtype != widest(session.front.device)


class Fit:
    """A model, and the run on it. Where float32 arithmetic is not enough, both are built again in float64."""

    def __init__(self, session: Session, build: Callable[[bool], Model]) -> None:
        self.session, self._build, self.model = session, build, build(False)
        monitor = session.reading.monitor
        self.run = Run(self.model.space, session.settings.solver, session.random(4), monitor, [], self._bias_offset)
        with monitor.stage("prepare"):
            self.objective = _objective(session, _l2(session, self.model), self.model.dtype)
        del self.model.space  # so that it is freed if growth replaces it

    def _bias_offset(self, weights: Tensor) -> Tensor:
        return self.session.target_centre - self.model.offset_logits(weights)

    def promote(self) -> bool:
        if not _may_promote(self.session, self.model):
            return False
        try:
            with warnings.catch_warnings(action="ignore"):  # they have been given
                self.model = self._build(True)
        except MemoryError:
            return False
        self.run.space, self.objective = self.model.space, _objective(self.session, self.objective.l2, torch.float64)
        del self.model.space
        return True

    def stored(self, estimate: Estimate) -> Estimate:
        session, model = self.session, self.model
        dtype = session.rows.dtype if session.front.follows_data else session.front.dtype
        rounded = partial(model.rounded, dtype=dtype)
        return as_stored(estimate, self.run, self.objective, dtype, session.settings.tol, rounded, model.mean_row)


def _certified(fit: Fit, validation: Validation | None) -> tuple[Estimate, Path]:
    session, run = fit.session, fit.run
    settings, checkpoint = session.settings, session.checkpoint
    if (torch.finfo(torch.float32).eps * run.space.row_norm) ** 2 > 0.1 * settings.tol * fit.objective.l2:
        fit.promote()  # the gradient's rounding error alone would use up tol
    growth, search, objective = Growth(run, fit.model.whole_space, settings.max_rounds), Search(), fit.objective
    if checkpoint is not None:
        _claim(checkpoint, session, fit.model, objective, validation)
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
        folds, judge = hold_out(session, objective, run) if validation is None else ([objective], validation.judge)
        grid = settings.l2 if isinstance(settings.l2, tuple) else automatic_grid(objective.l2)
        default = objective.l2 if settings.l2 == "auto" else None
        window = track_count(settings, run.space.costly) - 1
        walk = Walk(grid, window, default, judge, settings.tol, validation is None and settings.metric is None)
        start = walk.choose(growth, folds, begin(), search, save)
    else:
        start = begin()
    fit.objective = replace(objective, l2=search.chosen or objective.l2)
    track = Track(fit.objective, start, settings.tol)
    del start
    estimate = growth.finish(track, save)
    spent = (
        track.stalled and not track.bound.gap <= settings.tol and track.rounds < (settings.max_rounds or DEFAULT_ROUNDS)
    )
    if spent and fit.promote():
        growth, weights = Growth(run, fit.model.whole_space, settings.max_rounds), estimate.weights.double()
        start = growth.start_from(weights, estimate.bias.double(), weights[:0])
        track = Track(fit.objective, start, settings.tol, rounds=0)
        estimate = growth.finish(track, save)
    stored = fit.stored(estimate)
    if stored.complaint and not estimate.complaint and estimate.bound.gap > settings.tol / 10:
        track.tol /= 10  # rounding may have taken only the last of the room
        estimate = growth.finish(track, save)
        stored = fit.stored(replace(estimate, complaint=None) if estimate.bound.gap <= settings.tol else estimate)
    return replace(stored, logits=track.point.logits), search.path


def _warn_of_scales(fit: Fit, estimate: Estimate) -> None:
    session, objective = fit.session, fit.objective
    settings = session.settings
    if session.front.kernel or settings.standardize or settings.l2 not in (None, "auto") or estimate.logits is None:
        return
    if estimate.complaint or not settings.grows or session.old_defaults:
        return
    slopes = objective.new_logits()
    objective.sweep(estimate.logits, slopes)
    power = (slopes.square_().sum(0) / objective.weights.clamp_min(torch.finfo(slopes.dtype).tiny)).sum()
    count = round(1 / float(objective.group.host_sum(session.targets.weights.square().sum())))
    (total,) = objective.group.read(objective.group.sum(power[None])[0])
    if message := suppressed_columns(estimate.weights, objective.l2, session.moments.variance, total, count):
        warnings.warn(message, stacklevel=5)


def solve(session: Session, build: Callable[[bool], Model]) -> tuple[Model, Estimate, FitReport]:
    """Fit, and warn of anything short of what was asked. If warnings are errors, the head is still untouched."""
    settings, group, fit, path = session.settings, session.reading.group, Fit(session, build), Path()
    run = fit.run
    with run.monitor.stage("prepare"):
        validation = None if session.validation is None else Validation(session, fit.model, run)
    if settings.grows:
        estimate, path = _certified(fit, validation)
    elif settings.recovery == "first_order":
        estimate = fit.stored(first_order(run, fit.objective, settings.tol, plain=not settings.sketch.whitened))
    elif settings.recovery == "zero_order":
        estimate = fit.stored(zero_order(run, fit.objective, settings.tol))
    else:
        estimate = fit.stored(iterative(run, fit.objective, settings.tol, settings.max_rounds))
    estimate = replace(estimate, weights=group.share(estimate.weights), bias=group.gather(estimate.bias)[0])
    if not (torch.isfinite(estimate.weights).all() and torch.isfinite(estimate.bias).all()):
        raise FloatingPointError(f"the weights overflowed {session.front.dtype}: {estimate.complaint or 'raise l2'}")
    gap, objective = estimate.bound.gap if estimate.certified else None, fit.objective
    if validation is not None and not path:
        (verdict,) = validation.verdicts(estimate.weights, estimate.bias)
        path = (Candidate(objective.l2, verdict.score, verdict.loss, gap),)
    _warn_of_scales(fit, estimate)
    if estimate.complaint is not None:
        warnings.warn(estimate.complaint, ConvergenceWarning, stacklevel=4)
    coding = session.targets.coding
    return (
        fit.model,
        estimate,
        FitReport(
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
            cache=fit.model.cache,
            path=path,
            n_features=session.rows.width,
            n_outputs=coding.outputs,
            n_classes=len(coding.classes) if coding.kind == "classes" and coding.classes else None,
            n_ignored=session.targets.dropped,
        ),
    )
