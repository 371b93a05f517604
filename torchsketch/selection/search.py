"""Choosing l2 on validation rows: a path from strong to weak that shares one growing subspace."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

from torchsketch.recovery.growth import Growth, Progress
from torchsketch.results.report import Candidate
from torchsketch.solvers.objective import Objective, Point

_TOL = 0.03  # a gap at which a validation score no longer moves
_FOLDS_TOL = 3e-3  # folds share a subspace, which leaks the held-out labels into a rougher solution
_LEARNT, _FLAT = 0.01, 1e-3  # relative changes of the validation loss: a real fall, and none to speak of
# What it takes to displace the default: a share of its loss, or so many times 1/√rows; or standard errors of its score.
_LOWER, _LOWER_ROOTS, _CHANCE = 0.02, 2, 2.5


@dataclass(frozen=True)
class ValidationScore:
    score: float
    noise: float  # the score's standard error
    loss: float

    def is_clearly_below(self, other: "ValidationScore") -> bool:
        return self.score < other.score - other.noise and self.loss > other.loss


Validator = Callable[[list[list[Point]]], list[ValidationScore]]  # from each value's points, one a fold


def automatic_grid(default: float) -> list[float]:
    """Half decades around the default, whole ones far from it. The path ends once it is past the peak."""
    powers = [4, 3, *(half / 2 for half in range(4, -7, -1)), -4, -5, -6, -7, -8]
    return [default * 10**power for power in powers]


class Search:
    """The values scored so far, strongest first. `chosen` is set once the search has ended."""

    def __init__(self) -> None:
        self.path: tuple[Candidate, ...] = ()
        self.scores: list[ValidationScore] = []
        self.chosen: float | None = None

    def add(self, candidate: Candidate, noise: float) -> None:
        self.path += (candidate,)
        self.scores.append(ValidationScore(candidate.score, noise, candidate.loss))

    def _best_of(self, places: Iterable[int]) -> int:
        return max(places, key=lambda place: (self.path[place].score, -self.path[place].loss))

    @property
    def best(self) -> int:
        """The place on the path of the best score. Ties go to the lower loss."""
        return self._best_of(range(len(self.path)))

    def rules_out(self, found: ValidationScore) -> bool:
        return bool(self.scores) and found.is_clearly_below(self.scores[self.best])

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

    def choice(self, default: float | None, rows: int) -> int:
        """Return the best place. Against a `default`, a value must have a lower loss too, or lead beyond chance."""
        near = [default is not None and math.isclose(entry.l2, default, rel_tol=1e-3) for entry in self.path]
        if not any(near):
            return self.best
        usual = self.scores[near.index(True)]
        return self._best_of(
            place
            for place, found in enumerate(self.scores)
            if found is usual
            or found.loss < usual.loss - max(_LOWER, _LOWER_ROOTS / rows**0.5) * abs(usual.loss)
            or found.score > usual.score + _CHANCE * usual.noise
        )


@dataclass(frozen=True, kw_only=True)
class PathSolver:
    """Tries the values of `grid`, `window` at a time: all of them, or, around a `default`, until the peak is past."""

    grid: Sequence[float]
    window: int
    default: float | None
    validator: Validator
    tol: float
    prefers_default: bool

    def choose(
        self,
        growth: Growth,
        folds: list[Objective],
        start: Point,
        search: Search,
        after_round: Callable[[Progress], object],
    ) -> Point:
        """Bring `search` to its end, and return a point from which to fit the chosen value."""
        grid, starts = sorted(set(self.grid), reverse=True), [start] * len(folds)
        tol = max(self.tol, _TOL if len(folds) == 1 else _FOLDS_TOL)
        best: list[Progress] = []  # none while the best is a value that an interrupted fit scored
        while len(search.path) < len(grid):
            if self.default is not None and search.is_past_the_peak(self.default, thorough=len(folds) > 1):
                break
            values = {
                l2: [
                    Progress(replace(fold, l2=l2), _copy(point), tol, final=False)
                    for fold, point in zip(folds, starts, strict=True)
                ]
                for l2 in grid[len(search.path) :][: self.window]
            }
            growth.fits = [*chain(*values.values()), *best]
            scores: dict[float, ValidationScore] = {}
            active = values
            while active:
                growth.round([fit for fit in chain(*active.values()) if not fit.done])
                after_round(next(iter(active.values()))[0])
                points = [[fit.point for fit in fits] for fits in active.values()]
                scores.update(zip(active, self.validator(points), strict=True))
                active = {
                    l2: fits
                    for l2, fits in active.items()
                    if not (all(fit.done for fit in fits) or search.rules_out(scores[l2]))
                }
            for l2, fits in values.items():
                found, gap = scores[l2], max(fit.bound.gap for fit in fits)
                search.add(Candidate(l2, found.score, found.loss, gap), found.noise)
                if search.best == len(search.path) - 1:
                    best = fits[:1]
            starts = [fit.point for fit in fits]
        search.chosen = search.path[search.choice(self.default if self.prefers_default else None, folds[0].count)].l2
        return best[0].point if best else starts[0]


def _copy(point: Point) -> Point:
    return replace(point, logits=point.logits.clone(), hessian=None)
