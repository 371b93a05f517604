"""The rules: one finish line, a judge who works off the clock, and each peer at its best settings."""

import math
import statistics
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsketch.cli.peers import LBFGS, SVRG, ConstantSGD, CosineAdam, CosineSGD, Iterate, Peer, Problem
from torchsketch.heads.linear import SketchedLinearHead
from torchsketch.ops.devices import sizes, synchronise
from torchsketch.ops.precision import accumulation_dtype, full_precision
from torchsketch.ops.products import pieces

EXCESS = 1e-4  # the finish line: the share by which F may lie above the optimum
GOOD_SCORE = 0.002  # a test score is good if it is no further than this below the optimum's
OURS = {"torchsketch": "newton", "Sketch-SVRG": "svrg", "Sketch-SGD": "sgd"}
METHODS = ("torchsketch", "L-BFGS", "SVRG", "SGD", "Adam", "constant-step SGD", "Sketch-SVRG", "Sketch-SGD")
_FIRST_TRIES = {
    "L-BFGS": LBFGS(1),
    "SVRG": SVRG(),
    "SGD": CosineSGD(),
    "Adam": CosineAdam(),
    "constant-step SGD": ConstantSGD(),
}
_LOOSER_TOLS = (3, 0.3, 0.03, 3e-3)  # of the fits that make the head's curve
_PATIENCE, _LEAST_SECONDS = 30, 3.0  # a peer gets so many times the head's time, or these seconds if they are more
_STEP_FACTOR, _CURVATURE_FACTOR = 3.0, 5.0  # between neighbours in a search for settings


class Mark(NamedTuple):
    """An iterate as the judge saw it."""

    seconds: float
    excess: float
    score: float
    passes: float


@dataclass(frozen=True)
class Run:
    settings: Any
    curve: list[Mark]

    @property
    def excess(self) -> float:
        return min(mark.excess for mark in self.curve)

    @property
    def arrived(self) -> bool:
        return self.curve[-1].excess <= EXCESS

    @property
    def rank(self) -> tuple[bool, float]:
        """Less is better: those that arrive go by their time, and the others by how near they end."""
        return not self.arrived, self.curve[-1].seconds if self.arrived else self.curve[-1].excess


@dataclass
class Course:
    """A `problem` with its `optimum`. `score` judges parameters on the test rows, and `clock` reads seconds."""

    problem: Problem
    optimum: float
    score: Callable[[Tensor], float] = lambda parameters: math.nan
    clock: Callable[[], float] = field(default_factory=lambda: perf_counter)

    def now(self) -> float:
        synchronise(self.problem.a.device)
        return self.clock()

    def excess(self, iterate: Iterate) -> float:
        """Return the share by which F lies above the optimum. Near the finish line it is computed in float64."""
        value, scale = iterate.value, abs(self.optimum) or 1
        if value is None:
            loss = self.problem.data.evaluate(iterate.parameters, gradient=False)[0]
            value = float(loss + self.problem.l2 / 2 * iterate.parameters[:, :-1].square().sum())
        if value - self.optimum <= 1.1 * EXCESS * scale:
            value = value_at(self.problem, iterate.parameters)
        return (value - self.optimum) / scale if math.isfinite(value) else math.inf

    def run(self, peer: Peer, limit: float, passes: float = math.inf) -> Run:
        """Run a peer to the finish line, to its own end, or until it has used so many seconds or passes."""
        curve: list[Mark] = []
        zero = self.now()
        for iterate in peer.iterates(self.problem):
            seconds = self.now() - zero
            curve.append(Mark(seconds, self.excess(iterate), self.score(iterate.parameters), iterate.passes))
            has_diverged = curve[-1].excess == math.inf and iterate.value is None
            if curve[-1].excess <= EXCESS or has_diverged or seconds > limit or iterate.passes >= passes:
                break
            zero = self.now() - seconds
        return Run(peer, curve)

    def _best_lbfgs(self, limit: float) -> list[Run]:
        runs: list[Run] = []

        def trial(curvature: float | None) -> Run:  # one that is slower than the best so far need not finish
            runs.append(
                self.run(LBFGS(curvature), min([limit, *(run.curve[-1].seconds for run in runs if run.arrived)]))
            )
            return runs[-1]

        loss = self.problem.loss
        usual = 0.1 / self.problem.outputs if loss.saturates else loss.smoothness or 1
        _walk(trial, usual, _CURVATURE_FACTOR)
        trial(None)
        return [min(runs, key=lambda run: run.rank)]

    def _best_constant(self, kind: Callable[[float], Peer], limit: float) -> list[Run]:
        """The step is chosen on runs of a quarter of the time."""
        peer = _walk(lambda step: self.run(kind(step), limit / 4), 10, _STEP_FACTOR).settings
        return [self.run(peer, limit)]

    def _best_schedule(self, peer: CosineSGD, limit: float) -> list[Run]:
        """Double the epochs until a run arrives or time is up. The step is chosen again while runs are short."""
        runs: list[Run] = []
        while not runs or not (runs[-1].arrived or 2 * runs[-1].curve[-1].seconds > limit or peer.epochs > 1 << 12):
            if runs and 2 * runs[-1].curve[-1].seconds > limit / 4:
                runs.append(self.run(peer, math.inf))
            else:
                runs.append(_walk(lambda step: self.run(replace(peer, step=step), math.inf), peer.step, _STEP_FACTOR))  # noqa: B023
            peer = replace(runs[-1].settings, epochs=2 * peer.epochs)
        return runs

    def tuned(self, method: str, limit: float) -> list[Run]:
        """Return a peer's run at its best settings, after its best runs on any shorter schedules."""
        self.run(_FIRST_TRIES[method], math.inf, passes=1)  # so that nothing is timed on its first call
        if method == "L-BFGS":
            return self._best_lbfgs(limit)
        if method in ("SGD", "Adam"):
            return self._best_schedule(CosineSGD() if method == "SGD" else CosineAdam(), limit)
        return self._best_constant(SVRG if method == "SVRG" else ConstantSGD, limit)


