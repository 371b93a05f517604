"""Choosing l2 on validation rows: a path from strong to weak that shares one growing subspace."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torchsketch.recovery.certified import Growth, Track
from torchsketch.recovery.report import Candidate
from torchsketch.solvers.objective import Objective, Point

_TOL = 0.03  # a gap at which a validation score no longer moves
SHARED_VALUES = 3  # that ride on the same passes, when passes are costly


@dataclass(frozen=True)
class Verdict:
    score: float
    noise: float  # the score's standard error
    loss: float

    def beats(self, other: "Verdict") -> bool:
        return (self.score, -self.loss) > (other.score, -other.loss)

    def is_clearly_below(self, other: "Verdict") -> bool:
        return self.score < other.score - other.noise and self.loss > other.loss


Judge = Callable[[list[Point]], list[Verdict]]


def automatic_grid(default: float) -> list[float]:
    """Half decades around the default, whole ones far from it. The path ends once it is past the peak."""
    powers = [4, 3, *(half / 2 for half in range(4, -7, -1)), -4, -5, -6, -7, -8]
    return [default * 10**power for power in powers]


class Search:
    """The values judged so far, strongest first. `chosen` is set once the search has ended."""

    def __init__(self) -> None:
        self.path: tuple[Candidate, ...] = ()
        self.verdicts: list[Verdict] = []
        self.chosen: float | None = None
        self.best = 0  # a place on the path
        self._least_loss, self._idle = math.inf, 0

    def add(self, candidate: Candidate, noise: float) -> None:
        verdict = Verdict(candidate.score, noise, candidate.loss)
        self.path += (candidate,)
        self.verdicts.append(verdict)
        first, least, best = self.path[0].loss, self._least_loss, self.verdicts[self.best]
        learning = least < first - 0.01 * abs(first)  # else l2 may still be crushing all
        gained = verdict.loss < least - (1e-3 * abs(verdict.loss) if learning else 0)
        if gained or verdict is best or verdict.score > best.score:
            self._idle = 0
        else:
            self._idle += learning or verdict.loss > least
        self._least_loss = min(least, verdict.loss)
        if verdict.beats(best):
            self.best = len(self.path) - 1

    def rules_out(self, verdict: Verdict) -> bool:
        return bool(self.verdicts) and verdict.is_clearly_below(self.verdicts[self.best])

    @property
    def past_the_peak(self) -> bool:
        """Have the last two values brought nothing?"""
        return self._idle >= 2


@dataclass(frozen=True)
class Walk:
    """Tries the values of `grid`, `window` at a time; unless `whole`, only until the peak is past."""

    grid: Sequence[float]
    window: int
    whole: bool
    judge: Judge
    tol: float

    def choose(
        self, growth: Growth, objective: Objective, start: Point, search: Search, after_round: Callable[[Track], object]
    ) -> Point:
        """Bring `search` to its end, and return a point from which to fit the chosen value."""
        grid = sorted(set(self.grid), reverse=True)
        best: list[Track] = []  # none while the best is a value that an interrupted fit judged
        while len(search.path) < len(grid) and (self.whole or not search.past_the_peak):
            tracks = [
                Track(replace(objective, l2=l2), _copy(start), max(self.tol, _TOL), final=False)
                for l2 in grid[len(search.path) :][: self.window]
            ]
            growth.tracks, active = tracks + best, tracks
            verdicts: dict[Track, Verdict] = {}
            while active:
                growth.round(active)
                after_round(active[0])
                verdicts.update(zip(active, self.judge([track.point for track in active]), strict=True))
                active = [track for track in active if not (track.done or search.rules_out(verdicts[track]))]
            for track in tracks:
                verdict = verdicts[track]
                search.add(Candidate(track.objective.l2, verdict.score, verdict.loss, track.bound.gap), verdict.noise)
                if search.best == len(search.path) - 1:
                    best = [track]
            start = tracks[-1].point
        search.chosen = search.path[search.best].l2
        return best[0].point if best else start


def _copy(point: Point) -> Point:
    return replace(point, logits=point.logits.clone(), hessian=None)
