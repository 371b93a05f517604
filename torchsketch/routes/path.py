"""The search for l2 in one space. All values and folds share the subspace, and each starts from the value before."""

from dataclasses import replace
from itertools import chain

from torch import Tensor

from torchsketch.backend.transfers import send
from torchsketch.fitting.problem import Problem
from torchsketch.planning.settings import DEFAULT_ROUNDS
from torchsketch.recovery.run import Run
from torchsketch.recovery.state import FitState
from torchsketch.selection.holdout import folds_of, searcher_of, training_weights
from torchsketch.selection.search import PATH_TOL, Search, Solved
from torchsketch.solvers.objective import Objective, Point

_FOLDS_TOL = 3e-3  # folds share a subspace, which would leak the held-out labels into a rougher solution


class SharedPath:
    def __init__(self, problem: Problem, run: Run, objective: Objective, point: Point, search: Search) -> None:
        folds = folds_of(problem)
        self.searcher, self._problem, self._run = searcher_of(problem, search, folds), problem, run
        self._held = [send(rows, point.logits.device) for rows in folds]
        self._objectives = [
            replace(objective, sample_weight=training_weights(problem, rows, objective.sample_weight)) for rows in folds
        ] or [objective]
        self._starts = [point] * len(self._objectives)
        self._fits: list[FitState] = []  # all whose coefficients must follow the subspace
        self._values: list[list[FitState]] = []  # by value and fold
        self._weakest: list[FitState] = []

    def _leader(self) -> list[FitState]:
        return [fit for fit in self._fits if fit.objective.l2 == self.searcher.search.leader][:1]

    def _latest(self) -> list[Point]:
        return [fit.point for fit in self._weakest] or self._starts

    def best_point(self) -> Point:
        """Return a start for the final fit."""
        return next((fit.point for fit in self._leader()), self._latest()[0])

    def begin(self, values: list[float]) -> list[FitState]:
        """Start on the next values. Return their fits, with that of the best value so far."""
        settings, starts = self._problem.settings, self._latest()
        tol = max(PATH_TOL if len(starts) == 1 else _FOLDS_TOL, settings.tol)
        rounds = settings.max_rounds or DEFAULT_ROUNDS
        self._values = [
            [
                FitState(
                    replace(fold, l2=l2),
                    replace(point, logits=point.logits.clone()),
                    final=False,
                    tol=tol,
                    rounds_allowed=rounds,
                )
                for fold, point in zip(self._objectives, starts, strict=True)
            ]
            for l2 in values
        ]
        self._fits = [*chain(*self._values), *self._leader()]
        self._weakest, self._starts = self._values[-1], []
        return self._fits

    def _held_out_logits(self) -> list[list[Tensor]]:
        """Return the logits (k, rows) of each value on each fold's held-out rows."""
        validation, values = self._problem.validation, self._values
        if validation is None:
            return [[fit.point.logits[:, rows] for fit, rows in zip(fits, self._held, strict=True)] for fits in values]
        with self._run.monitor.stage("validate"):
            models = [self._run.weights_and_bias(fits[0].point) for fits in values]
            return [[logits] for logits in validation.logits(models)]

    def solved(self) -> list[Solved]:
        """Return the values that `begin` started on, once their rounds have ended."""
        gaps = [max(fit.bound.gap for fit in fits) for fits in self._values]
        return [
            Solved(logits, gap, any(fit.stuck for fit in fits) and gap > PATH_TOL)
            for fits, gap, logits in zip(self._values, gaps, self._held_out_logits(), strict=True)
        ]
