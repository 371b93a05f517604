"""The routes that take a sketch: certified growth, and the paper's estimators x̂⁽⁰⁾, x̂⁽¹⁾ and Algorithm 2.

x̂⁽¹⁾ = −Aᵀ∇f/λ is computed as x̂⁽⁰⁾ − (I − QQᵀ)∇F/λ. The two agree when α is exact, but the first multiplies
the solver's error by 1/λ.
"""

import bisect
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchsketch.fit import costs
from torchsketch.fit.data import TrainingData
from torchsketch.fit.plan import Plan
from torchsketch.fit.planner import Attempt, Gathered, Outcome, Route, Start, finished, start_run
from torchsketch.fit.problem import Problem
from torchsketch.fit.run import Run
from torchsketch.fit.settings import DEFAULT_ROUNDS
from torchsketch.fit.subspace_rounds import CertifiedLoop
from torchsketch.ops.random import Stream
from torchsketch.solvers.duality import DualPoint, Estimate, certify, dual_point, l2_column, revalue
from torchsketch.solvers.objective import Objective, Point, Solution
from torchsketch.solvers.stopping import StoppingCriterion
from torchsketch.spaces.embeddings import take_sketch
from torchsketch.spaces.subspace import GradientPass, Preview

_REMEDY = "raise sketch_size, power_iterations or l2, or use recovery='certified'"

# Sizes of a sketch, in columns.
SMALLEST_SKETCH = 64  # for sparse rows, which are small beside a dense basis; the budget may force half of it
KEPT_SKETCH = 256  # if passes only read A
LARGEST_SKETCH = 1280  # if they compute it again
ONE_SHOT_SKETCH = 1024  # for the paper's estimators, and for a kernel

SUBSPACE_COLUMNS = 4096  # beyond this size, compressing a subspace is better than growing it
POWER_ROWS = 2048  # sampled for a power iteration, after which half the columns are as good as all
_STEPS_PER_ROUND, _STEPS_PER_HASTY_ROUND = 3, 1.5


def _unsolved(solution: Solution, tol: float) -> str | None:
    if solution.residual <= tol * abs(solution.value):
        return None
    return (
        f"the solver left the sketched problem at a gap of {solution.residual / abs(solution.value):.1e}, above "
        f"tol={tol:g}; give it more epochs or steps, use solver='newton', or loosen tol"
    )


@dataclass(frozen=True)
class _Step:
    """One solve and the gradient pass after it."""

    solution: Solution
    zero_order: Estimate
    dual: DualPoint
    gradient_pass: GradientPass


def _step(
    run: Run, objective: Objective, tol: float, preview: bool, start: Point | None = None, offset: Tensor | None = None
) -> _Step:
    """Solve from `start` or else from zero, and take the gradient.

    `offset` (k, d) lies outside the subspace, and is already in the logits of `start`.
    """
    solution = run.solve(objective, start or objective.origin(run.space.matrix.n_columns), StoppingCriterion(tol))
    point = solution.point
    with run.monitor.stage("gradient"):
        dual, weights = dual_point(objective, point), run.space.weights(point.coef)
        weights = weights if offset is None else weights + offset
        row_weights = objective.sample_weight if preview else None
        gradient_pass = run.space.gradient_pass(weights, dual.weighted, l2_column(objective), not preview, row_weights)
        logits, bias = (point.logits, None) if gradient_pass.logits is None else (gradient_pass.logits, point.bias)
        bound = certify(objective, logits, bias, dual, gradient_pass)
    known = None if gradient_pass.logits is None else gradient_pass.logits + point.bias[:, None]
    return _Step(solution, Estimate(weights, point.bias, bound, logits=known), dual, gradient_pass)


def zero_order(run: Run, objective: Objective, tol: float) -> Estimate:
    step = _step(run, objective, tol, preview=False)
    estimate = step.zero_order
    run.history.record(run.certified(objective, step.solution.steps, estimate.bound, estimate.weights, estimate.bias))
    return replace(estimate, warning=_unsolved(step.solution, tol))


