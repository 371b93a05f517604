"""Choosing l2 on validation rows: a path from strong to weak that shares one growing subspace."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

from torchsketch.recovery.certified import Growth, Track
from torchsketch.recovery.report import Candidate
from torchsketch.solvers.objective import Objective, Point

_TOL = 0.03  # a gap at which a validation score no longer moves
_FOLDS_TOL = 3e-3  # folds share a subspace, which leaks the held-out labels into a rougher solution
_LEARNT, _FLAT = 0.01, 1e-3  # relative changes of the validation loss: a real fall, and none to speak of
_LOWER, _CHANCE = 0.02, 1.5  # what it takes to displace the default: a share of its loss, or standard errors
SHARED_VALUES = 3  # that ride on the same passes, when passes are costly


@dataclass(frozen=True)
class Verdict:
    score: float
    noise: float  # the score's standard error
    loss: float

    def is_clearly_below(self, other: "Verdict") -> bool:
        return self.score < other.score - other.noise and self.loss > other.loss


Judge = Callable[[list[list[Point]]], list[Verdict]]  # from each value's points, one a fold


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

    def add(self, candidate: Candidate, noise: float) -> None:
        self.path += (candidate,)
        self.verdicts.append(Verdict(candidate.score, noise, candidate.loss))

    def _best_of(self, places: Iterable[int]) -> int:
        return max(places, key=lambda place: (self.path[place].score, -self.path[place].loss))

    @property
    def best(self) -> int:
        """The place on the path of the best score. Ties go to the lower loss."""
        return self._best_of(range(len(self.path)))

    def rules_out(self, verdict: Verdict) -> bool:
        return bool(self.verdicts) and verdict.is_clearly_below(self.verdicts[self.best])

    def is_past_the_peak(self, default: float, thorough: bool) -> bool:
        """Have the last two values brought nothing, where a flat or a noisy start cannot be the reason?

        A search may end before the `default` only if it is not `thorough`, has learnt, and is clearly overfitting.
        """
        if len(self.path) < 3 or self.best >= len(self.path) - 2:
            return False
        first, least = self.path[0].loss, min(entry.loss for entry in self.path[:-2])
        latest = min(entry.loss for entry in self.path[-2:])
        learnt, rising = least < first - _LEARNT * abs(first), latest > least + _FLAT * abs(least)
        if latest < least - _FLAT * abs(least):
            return False
        if self.path[-1].l2 > default:
            return not thorough and learnt and rising
        return rising or (learnt and self.path[-1].l2 < default / 5)

    def choice(self, default: float | None) -> int:
        """Return the best place. Against a `default`, a value must have a lower loss too, or lead beyond chance."""
        near = [default is not None and math.isclose(entry.l2, default, rel_tol=1e-3) for entry in self.path]
        if not any(near):
            return self.best
        usual = self.verdicts[near.index(True)]
        return self._best_of(
            place
            for place, verdict in enumerate(self.verdicts)
            if verdict is usual
            or verdict.loss < usual.loss - _LOWER * abs(usual.loss)
            or verdict.score > usual.score + _CHANCE * usual.noise
        )


@dataclass(frozen=True)
class Walk:
    """Tries the values of `grid`, `window` at a time: all of them, or, around a `default`, until the peak is past."""

    grid: Sequence[float]
    window: int
    default: float | None
    judge: Judge
    tol: float
    prefers_default: bool

    def choose(
        self,
        growth: Growth,
        folds: list[Objective],
        start: Point,
        search: Search,
        after_round: Callable[[Track], object],
    ) -> Point:
        """Bring `search` to its end, and return a point from which to fit the chosen value."""
        grid, starts = sorted(set(self.grid), reverse=True), [start] * len(folds)
        tol = max(self.tol, _TOL if len(folds) == 1 else _FOLDS_TOL)
        best: list[Track] = []  # none while the best is a value that an interrupted fit judged
        while len(search.path) < len(grid):
            if self.default is not None and search.is_past_the_peak(self.default, thorough=len(folds) > 1):
                break
            values = {
                l2: [
                    Track(replace(fold, l2=l2), _copy(point), tol, final=False)
                    for fold, point in zip(folds, starts, strict=True)
                ]
                for l2 in grid[len(search.path) :][: self.window]
            }
            growth.tracks = [*chain(*values.values()), *best]
            verdicts: dict[float, Verdict] = {}
            active = values
            while active:
                growth.round([track for track in chain(*active.values()) if not track.done])
                after_round(next(iter(active.values()))[0])
                points = [[track.point for track in tracks] for tracks in active.values()]
                verdicts.update(zip(active, self.judge(points), strict=True))
                active = {
                    l2: tracks
                    for l2, tracks in active.items()
                    if not (all(track.done for track in tracks) or search.rules_out(verdicts[l2]))
                }
            for l2, tracks in values.items():
                verdict, gap = verdicts[l2], max(track.bound.gap for track in tracks)
                search.add(Candidate(l2, verdict.score, verdict.loss, gap), verdict.noise)
                if search.best == len(search.path) - 1:
                    best = tracks[:1]
            starts = [track.point for track in tracks]
        search.chosen = search.path[search.choice(self.default if self.prefers_default else None)].l2
        return best[0].point if best else starts[0]


def _copy(point: Point) -> Point:
    return replace(point, logits=point.logits.clone(), hessian=None)