def _walk(trial: Callable[[float], Run], start: float, factor: float) -> Run:
    """Multiply a setting by `factor`, or else divide it, for as long as that gives a better run."""
    best, setting = trial(start), start
    for change in (factor, 1 / factor):
        for _ in range(8):
            has_diverged = best.curve[-1].excess > 1e3 and change < 1
            if not ((other := trial(setting * change)).rank < best.rank or has_diverged):
                break
            best, setting = other, setting * change
        if setting != start:
            break
    return best


def value_at(problem: Problem, parameters: Tensor) -> float:
    """Return F, in the widest type that the device has."""
    a, wide = problem.a, parameters.to(accumulation_dtype(parameters.device))
    step = max(sizes(a.device).copied // max(a.shape[1], problem.outputs), 1)
    total = problem.l2 / 2 * wide[:, :-1].square().sum()
    for rows, targets in zip(pieces(a, step), problem.targets.split(step, -1), strict=True):
        logits = torch.addmm(wide[:, -1:], wide[:, :-1], rows.to(wide.dtype).T)
        targets = targets.to(wide.dtype) if targets.is_floating_point() else targets
        total += problem.loss.evaluate(logits, targets, problem.data.sample_weight[: len(rows)])[0].sum() / len(a)
    return float(total)


class Race:
    """Times the head and its peers on a `problem`, whose targets the head takes as `y`."""

    def __init__(
        self, problem: Problem, y: Any, limit: float, repeats: int, score: Callable[[Tensor], float] | None = None
    ) -> None:
        self._problem, self._y, self._limit, self._repeats = problem, y, limit, repeats
        self._course = Course(problem, math.nan) if score is None else Course(problem, math.nan, score)
        best = self._fit("newton", EXCESS / 30)[0].parameters
        with full_precision(problem.a.device):
            self._course.optimum, self.optimum_score = value_at(problem, best), self._course.score(best)
        self._peers_limit = limit

    def _fit(self, solver: str, tol: float) -> tuple[Iterate, float, str]:
        problem = self._problem
        head = SketchedLinearHead(loss=problem.loss, l2=problem.l2, tol=tol, solver=solver, device=problem.a.device)
        began = self._course.now()
        with warnings.catch_warnings(action="ignore"):  # the judge decides
            report = head.fit(problem.a, self._y, progress=False).report
        seconds = self._course.now() - began
        assert head.bias is not None and report is not None and report.plan is not None
        parameters = torch.cat([head.weight, head.bias[:, None]], 1).detach()
        return Iterate(parameters, report.passes), seconds, f"{solver}, {report.plan.route} route"

    def _ours(self, solver: str, tol: float = EXCESS) -> Run:
        iterate, seconds, settings = self._fit(solver, tol)
        score = self._course.score(iterate.parameters)
        return Run(settings, [Mark(seconds, self._course.excess(iterate), score, iterate.passes)])

    def result(self, method: str) -> dict[str, Any]:
        """Race one of METHODS. Every timed run comes after others of the same method, which have warmed it up."""
        with full_precision(self._problem.a.device):
            if method in OURS:  # each point of its curve is a whole fit
                self._ours(OURS[method], _LOOSER_TOLS[0])
                shorter = [self._ours(OURS[method], tol) for tol in _LOOSER_TOLS]
                runs = [self._ours(OURS[method]) for _ in range(self._repeats)]
            else:
                *shorter, best = self._course.tuned(method, self._peers_limit)
                runs = [
                    self._course.run(best.settings, 2 * self._peers_limit) for _ in range(self._repeats * best.arrived)
                ]
                runs = runs or [best]
        times = sorted(run.curve[-1].seconds for run in runs)
        run = next(run for run in runs if run.curve[-1].seconds == statistics.median_high(times))
        if method == "torchsketch":
            self._peers_limit = min(self._limit, max(_PATIENCE * run.curve[-1].seconds, _LEAST_SECONDS))
        ends = [each.curve[-1] for each in shorter]
        curve = sorted([mark for mark in ends if mark < run.curve[-1]] + run.curve) if method in OURS else run.curve
        good = [mark.seconds for mark in ends + curve if mark.score >= self.optimum_score - GOOD_SCORE]
        return {
            "seconds": statistics.median(times),
            "range": [times[0], times[-1]],
            "repeats": len(times),
            "arrived": run.arrived,
            "excess": run.excess,
            "passes": run.curve[-1].passes,
            "score": run.curve[-1].score,
            "seconds_to_a_good_score": min(good, default=None),
            "settings": str(run.settings),
            "curve": [(mark.seconds, mark.excess) for mark in curve],
            "scores": [(mark.seconds, mark.score) for mark in curve],
            "shorter_runs": [{"settings": str(each.settings), **each.curve[-1]._asdict()} for each in shorter],
        }

    def results(self) -> Iterator[tuple[str, dict[str, Any]]]:
        return ((method, self.result(method)) for method in METHODS)