def _compare(objective: Objective, step: _Step, preview: Preview) -> list[float]:
    """Estimate how much F and the training error rise from x̂⁽⁰⁾ to x̂⁽¹⁾, on the preview's rows.

    The linear term of F's change is known exactly, which leaves little variance.
    """
    rows, sum_dtype = preview.rows, objective.accumulation_dtype
    logits, sample_weight = step.solution.point.logits[:, rows], objective.sample_weight[rows]
    change = (preview.logits - preview.mean[:, None] * objective.bias) / -objective.l2

    def total(terms: Tensor) -> Tensor:
        return objective.group.all_reduce(terms.sum(dtype=sum_dtype)[None])[0]

    share, targets = total(sample_weight).clamp_min(torch.finfo(sample_weight.dtype).tiny), objective.targets[..., rows]
    after, before = (objective.loss.evaluate(at, targets, sample_weight / share)[0] for at in (logits + change, logits))
    second_order = total((after - before) * sample_weight) - total(step.dual.weighted[:, rows] * change)
    rise = second_order / share - step.gradient_pass.outside_norms.sum() / (2 * objective.l2)
    after, before = (objective.loss.mistakes(at, targets).to(sum_dtype) for at in (logits + change, logits))
    return objective.group.read(rise, total((after - before) * sample_weight))


def first_order(run: Run, objective: Objective, tol: float, plain: bool) -> Estimate:
    """With a bias, x̂⁽¹⁾ is that of the centred features. The `plain` form needs a tighter solve."""
    step = _step(run, objective, tol / 100 if plain else tol, preview=True)
    zero, preview = step.zero_order, step.gradient_pass.preview
    assert preview is not None
    weights = zero.weights - step.gradient_pass.outside / objective.l2
    bias = zero.bias + preview.mean * (objective.bias / objective.l2)
    run.history.record(run.certified(objective, step.solution.steps, zero.bound, weights, bias))
    warning, (rise, more_errors) = _unsolved(step.solution, tol), _compare(objective, step, preview)
    # A step that overshoots a little still classifies better, as in the paper's own experiments.
    if not rise <= (0.5 if more_errors < 0 else tol) * abs(zero.bound.value):
        warning = (
            f"the sketch of {run.space.matrix.n_columns} columns is too small for l2={objective.l2:g}: the first-order "
            f"step takes the objective from {zero.bound.value:.4g} to about {zero.bound.value + rise:.4g}; {_REMEDY}"
        )
    return Estimate(weights, bias, zero.bound, certified=False, warning=warning)


def iterative(run: Run, objective: Objective, tol: float, max_rounds: int | None) -> Estimate:
    """Each round moves the part of the weights outside the subspace, and evaluates them in a second pass."""
    space, point = run.space, objective.origin(run.space.matrix.n_columns)
    offset: Tensor | None = None
    gaps: list[float] = []
    for _ in range(max_rounds or DEFAULT_ROUNDS):
        step = _step(run, objective, tol / 10, preview=False, start=point, offset=offset)
        point, move = step.solution.point, step.gradient_pass.outside / -objective.l2
        weights, offset = step.zero_order.weights + move, move if offset is None else offset + move
        with run.monitor.stage("project"):
            logits = space.matmul(weights)
            mean = objective.group.all_reduce((logits + point.bias[:, None] - point.logits) @ objective.sample_weight)
            bias = point.bias - mean * objective.bias
            bound = revalue(objective, step.zero_order.bound, logits, bias, space.norms(weights, logits))
        point = replace(point, bias=bias, logits=logits.add_(bias[:, None]))
        run.history.record(run.certified(objective, step.solution.steps, bound, weights, bias))
        gaps.append(bound.absolute_gap)
        if bound.gap <= tol:
            return Estimate(weights, bias, bound, logits=point.logits)
        exploding = not bound.absolute_gap < 1e12 * gaps[0]
        if exploding or (max_rounds is None and min(gaps[-4:]) > min(gaps)):
            break
    contracting = bound.value <= step.zero_order.bound.value and gaps[-1] <= min(gaps)
    cause = (
        f"raise max_rounds, or loosen tol; it contracts faster if you {_REMEDY}"
        if contracting and len(gaps) == max_rounds
        else f"it does not contract, as the sketch is too small for l2={objective.l2:g}; {_REMEDY}"
    )
    warning = f"Algorithm 2 stopped in round {len(gaps)} at a gap of {bound.gap:.1e}, above tol={tol:g}: {cause}"
    return Estimate(weights, bias, bound, warning=warning, logits=point.logits)


