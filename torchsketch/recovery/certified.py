"""The certified fit: solve, take the gradient, and grow the subspace by it until the gap is within `tol`."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.backend.linalg import orthonormalise
from torchsketch.recovery.run import Bound, Estimate, Run, certify, l2_column, revalue
from torchsketch.sketches.subspace import Probe, Space, Subspace
from torchsketch.solvers.duality import DualPoint, dual_point
from torchsketch.solvers.objective import Goal, Objective, Point, Solution, Stagnation

DEFAULT_ROUNDS = 500
# What a solve may leave: a share of |F|, and of the last gap outside the subspace. Costly passes earn more care.
_LOOSE, _CAREFUL = (0.2, 0.15), (0.03, 0.02)
_FAR = 1000  # times tol, after three rounds: many more are to come


@dataclass(eq=False)
class Track:
    """One objective on its way to `tol`. Several can share a subspace and its passes."""

    objective: Objective
    point: Point
    tol: float
    final: bool = True  # will its weights be returned?
    bound: Bound = field(default_factory=lambda: Bound(math.inf, math.inf))
    outside: float = math.inf  # the part of the excess that only growth can remove
    care: float = 0.3  # the share of `tol` that the last solve may leave
    rounds: int = 0
    stalled: bool = False
    weights: Tensor | None = None  # those that `bound` is about

    def __post_init__(self) -> None:
        self.past: deque[Tensor] = deque(maxlen=8)  # earlier coefficients, worth keeping in a compression
        self.stagnation = Stagnation(6 if self.objective.loss.smoothness else 30, self.point.coef.dtype)

    @property
    def done(self) -> bool:
        return self.bound.gap <= self.tol or self.stalled

    def goal(self, space: Space) -> Goal:
        if space.complete:
            return Goal(self.care * self.tol)
        of_value, of_gap = _CAREFUL if space.costly or not self.objective.loss.smoothness else _LOOSE
        if not self.rounds:
            return Goal(max(of_value, self.care * self.tol), slack=math.inf)
        # A sharp loss makes poor directions, so kinks stay smoothed until growth has caught up.
        loose = min(of_gap * self.outside, of_value * abs(self.bound.value))
        return Goal(self.care * self.tol, loose, slack=5 * self.outside)

    def recast(self, change: Callable[[Tensor], Tensor], keep_hessian: bool) -> None:
        """Follow a change of basis."""
        self.point = replace(
            self.point, coef=change(self.point.coef), hessian=self.point.hessian if keep_hessian else None
        )
        self.past = deque(map(change, self.past), self.past.maxlen)


class Growth:
    """Runs rounds for `tracks`.

    `whole` gives the full space if that is now the cheaper way, given the size and whether the end is far off.
    """

    def __init__(self, run: Run, whole: Callable[[int, bool], Space | None], max_rounds: int | None) -> None:
        self.run, self._whole, self._max_rounds = run, whole, max_rounds or DEFAULT_ROUNDS
        self.tracks: list[Track] = []
        self._pending: tuple[Tensor, Tensor | None] | None = None

    def round(self, active: list[Track]) -> None:
        """Grow by the last round's gradients, solve each of `active`, and judge them all in one pass."""
        run = self.run
        if self._pending is not None:
            with run.monitor.stage("project"):
                self.grow(*self._pending)
        space, solutions = run.space, []
        for track in active:
            track.past.append(track.point.coef)
            solutions.append(run.solve(track.objective, track.point, track.goal(space)))
            track.point, track.rounds = solutions[-1].point, track.rounds + 1
        if len(active) == 1 and self._arrives_early(active[0], solutions[0]):
            return
        with run.monitor.stage("gradient"):
            duals = [dual_point(track.objective, track.point) for track in active]
            weights = space.weights(torch.cat([track.point.coef for track in active]))
            stacked = duals[0].weighted if len(duals) == 1 else torch.cat([dual.weighted for dual in duals])
            l2 = torch.cat([l2_column(track.objective) for track in active])
            probe = space.probe(weights, stacked, l2, fresh=space.costly or space.complete)
            outputs = active[0].objective.outputs
            for number, track in enumerate(active):
                own = slice(number * outputs, (number + 1) * outputs)
                self._judge(track, weights[own], duals[number], probe.part(own), solutions[number])
                steps = solutions[number].steps
                run.record(track.objective, steps, track.bound, weights[own], track.point.bias)
        self._pending = None if space.complete else (probe.outside, probe.outside_images)

    def _arrives_early(self, track: Track, solution: Solution) -> bool:
        """Save a costly pass if F has come within `tol` of the last pass's lower bound.

        That pass also gave the logits afresh, and they have since moved too little to gather rounding error.
        """
        space, point, last = self.run.space, track.point, track.bound
        if not (space.costly and track.final and track.weights is not None):
            return False
        if solution.value - last.value + last.excess > track.tol * abs(solution.value):
            return False
        weights = track.weights + space.weights(point.coef - track.past[-1])
        images = point.logits - point.bias[:, None]
        bound = revalue(track.objective, last, images, point.bias, space.norms(weights, images))
        if bound.gap > track.tol:
            return False
        track.bound, track.weights = bound, weights
        self.run.record(track.objective, solution.steps, bound, weights, point.bias)
        return True

    def _judge(self, track: Track, weights: Tensor, dual: DualPoint, probe: Probe, solution: Solution) -> None:
        point, objective, images, track.weights = track.point, track.objective, probe.logits, weights
        logits, bias = (point.logits, None) if images is None else (images, point.bias)
        bound = track.bound = certify(objective, logits, bias, dual, probe)
        stuck = track.stagnation.reached(bound.value, bound.excess) or (
            bound.excess < 2 * bound.rounding and bound.rounding > track.tol * abs(bound.value)
        )
        track.stalled = stuck or track.rounds >= self._max_rounds
        if images is None and track.done and track.final:  # a final bound rests on A, not on cached logits
            images = self.run.space.images(weights)
            track.bound = certify(objective, images, point.bias, dual, probe)
        if images is not None:
            track.point = replace(point, logits=images.add_(point.bias[:, None]))
        (track.outside,) = objective.group.read(probe.outside_norms.sum() / (2 * objective.l2))
        if track.outside >= 0.1 * track.bound.excess:
            return
        # Growth has little to add. A solver of a smooth loss only estimates its gap, so if it believes that it has
        # arrived, the estimate is too kind: ask for less than it has reached, so that it has to move.
        allowed = track.tol * abs(solution.value)
        if objective.loss.smoothness and 0 < solution.residual <= track.care * allowed:
            track.care = solution.residual / allowed / 4
        elif track.bound.gap < 10 * track.tol:
            track.care /= 4

    def grow(self, vectors: Tensor, images: Tensor | None = None) -> None:
        space, self._pending = self.run.space, None
        if not isinstance(space, Subspace):
            return
        far = any(track.final and track.rounds >= 3 and track.bound.gap > _FAR * track.tol for track in self.tracks)
        if (whole := self._whole(space.size + len(vectors), far)) is not None:
            for track in self.tracks:
                track.recast(space.weights, keep_hessian=False)
            self.run.space = whole
            return
        if space.size + len(vectors) > space.limit:
            self._compress(space, len(vectors))
        space.extend(vectors, images)
        for track in self.tracks:
            track.recast(lambda coef: F.pad(coef, (0, space.size - coef.shape[1])), keep_hessian=True)

    def _compress(self, space: Subspace, incoming: int) -> None:
        """Keep the sketch, the current weights, and as many recent ones as leave room to grow again."""
        current = torch.cat([track.point.coef for track in self.tracks])
        head = max(min(space.seeds, space.limit - 2 * len(current) - 2 * incoming), 0)
        spare = max((space.limit - head - incoming) // 2, min(2 * len(current), space.limit - head - incoming))
        moves = [track.point.coef - coef for track in self.tracks for coef in reversed(track.past)]
        group = self.tracks[0].objective.group
        rotation = orthonormalise(current[:, head:], group=group) if head < space.size else current[:0, head:]
        if moves and head < space.size and spare > len(rotation):
            recent = torch.cat(moves)[: spare - len(rotation), head:]
            rotation = torch.cat([rotation, orthonormalise(recent, rotation, group)])
        space.compress(head, rotation)
        for track in self.tracks:
            track.recast(lambda coef: torch.cat([coef[:, :head], coef[:, head:] @ rotation.T], 1), keep_hessian=False)

    def start_from(self, weights: Tensor, bias: Tensor, directions: Tensor) -> Point:
        """Put `weights`, and as many `directions` as there is room for, into the subspace; return their point."""
        if isinstance(space := self.run.space, Subspace):
            spare = max(space.limit - space.size - 3 * len(weights), 0)
            self.grow(torch.cat([weights, directions[:spare]]))
        coef = self.run.space.coordinates(weights)
        return Point(coef, bias, self.run.space.matrix.times(coef).add_(bias[:, None]))

    def finish(self, track: Track, after_round: Callable[[Track], object]) -> Estimate:
        self.tracks = [track]
        while not track.done:
            self.round([track])
            after_round(track)
        assert track.weights is not None
        return Estimate(track.weights, track.point.bias, track.bound, True, self._complaint(track), track.point.logits)

    def _complaint(self, track: Track) -> str | None:
        if track.bound.gap <= track.tol:
            return None
        if track.rounds >= self._max_rounds:
            remedy = "raise max_rounds or sketch_size, or loosen tol"
        else:
            finer = "use dtype=torch.float64, " if track.point.coef.dtype == torch.float32 else ""
            remedy = f"progress has ended; {finer}set standardize=True, raise l2, use the default solver, or loosen tol"
        return (
            f"the fit stopped after {track.rounds} rounds at a gap of {track.bound.gap:.1e}, "
            f"above tol={track.tol:g}: {remedy}"
        )
