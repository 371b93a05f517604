"""The certified fit: solve, take the gradient, and grow the subspace by it until the gap is within `tol`."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, field, replace
from itertools import accumulate

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.backend.linalg import orthonormalise
from torchsketch.recovery.run import Bound, Estimate, Run, certify, l2_column, revalue
from torchsketch.sketches.subspace import Probe, Space, Subspace
from torchsketch.solvers.duality import DualPoint, dual_point
from torchsketch.solvers.objective import RATE_STEPS, Goal, Objective, Point, Solution, Stagnation, steps_left

# Is told the columns that the subspace is about to have, the rounds so far, and those to come if that is known.
Reconsider = Callable[[int, int, float | None], None]

DEFAULT_ROUNDS = 500
# What a solve may leave: a share of |F|, and of the last gap outside the subspace.
_LOOSE = 0.2, 0.15
_INNER_SHARE, _WHOLE_SHARE = 0.3, 0.7  # of tol, that the last solve may leave: in a subspace, and on A itself
_SMOOTHING = 5  # times the excess outside the subspace, that smoothing may add
_LITTLE_OUTSIDE = 0.1  # of the excess: growth then has little to add
_NEAR = 10  # times tol
_PATIENCE, _NON_SMOOTH_PATIENCE = 6, 30  # rounds without progress


@dataclass(eq=False)
class Progress:
    """One objective on its way to `tol`. Several can share a subspace and its passes."""

    objective: Objective
    point: Point
    tol: float
    outputs: Tensor | None = None  # those that it is about, if not all
    final: bool = True  # will its weights be returned?
    warm: bool = False  # does it start near the optimum?
    bound: Bound = field(default_factory=lambda: Bound(math.inf, math.inf))
    outside: float = math.inf  # the part of the excess that only growth can remove
    inner_tol: float | None = None  # the share of `tol` that the last solve may leave, once the usual has failed
    rounds: int = 0
    stuck: bool = False  # has progress ended?
    out_of_rounds: bool = False
    weights: Tensor | None = None  # those that `bound` is about

    def __post_init__(self) -> None:
        self.past: deque[Tensor] = deque(maxlen=8)  # earlier coefficients, worth keeping in a compression
        self.gaps: list[float] = []
        self.stagnation = Stagnation(
            _PATIENCE if self.objective.loss.smoothness else _NON_SMOOTH_PATIENCE, self.point.coef.dtype
        )

    @property
    def done(self) -> bool:
        return self.bound.gap <= self.tol or self.stuck or self.out_of_rounds

    def share(self, space: Space) -> float:
        return self.inner_tol or (_WHOLE_SHARE if space.complete and self.objective.loss.smoothness else _INNER_SHARE)

    def goal(self, space: Space) -> Goal:
        tol = self.share(space) * self.tol
        if space.complete:
            return Goal(tol)
        of_value, of_gap = _LOOSE
        if not self.rounds and self.warm and self.objective.loss.smoothness:
            return Goal(tol)
        if not self.rounds:
            return Goal(max(of_value, tol), slack=math.inf)
        # The gradient of a barely smoothed loss is a poor direction to add. So a non-smooth loss may stay smoothed
        # by about as much as the subspace still lacks.
        loose = min(of_gap * self.outside, of_value * abs(self.bound.value))
        return Goal(tol, loose, slack=_SMOOTHING * self.outside)

    def recast(self, change: Callable[[Tensor], Tensor], keep_hessian: bool) -> None:
        """Follow a change of basis."""
        self.point = replace(
            self.point, coef=change(self.point.coef), hessian=self.point.hessian if keep_hessian else None
        )
        self.past = deque(map(change, self.past), self.past.maxlen)


class Growth:
    """Runs rounds for the `fits` that share a subspace."""

    def __init__(self, run: Run, max_rounds: int | None) -> None:
        self.run, self._max_rounds, self.spent_rounds = run, max_rounds or DEFAULT_ROUNDS, 0
        self.before_growing: Reconsider | None = None
        self.after_round: Callable[[], None] | None = None
        self.fits: list[Progress] = []
        self._pending: tuple[Tensor, Tensor | None] | None = None

    def round(self, active: list[Progress]) -> None:
        """Grow by the last round's gradients, solve each of `active`, and certify them all in one pass."""
        self._round(active)
        if self.after_round is not None:
            self.after_round()

    def _round(self, active: list[Progress]) -> None:
        run = self.run
        if self._pending is not None and self.before_growing is not None:
            done = max(fit.rounds for fit in active)
            left = max(steps_left(fit.gaps, fit.tol) or fit.rounds for fit in active) if done > RATE_STEPS else None
            self.before_growing(run.space.matrix.width + len(self._pending[0]), done, left)
        if self._pending is not None:
            with run.monitor.stage("project"):
                self.grow(*self._pending)
        space, solutions = run.space, []
        for fit in active:
            fit.past.append(fit.point.coef)
            solutions.append(run.solve(fit.objective, fit.point, fit.goal(space)))
            fit.point, fit.rounds = solutions[-1].point, fit.rounds + 1
        if len(active) == 1 and self._arrives_early(active[0], solutions[0]):
            return
        with run.monitor.stage("gradient"):
            duals = [dual_point(fit.objective, fit.point) for fit in active]
            weights = space.weights(torch.cat([fit.point.coef for fit in active]))
            stacked = duals[0].weighted if len(duals) == 1 else torch.cat([dual.weighted for dual in duals])
            l2 = torch.cat([l2_column(fit.objective) for fit in active])
            probe = space.probe(weights, stacked, l2, fresh=space.expensive or space.complete or active[0].warm)
            stops = [0, *accumulate(fit.objective.outputs for fit in active)]
            for number, fit in enumerate(active):
                own = slice(stops[number], stops[number + 1])
                self._certify(
                    fit, weights[own], duals[number], probe.part(own) if len(active) > 1 else probe, solutions[number]
                )
                steps = solutions[number].steps
                run.record(fit.objective, steps, fit.bound, weights[own], fit.point.bias)
        if not space.complete:
            # The classes' gradients sum to zero, so the last adds nothing.
            some = slice(-1 if len(active) == 1 and active[0].objective.loss.shift_invariant else None)
            directions = probe.outside[some]
            self._pending = directions, None if probe.outside_images is None else probe.outside_images[some]

    def _arrives_early(self, fit: Progress, solution: Solution) -> bool:
        """Save a expensive pass if F has come within `tol` of the last pass's lower bound.

        That pass also gave the logits afresh, and they have since moved too little to gather rounding error.
        """
        space, point, last = self.run.space, fit.point, fit.bound
        if not (space.expensive and fit.final and fit.weights is not None):
            return False
        if solution.value - last.value + last.excess > fit.tol * abs(solution.value):
            return False
        weights = fit.weights + space.weights(point.coef - fit.past[-1])
        images = point.logits - point.bias[:, None]
        bound = revalue(fit.objective, last, images, point.bias, space.norms(weights, images))
        if bound.gap > fit.tol:
            return False
        fit.bound, fit.weights = bound, weights
        self.run.record(fit.objective, solution.steps, bound, weights, point.bias)
        return True

    def _certify(self, fit: Progress, weights: Tensor, dual: DualPoint, probe: Probe, solution: Solution) -> None:
        point, objective, images, fit.weights = fit.point, fit.objective, probe.logits, weights
        logits, bias = (point.logits, None) if images is None else (images, point.bias)
        bound = fit.bound = certify(objective, logits, bias, dual, probe)
        fit.gaps.append(bound.gap)
        fit.stuck = fit.stagnation.reached(bound.value, bound.excess) or bound.is_rounding(fit.tol)
        fit.out_of_rounds = fit.rounds + self.spent_rounds >= self._max_rounds
        if images is None and fit.done and fit.final:  # a final bound rests on A, not on cached logits
            images = self.run.space.images(weights)
            fit.bound = certify(objective, images, point.bias, dual, probe)
        if images is not None:
            fit.point = replace(point, logits=images.add_(point.bias[:, None]))
        (fit.outside,) = objective.group.read(probe.outside_norms.sum() / (2 * objective.l2))
        if fit.outside >= _LITTLE_OUTSIDE * fit.bound.excess:
            return
        # Growth has little to add. A solver of a smooth loss only estimates its gap, so if it believes that it has
        # arrived, the estimate is too kind: ask for less than it has reached, so that it has to move.
        allowed, share = fit.tol * abs(solution.value), fit.share(self.run.space)
        if objective.loss.smoothness and 0 < solution.residual <= share * allowed:
            fit.inner_tol = solution.residual / allowed / 4
        elif fit.bound.gap < _NEAR * fit.tol:
            fit.inner_tol = share / 4

    def grow(self, vectors: Tensor, images: Tensor | None = None) -> None:
        space, self._pending = self.run.space, None
        if not isinstance(space, Subspace):
            return
        if space.size + len(vectors) > space.limit:
            self._compress(space, len(vectors))
        space.extend(vectors, images)
        for fit in self.fits:
            fit.recast(lambda coef: F.pad(coef, (0, space.size - coef.shape[1])), keep_hessian=True)

    def _compress(self, space: Subspace, incoming: int) -> None:
        """Keep the sketch, the current weights, and as many recent ones as leave room to grow again."""
        current = torch.cat([fit.point.coef for fit in self.fits])
        head = max(min(space.seeds, space.limit - 2 * len(current) - 2 * incoming), 0)
        spare = max((space.limit - head - incoming) // 2, min(2 * len(current), space.limit - head - incoming))
        moves = [fit.point.coef - coef for fit in self.fits for coef in reversed(fit.past)]
        group = self.fits[0].objective.group
        rotation = orthonormalise(current[:, head:], group=group) if head < space.size else current[:0, head:]
        if moves and head < space.size and spare > len(rotation):
            recent = torch.cat(moves)[: spare - len(rotation), head:]
            rotation = torch.cat([rotation, orthonormalise(recent, rotation, group)])
        space.compress(head, rotation)
        for fit in self.fits:
            fit.recast(lambda coef: torch.cat([coef[:, :head], coef[:, head:] @ rotation.T], 1), keep_hessian=False)

    def start_from(self, weights: Tensor, bias: Tensor, directions: Tensor | None = None) -> Point:
        """Put `weights`, and as many `directions` as fit, into the subspace, and return their point.

        The `bias` is for the uncentred problem, in float64 on the host.
        """
        if isinstance(space := self.run.space, Subspace):
            spare = max(space.limit - space.size - 3 * len(weights), 0)
            self.grow(weights if directions is None else torch.cat([weights, directions[:spare]]))
        coef = self.run.space.coordinates(weights)
        bias = (bias - self.run.bias_offset(weights)).to(weights.dtype).to(weights.device)
        return Point(coef, bias, self.run.space.matrix.times(coef).add_(bias[:, None]))

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        """Return the rows of all outputs, given those of each fit."""
        if self.fits[0].outputs is None:
            return parts[0]
        order = torch.cat([fit.outputs for fit in self.fits]).argsort()  # type: ignore[misc]
        return torch.cat(list(parts))[order.to(parts[0].device)]

    def latest(self) -> tuple[Tensor, Tensor]:
        """Return weights and a bias to go on from."""
        fits = self.fits[:1] if self.fits[0].outputs is None else self.fits
        weights, biases = zip(*(self.run.weights_and_bias(fit.point) for fit in fits), strict=True)
        return self._joined(weights), self._joined(biases)

    def finish(self) -> Estimate:
        """Bring `fits`, which are the parts of one objective, to their `tol`."""
        while active := [fit for fit in self.fits if not fit.done]:
            self.round(active)
        parts = ((fit.weights, fit.point.bias, fit.point.logits) for fit in self.fits)
        weights, bias, logits = map(self._joined, zip(*parts, strict=True))
        bound = Bound(*map(sum, zip(*(astuple(fit.bound) for fit in self.fits), strict=True)))
        worst = max(self.fits, key=lambda fit: fit.bound.gap)
        return Estimate(weights, bias, bound, True, self._warning(worst, bound.gap), logits)

    def _warning(self, fit: Progress, gap: float) -> str | None:
        if gap <= fit.tol:
            return None
        return stopped_short(fit.rounds + self.spent_rounds, gap, fit.tol, not fit.out_of_rounds, fit.point.coef.dtype)


def stopped_short(rounds: int, gap: float, tol: float, stuck: bool, dtype: torch.dtype) -> str:
    finer = "use dtype=torch.float64, " if dtype == torch.float32 else ""
    ended = f"progress has ended; {finer}set standardize=True, raise l2, use the default solver, or loosen tol"
    remedy = ended if stuck else "raise max_rounds or sketch_size, or loosen tol"
    return f"the fit stopped after {rounds} rounds at a gap of {gap:.1e}, above tol={tol:g}: {remedy}"