@dataclass(frozen=True)
class _Layout:
    size: int  # of the sketch
    most_columns: int  # that the subspace may have
    place: str  # of AQ


class SketchedRoute(Route):
    def _time_with(self, size: int, worth: int = 1) -> float:
        """Return the work from a sketch of `size` columns, each as good as `worth` columns of a plain sketch."""
        request, shape = self.request, self.shape
        rounds = request.rounds_left
        if rounds is None:
            rounds = max(costs.expected_rounds(request, worth * size) - request.rounds_done, 1)
        columns = int(min(size + rounds * shape.outputs / 2, shape.n_features))
        sketching = 0 if request.grown else costs.one_pass(shape, size) + 4 * shape.prices.gram(shape.n_features, size)
        passes = rounds * 2 * (costs.one_pass(shape, shape.outputs) + shape.prices.launch)
        steps = rounds * (_STEPS_PER_HASTY_ROUND if shape.has_cheap_passes else _STEPS_PER_ROUND)
        solves = costs.newton(request, columns, steps, reused=True)
        return sketching + costs.fits(request) * (passes + solves)

    @cached_property
    def _wanted(self) -> tuple[int, int]:
        """The sketch's columns if memory is ample, and the rows of its power iteration."""
        shape, settings = self.shape, self.settings
        if settings.sketch_size or shape.kernel or not settings.grows:
            size = settings.sketch_size or ONE_SHOT_SKETCH
        elif shape.sparse:
            size = SMALLEST_SKETCH
        elif not shape.kept:  # the projection may cost as much as three passes, since a larger sketch saves rounds
            size = max(min(int(1.5 * shape.fetch) // 64 * 64, LARGEST_SKETCH, shape.n_features // 4), KEPT_SKETCH)
        else:
            size = min((KEPT_SKETCH, 2 * KEPT_SKETCH, 4 * KEPT_SKETCH), key=self._time_with)
        if settings.sketch.whitened:  # more columns than this add nothing to the range, but leave room for collisions
            size = min(size, shape.n_features if shape.kernel else 2 * min(shape.n_features, shape.rows or size))
        if self.request.sketched and not shape.is_one_tensor:  # another sketch would cost a pass
            size = self.request.sketched
        can_sample = settings.automatic_sketch and shape.is_one_tensor and not (shape.kernel or self.request.float64)
        if can_sample and (shape.rows or 0) >= 4 * POWER_ROWS:
            # On its way to the weakest l2, a search grows the subspace by as much as a larger sketch would give it.
            return min(size, KEPT_SKETCH if self.request.searches else max(size, KEPT_SKETCH) // 2), POWER_ROWS
        return size, 0

    @property
    def _room(self) -> int:
        """The fewest columns that the subspace needs in order to grow."""
        return 4 * self.shape.outputs * self.footprint.solutions if self.settings.grows else 0

    @property
    def _fewest_columns(self) -> int:
        size = self._wanted[0]
        fewest = (size if self.settings.sketch_size else min(size, SMALLEST_SKETCH // 2)) + self._room
        return min(fewest, max(self.shape.n_features, size) + self._room // 2)

    def _fits_beside_projection(self, columns: int) -> bool:
        return self.footprint.subspace(columns) - self.footprint.projection(columns) <= self.request.limits.device

    def _fits(self, columns: int, place: str) -> bool:
        """Return whether so many columns fit with AQ on the "device", the "host" or the "disk"."""
        limits = self.request.limits
        if place == "device":
            return self.footprint.subspace(columns) <= limits.device
        has_room = limits.disk if place == "disk" else self.footprint.projection(columns) <= (limits.host or -1)
        return has_room and self._fits_beside_projection(columns)

    @cached_property
    def _layout(self) -> _Layout:
        """AQ goes to the nearest place that holds it. The sketch shrinks to the budget, unless the user sized it."""
        size, room = self._wanted[0], self._room
        place = next((place for place in ("device", "host", "disk") if self._fits(self._fewest_columns, place)), None)
        if place is None:
            return _Layout(self._fewest_columns, self._fewest_columns, "nowhere")
        sizes = range(1, 1 + (max(size + 8 * room, SUBSPACE_COLUMNS) if self.settings.grows else size))
        most_columns = bisect.bisect(sizes, False, key=lambda columns: not self._fits(columns, place))
        if self.settings.sketch_size is None:
            size = max(min(size, most_columns - min(3 * room, most_columns // 2), most_columns - room), 1)
        return _Layout(size, most_columns, place)

    def time(self) -> float:
        request = self.request
        power_rows = request.power_rows if request.grown else self._wanted[1]
        return self._time_with(request.grown or self._layout.size, 2 if power_rows else 1)

    def memory(self) -> int:
        return self.footprint.subspace(min(self._layout.size + 3 * self._room, self._layout.most_columns))

    def fits_in_memory(self) -> bool:
        return self._layout.place != "nowhere"

    def ways_to_save_memory(self) -> list[str]:
        ways = ["lower sketch_size"] if self.settings.sketch_size else []
        may_spill = not (self.shape.kernel or self.shape.sparse or self.request.limits.disk)
        if may_spill and self._fits_beside_projection(self._fewest_columns):
            ways.append("pass cache=FOLDER to keep AQ on disk")
        return ways

    def plan(self) -> Plan:
        return replace(
            super().plan(),
            sketch=self.settings.sketch_name,
            sketch_size=self._layout.size,
            power_rows=self._wanted[1],
            capacity=self._layout.most_columns,
            projection_in=self._layout.place,
        )

    @staticmethod
    def first_pass(data: TrainingData, plan: Plan) -> Gathered:
        return Gathered(take_sketch(data.settings.sketch, data.rows, plan.sketch_size or 1, data.random(Stream.SKETCH)))


def sketched_run(problem: Problem, plan: Plan, start: Start) -> Run:
    """Form Q and AQ (Algorithm 1, steps 1 and 2), and return a run in their subspace."""
    weights = None if start.point is None else start.point[0]
    space = problem.model.subspace(plan, problem.data, start.gathered.take_sketch(), weights)
    space.cheap = problem.shape.has_cheap_passes
    return start_run(problem, space, start)


@dataclass
class _Estimating(Attempt):
    problem: Problem
    plan: Plan
    run: Run

    def finish(self) -> Outcome:
        settings, objective, run = self.problem.settings, self.problem.objective(self.plan), self.run
        if settings.recovery == "first_order":
            estimate = first_order(run, objective, settings.tol, plain=not settings.sketch.whitened)
        elif settings.recovery == "zero_order":
            estimate = zero_order(run, objective, settings.tol)
        else:
            estimate = iterative(run, objective, settings.tol, settings.max_rounds)
        return finished(self.problem, self.plan, run, estimate, self.problem.l2)


class Estimator(SketchedRoute):
    name = "estimator"

    def serves(self) -> bool:
        return not self.settings.grows

    def reason(self) -> str:
        return f"recovery={self.settings.recovery!r} takes one sketch, of {self._layout.size:,} columns"

    @staticmethod
    def begin(problem: Problem, plan: Plan, start: Start) -> Attempt:
        return _Estimating(problem, plan, sketched_run(problem, plan, start))


class Growth(SketchedRoute):
    name = "growth"

    def serves(self) -> bool:
        return self.settings.grows

    def reason(self) -> str:
        if self.settings.automatic_sketch:
            return f"{self._layout.size:,} of {self.shape.n_features:,} columns are enough to start from"
        return f"a sketch was asked for; it has {self._layout.size:,} columns"

    @staticmethod
    def begin(problem: Problem, plan: Plan, start: Start) -> Attempt:
        return CertifiedLoop(problem, plan, start, sketched_run(problem, plan, start))
