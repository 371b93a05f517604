"""A solver at work in one space of weights, which several objectives can share."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, field, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.fit.rounds import Certified, History, Progress
from torchsketch.ops.linalg import orthonormalise
from torchsketch.ops.matrix import Matrix
from torchsketch.ops.monitor import Monitor
from torchsketch.ops.random import Random
from torchsketch.ops.transfers import send, send_like
from torchsketch.solvers.duality import Bound, Estimate, revalue
from torchsketch.solvers.newton import Newton
from torchsketch.solvers.objective import Objective, Point, Solution, Solver
from torchsketch.solvers.stopping import Stagnation, StoppingCriterion, WorkBudget
from torchsketch.spaces.subspace import Space, Subspace

_LEADING = 256

_LOOSE = 0.2, 0.15  # an early solve may leave this share of |F|, or this share of the gap outside the subspace
_CAREFUL = 0.03, 0.02  # the same where passes are expensive, since a better solve then saves whole rounds
_HASTY = 10.0, 0.5  # and where a pass costs less than launching a step does, as it may on a GPU
_SUBSPACE_SHARE, _WHOLE_SHARE = 0.3, 0.7  # of tol, that the last solve may leave: in a subspace, and on A itself
_SMOOTHING = 5  # times the gap outside the subspace, that the smoothing of a non-smooth loss may add
_LITTLE_OUTSIDE = 0.1  # if less than this share of the gap lies outside the subspace, growth has little to add
_NEAR = 10  # times tol
_PATIENCE, _NON_SMOOTH_PATIENCE = 6, 30  # rounds without progress


@dataclass
class Run:
    """A solver with the space that it works in. Several objectives can share one run."""

    space: Space
    solver: Solver
    random: Random
    history: History
    # What centring the features and the targets took off the bias, in float64 on the host, given the weights.
    bias_offset: Callable[[Tensor], Tensor] = lambda weights: torch.zeros(len(weights), dtype=torch.float64)
    budget: WorkBudget = field(default_factory=WorkBudget)  # which each solve draws on

    @property
    def monitor(self) -> Monitor:
        return self.history.monitor

    def _warmed(self, objective: Objective, start: Point) -> Point:
        """Take Newton's first, damped steps on a large sketch's leading columns, where Hessians are cheap."""
        matrix = self.space.matrix
        if self.history.rounds or self.space.complete or self.solver != Newton() or matrix.n_columns < 2.5 * _LEADING:
            return start
        if objective.group.read(start.coef.any())[0]:  # resumed
            return start
        leading = Matrix(matrix.values[:, :_LEADING], matrix.device, matrix.group)
        narrow = replace(start, coef=start.coef[:, :_LEADING])
        point = self.solver.minimise(objective, leading, narrow, StoppingCriterion(0.3), self.random).point
        return replace(point, coef=torch.cat([point.coef, start.coef[:, _LEADING:]], 1), hessian=None)

    def solve(self, objective: Objective, start: Point, criterion: StoppingCriterion) -> Solution:
        def show(gap: float) -> None:
            self.monitor.note(objective.l2, self.space.passes, gap if self.space.complete else None)

        with self.monitor.stage("solve"):
            criterion = replace(criterion, show=show, last=self.space.complete, budget=self.budget)
            start = self._warmed(objective, start)
            solution = self.solver.minimise(objective, self.space.matrix, start, criterion, self.random)
        self.budget = solution.budget
        if not math.isfinite(solution.value):
            raise FloatingPointError(
                f"the objective overflowed {start.coef.dtype}; rescale the data, or lower a fixed step size"
            )
        return solution

    def weights_and_bias(self, point: Point) -> tuple[Tensor, Tensor]:
        """The bias is for the uncentred problem, in float64 on the host."""
        weights = self.space.weights(point.coef)
        return weights, point.bias.cpu().double() + self.bias_offset(weights)

    def revalued(self, objective: Objective, estimate: Estimate, weights: Tensor, bias: Tensor) -> Bound:
        """Return the bound for other weights and a bias, such as the rounded ones. New weights take a pass."""
        known = estimate.logits if weights is estimate.weights else None
        logits = self.space.matmul(weights) if known is None else known - estimate.bias[:, None]
        return revalue(objective, estimate.bound, logits, bias, self.space.norms(weights, logits))

    def certified(self, objective: Objective, steps: int, bound: Bound, weights: Tensor, bias: Tensor) -> Certified:
        return Certified(bound, weights, bias, objective.l2, self.space.matrix.n_columns, steps, self.space.passes)


# The state of one objective between the rounds of a certified fit.


@dataclass(eq=False)
class FitState(Progress):
    """The iterate and the gap of one objective. Several of these can share a subspace and its passes."""

    objective: Objective
    point: Point
    outputs: Tensor | None = None  # the outputs that it covers, if not all
    final: bool = True  # False during the search for l2, whose weights are never returned
    warm: bool = False  # whether it starts near the optimum
    weights: Tensor | None = None  # (k, d), those that `bound` is for
    outside: float = math.inf  # the part of the absolute gap that only growth can remove
    inner_tol: float | None = None  # the share of `tol` that a solve may leave, once the usual share has failed
    stagnation: Stagnation = field(init=False)

    def __post_init__(self) -> None:
        self.past: deque[Tensor] = deque(maxlen=8)  # earlier coefficients, which a compression tries to keep
        self._is_smooth = not self.objective.loss.is_non_smooth
        patience = _PATIENCE if self._is_smooth else _NON_SMOOTH_PATIENCE
        self.stagnation = Stagnation(patience, self.point.coef.dtype)

    def _share_of_tol(self, space: Space) -> float:
        is_whole = space.complete and self._is_smooth
        return self.inner_tol or (_WHOLE_SHARE if is_whole else _SUBSPACE_SHARE)

    def criterion(self, space: Space) -> StoppingCriterion:
        """Return how exactly to solve in this round: loosely, while much of the gap lies outside the subspace."""
        tol = self._share_of_tol(space) * self.tol
        is_near = self.warm or not self.final  # a search's subspace already suits the value before this one
        if space.complete or (not self.rounds and is_near and self._is_smooth):
            return StoppingCriterion(tol)
        of_value, of_gap = _CAREFUL if space.expensive or not self._is_smooth else _HASTY if space.cheap else _LOOSE
        if not self.rounds:
            return StoppingCriterion(max(of_value, tol), smoothing_gap=math.inf)
        # The gradient of a barely smoothed loss is a poor direction to add. So a non-smooth loss may stay smoothed
        # by about as much as the subspace still lacks.
        loose = min(of_gap * self.outside, of_value * abs(self.bound.value))
        return StoppingCriterion(tol, loose, smoothing_gap=_SMOOTHING * self.outside)

    def solve(self, run: Run) -> Solution:
        """Begin a round by solving in the present subspace."""
        self.past.append(self.point.coef)
        solution = run.solve(self.objective, self.point, self.criterion(run.space))
        self.point = solution.point
        return solution

    def note_outside(self, outside: float, bound: Bound, solution: Solution, space: Space) -> None:
        """Tighten the next solve if the gap is mostly the solver's, and not the subspace's."""
        self.outside = outside
        if outside >= _LITTLE_OUTSIDE * bound.absolute_gap:
            return
        allowed, share = self.tol * abs(solution.value), self._share_of_tol(space)
        if self._is_smooth and 0 < solution.residual <= share * allowed:
            # The solver's estimate of its gap was optimistic. It must be asked for less than it believes it has.
            self.inner_tol = solution.residual / allowed / 4
        elif bound.gap < _NEAR * self.tol:
            self.inner_tol = share / 4

    def earlier(self) -> list[Tensor]:
        """Return the earlier coefficients, oldest first, with zeros for the columns that have come since."""
        return [F.pad(coef, (0, self.point.coef.shape[1] - coef.shape[1])) for coef in self.past]

    def widen(self, size: int) -> None:
        self.point = replace(self.point, coef=F.pad(self.point.coef, (0, size - self.point.coef.shape[1])))

    def change_basis(self, change: Callable[[Tensor], Tensor]) -> None:
        """Apply `change` to all coefficients that are held."""
        self.past = deque(map(change, self.earlier()), self.past.maxlen)
        self.point = replace(self.point, coef=change(self.point.coef), hessian=None)


def _joined(fits: list[FitState], parts: Sequence[Tensor]) -> Tensor:
    """Return the rows of all outputs in order, given the rows of each fit."""
    if fits[0].outputs is None:
        return parts[0]
    order = torch.cat([fit.outputs for fit in fits]).argsort()  # type: ignore[misc]
    return torch.cat(list(parts))[send(order, parts[0].device)]


def latest_point(run: Run, fits: list[FitState]) -> tuple[Tensor, Tensor]:
    """Return weights (k, d) and an uncentred bias (k,) from which a checkpoint or another route can go on."""
    fits = fits[:1] if fits[0].outputs is None else fits
    coef, bias = _joined(fits, [fit.point.coef for fit in fits]), _joined(fits, [fit.point.bias for fit in fits])
    return run.weights_and_bias(replace(fits[0].point, coef=coef, bias=bias))


def joined_estimate(fits: list[FitState]) -> Estimate:
    """Return the estimate of one objective, given the fits of its sets of outputs."""
    columns = zip(*((fit.weights, fit.point.bias, fit.point.logits) for fit in fits), strict=True)
    weights, bias, logits = (_joined(fits, parts) for parts in columns)
    bound = Bound(*map(sum, zip(*(astuple(fit.bound) for fit in fits), strict=True)))
    return Estimate(weights, bias, bound, logits=logits)


# Growing a subspace, and compressing it when it is full, while the fits in it keep their weights.


def grow(space: Space, fits: list[FitState], vectors: Tensor, logits: Tensor | None = None) -> None:
    """Add `vectors` (c, d) to the span. Their `logits` (c, n) save a pass, if they are known."""
    if not isinstance(space, Subspace):
        return
    if fits and space.size + len(vectors) > space.limit:
        _compress(space, fits, len(vectors))
    space.extend(vectors, logits)
    for fit in fits:
        fit.widen(space.size)


def _compress(space: Subspace, fits: list[FitState], incoming: int) -> None:
    """Keep the sketch, the current weights, and as many recent steps as leave room to grow (a thick restart)."""
    current, group = torch.cat([fit.point.coef for fit in fits]), fits[0].objective.group
    head = max(min(space.seeds, space.limit - 2 * len(current) - 2 * incoming), 0)  # columns that stay as they are
    spare = max((space.limit - head - incoming) // 2, min(2 * len(current), space.limit - head - incoming))
    steps = [fit.point.coef - coef for fit in fits for coef in reversed(fit.earlier())]
    rotation = orthonormalise(current[:, head:], group=group) if head < space.size else current[:0, head:]
    if steps and head < space.size and spare > len(rotation):
        recent = torch.cat(steps)[: spare - len(rotation), head:]
        rotation = torch.cat([rotation, orthonormalise(recent, rotation, group)])
    space.compress(head, rotation)
    for fit in fits:
        fit.change_basis(lambda coef: torch.cat([coef[:, :head], coef[:, head:] @ rotation.T], 1))


def point_at(run: Run, weights: Tensor, bias: Tensor, directions: Tensor | None = None) -> Point:
    """Add `weights` (k, d), and as many `directions` as fit, to the subspace, and return the point of those weights.

    The `bias` is for the uncentred problem, in float64 on the host.
    """
    space = run.space
    if isinstance(space, Subspace):
        spare = max(space.limit - space.size - 3 * len(weights), 0)
        grow(space, [], weights if directions is None else torch.cat([weights, directions[:spare]]))
    coef = space.coordinates(weights)
    bias = send_like(bias - run.bias_offset(weights), weights)
    return Point(coef, bias, space.matrix.matmul(coef).add_(bias[:, None]))
