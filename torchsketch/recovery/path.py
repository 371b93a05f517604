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


def _copy(point: Point) -> Point:
    return replace(point, logits=point.logits.clone(), hessian=None)


def choose_l2(
    growth: Growth, objective: Objective, grid: Sequence[float], judge: Judge, tol: float, window: int, whole: bool
) -> tuple[Track, tuple[Candidate, ...]]:
    """Return the best value's track and the path. Unless `whole`, stop after two values that bring nothing."""
    grid, path = sorted(set(grid), reverse=True), []
    start = objective.origin(growth.run.space.matrix.width)
    best: tuple[Track, Verdict] | None = None
    least_loss, idle = math.inf, 0
    for first in range(0, len(grid), window):
        tracks = [
            Track(replace(objective, l2=l2), _copy(start), max(tol, _TOL), final=False)
            for l2 in grid[first : first + window]
        ]
        growth.tracks = tracks + ([best[0]] if best else [])
        verdicts: dict[Track, Verdict] = {}
        active = tracks
        while active:
            growth.round(active)
            verdicts.update(zip(active, judge([track.point for track in active]), strict=True))
            active = [t for t in active if not t.done and not (best and verdicts[t].is_clearly_below(best[1]))]
        for track in tracks:
            verdict = verdicts[track]
            path.append(Candidate(track.objective.l2, verdict.score, verdict.loss, track.bound.gap))
            learning = least_loss < path[0].loss - 0.01 * abs(path[0].loss)  # else l2 may still be crushing all
            gained = verdict.loss < least_loss - (1e-3 * abs(verdict.loss) if learning else 0)
            idle = (
                0
                if gained or best is None or verdict.score > best[1].score
                else idle + (learning or verdict.loss > least_loss)
            )
            least_loss = min(least_loss, verdict.loss)
            if best is None or verdict.beats(best[1]):
                best = track, verdict
        start = tracks[-1].point
        if idle >= 2 and not whole:
            break
    assert best is not None
    return best[0], tuple(path)
