"""What a route is, what it returns, and how one is chosen: at the start, between rounds, and after a stall."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from torchsketch.fit.checkpoints import Checkpoint
from torchsketch.fit.costs import Footprint
from torchsketch.fit.data import TrainingData
from torchsketch.fit.plan import Plan, Request, in_float64, promoted, rounding_matters
from torchsketch.fit.problem import Problem
from torchsketch.fit.rounds import History
from torchsketch.fit.run import Run
from torchsketch.fit.search import Search
from torchsketch.ops.matrix import Matrix
from torchsketch.ops.memory import show_size
from torchsketch.ops.precision import accumulation_dtype
from torchsketch.ops.random import Stream
from torchsketch.ops.transfers import send, send_like
from torchsketch.solvers.duality import Bound, Estimate
from torchsketch.solvers.normal_equations import NormalEquations, ProductSums
from torchsketch.solvers.objective import Solver
from torchsketch.solvers.stopping import CLEAR_WIN
from torchsketch.spaces.linear import FullSpace
from torchsketch.spaces.subspace import Space

NARROW = 256  # up to so many features, a dense copy of A is no larger than AQ would be
ROUTES: dict[str, type["Route"]] = {}


def _stored_bias(bias: Tensor, offset: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the bias to store, and the same for the centred problem, in float64 on the host."""
    stored = (bias.cpu().double() + offset).to(dtype).double()
    return stored, stored - offset


def as_stored(problem: Problem, estimate: Estimate, revalued: Callable[[Tensor, Tensor], Bound]) -> Estimate:
    """Return the estimate as the head will hold it. Its bias is then for the uncentred problem, on the host.

    `revalued` gives the bound for other weights (k, d) and a centred bias (k,).
    """
    dtype, tol, bias_offset = problem.stored_dtype, problem.settings.tol, problem.bias_offset
    rounded = partial(problem.model.rounded, dtype=dtype)
    coarser = dtype.itemsize < estimate.weights.dtype.itemsize
    weights = rounded(estimate.weights) if coarser else estimate.weights
    offset = bias_offset(weights)
    stored, centred = _stored_bias(estimate.bias, offset, dtype)
    if not estimate.certified or not (coarser or offset.any()):
        return replace(estimate, weights=weights, bias=stored)

    def judged(weights: Tensor, centred: Tensor) -> Bound:
        bound = revalued(weights, send(centred.to(accumulation_dtype(weights.device)), weights.device))
        floor = 2 * torch.finfo(torch.promote_types(dtype, torch.float32)).eps * abs(bound.value)
        return replace(bound, absolute_gap=max(bound.absolute_gap, floor))  # the head's logits are no finer than that

    bound = judged(weights, centred)
    if bound.gap > tol and problem.settings.bias and (constant := problem.model.constant_direction()) is not None:
        # A large bias is rounded coarsely. Weights whose logits are constant can make up the difference.
        lost = send_like(estimate.bias.cpu().double() - centred, weights)
        moved = rounded(weights + lost[:, None] * constant.to(weights.dtype))
        if (better := judged(moved, stored - bias_offset(moved))).absolute_gap < bound.absolute_gap:
            weights, bound = moved, better
    lost_to_rounding = (
        f"rounding the weights and the bias to {dtype} raised the gap to {bound.gap:.1e}, above tol={tol:g}; use "
        + ("a float32 head" if dtype.itemsize < 4 else "dtype=torch.float64, or centre the targets and the features")
    )
    warning = estimate.warning or (lost_to_rounding if bound.gap > tol >= estimate.bound.gap else None)
    return replace(estimate, weights=weights, bias=stored, bound=bound, warning=warning)


@dataclass
class Gathered:
    """What a pass has computed ahead of a route. The route empties what it uses, so that the memory is freed."""

    sketch: Tensor | None = None  # Sᵀ
    sums: ProductSums | NormalEquations | None = None
    few_rows: list[tuple[slice | Tensor, Tensor]] = field(default_factory=list)  # blocks of A, for leave-one-out

    def take_sketch(self) -> Tensor | None:
        sketch, self.sketch = self.sketch, None
        return sketch

    def offered_to(self, request: Request) -> Request:
        return replace(request, sketched=0 if self.sketch is None else len(self.sketch), has_gram=self.sums is not None)


@dataclass(kw_only=True)
class Start:
    """What is known when a route begins, from the first pass, a checkpoint, or a route that went no further."""

    gathered: Gathered = field(default_factory=Gathered)
    point: tuple[Tensor, Tensor] | None = None  # weights (k, d), and the uncentred bias (k,) in float64 on the host
    checkpoint: Checkpoint | None = None
    search: Search = field(default_factory=Search)
    history: History
    rounds: int = 0  # that count towards max_rounds
    stalled: frozenset[str] = frozenset()

    def request(self, problem: Problem, plan: Plan) -> Request:
        """Return the planner's question in mid-fit, while `plan` is being followed."""
        request = replace(problem.request(self.search.chosen), stalled=self.stalled)
        return in_float64(request) if plan.float64 else request


@dataclass(frozen=True)
class Outcome:
    """A route's result."""

    estimate: Estimate  # as the head will store it
    plan: Plan
    l2: tuple[float, ...]  # one value, or one for each output
    passes: int
    columns: int
    stalled: bool = False  # whether progress ended short of tol, with rounds to spare


@dataclass(frozen=True)
class Switch:
    """What a route returns if another has become the better way to go on: its plan, and the point that was reached."""

    plan: Plan
    point: tuple[Tensor, Tensor] | None
    rounds: int
    passes: int


class Attempt(ABC):
    """A route at work on one problem. Either step may give up, and return a `Switch` to another plan."""

    def search(self) -> Switch | None:
        """Choose l2, in the `search` of its `Start`. This is called only if l2 is still to be chosen."""
        raise NotImplementedError

    @abstractmethod
    def finish(self) -> Outcome | Switch:
        """Fit at the given or the chosen l2."""


class Route(ABC):
    """A way from a problem to its weights. An instance answers the planner's questions about one request.

    To add a route, subclass this with a `name`, and import its module in `fit/__init__.py`.
    """

    name: ClassVar[str]
    is_exact: ClassVar[bool] = False  # whether its work is known in advance, however the problem is conditioned

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            ROUTES[cls.name] = cls

    def __init__(self, request: Request) -> None:
        self.request, self.shape, self.settings = request, request.shape, request.settings
        self.footprint = Footprint(request)

    @abstractmethod
    def serves(self) -> bool:
        """Return whether it can solve this problem with these settings, given enough memory."""

    @abstractmethod
    def time(self) -> float:
        """Return the expected work, in the units of `ops/devices.py`."""

    @abstractmethod
    def memory(self) -> int:
        """Return the expected bytes on the rank that has most rows, besides any cached features."""

    @abstractmethod
    def reason(self) -> str:
        """Return why it suits the problem, for the report."""

    @staticmethod
    @abstractmethod
    def begin(problem: Problem, plan: Plan, start: Start) -> Attempt:
        """Set up what the search and the final fit share."""

    @staticmethod
    def first_pass(data: TrainingData, plan: Plan) -> Gathered:
        """Put the first reading of the rows to use, under a plan that was made before their number was certain."""
        return Gathered()

    def replaces(self) -> frozenset[str]:
        """Return the routes that are never better than this one, wherever it serves."""
        return frozenset()

    def ruled_out_by_a_stall(self) -> frozenset[str]:
        """Return the routes to rule out if this one stalls even in float64; none if no other would do better."""
        return frozenset({"direct", "row_gram"} if self.is_exact and self.may_use_a_gram_matrix else ())

    def fits_in_memory(self) -> bool:
        return self.memory() <= self.request.limits.device

    def ways_to_save_memory(self) -> list[str]:
        """Return what the user could change so that this route takes less memory."""
        return []

    def plan(self) -> Plan:
        storage = self.shape.storage
        return Plan(
            route=self.name,
            reason=self.reason(),
            memory=self.memory(),
            features_in=storage.kind if self.shape.kept or storage.kind != "memory" else "recomputed",
            block_rows=storage.block_rows,
            float64=self.request.float64,
        )

    @property
    def may_skip_the_sketch(self) -> bool:
        """False if the user named a sketch.

        In mid-fit it has been taken, and only a size that they named still binds.
        """
        return self.settings.automatic_sketch or (self.request.grown > 0 and self.settings.sketch_size is None)

    @property
    def sketch_and_solver_are_automatic(self) -> bool:
        """Whether the user has asked for neither a sketch nor a solver."""
        return self.may_skip_the_sketch and self.settings.automatic_solver

    @property
    def may_use_a_gram_matrix(self) -> bool:
        """Whether the problem is a dense linear system. Its solution has no rounds for a checkpoint to save."""
        shape = self.shape
        rebalances = self.settings.chooses_l2 and self.settings.balances_classes  # so a fold is no part of the whole
        is_excluded = shape.sparse or shape.checkpointed or rebalances
        return self.sketch_and_solver_are_automatic and shape.quadratic and not is_excluded

    @property
    def copies_features(self) -> bool:
        """Whether `full_space` has to copy A."""
        return self.shape.needs_copy or self.settings.standardize or self.request.float64


def start_run(problem: Problem, space: Space, start: Start, solver: Solver | None = None) -> Run:
    """Return a run of the user's solver. A route brings a `solver` of its own only if the user named none."""
    solver, random = solver or problem.settings.solver, problem.data.random(Stream.SOLVER)
    return Run(space, solver, random, start.history, problem.bias_offset)


def full_space(problem: Problem, plan: Plan) -> FullSpace:
    """Return the space of all weights, with A as one tensor of the working type."""
    model = problem.linear
    matrix = model.rows.matrix
    if matrix is None or problem.shape.needs_copy or model.design.scale is not None or plan.float64:
        matrix = Matrix(model.working_design(plan).gathered(), group=model.rows.group)
    return FullSpace(matrix, model.rows.passes, model.row_norm)


def finished(
    problem: Problem, plan: Plan, run: Run, estimate: Estimate, l2: tuple[float, ...], stalled: bool = False
) -> Outcome:
    """Return the outcome of a `run`, with its weights rounded as the head will store them."""
    with run.monitor.stage("gradient"):
        stored = as_stored(problem, estimate, partial(run.revalued, problem.objective(plan).with_l2(l2), estimate))
    return Outcome(stored, plan, l2, run.space.passes, run.space.matrix.n_columns, stalled)


def stopped_short(problem: Problem, plan: Plan, rounds: int, gap: float, stuck: bool) -> str:
    """Return the warning of a fit that did not reach `tol`, with those remedies that apply to it."""
    settings = problem.settings
    if stuck:
        remedies = {
            "use dtype=torch.float64": problem.stored_dtype != torch.float64 and problem.shape.has_float64,
            "set standardize=True": not settings.standardize,
            "use the default solver": not settings.automatic_solver,
            "raise l2": True,
        }
    else:
        remedies = {"raise max_rounds": True, "raise sketch_size": plan.route == "growth"}
    advice = ", ".join(remedy for remedy, applies in remedies.items() if applies)
    return (
        f"the fit stopped after {rounds} rounds at a gap of {gap:.1e}, above tol={settings.tol:g}: "
        f"{'progress has ended; ' if stuck else ''}{advice}, or loosen tol"
    )


def _serving(request: Request) -> list[Route]:
    routes = [
        route for name, kind in ROUTES.items() if name not in request.stalled and (route := kind(request)).serves()
    ]
    return [route for route in routes if not any(route.name in other.replaces() for other in routes)]


def best_route(request: Request, exact_only: bool = False) -> Route | None:
    """Return the fastest route that serves within the memory, if there is one.

    The time of an iterative route is a guess, and that of an exact one is not. So the former must win clearly.
    """
    routes = [route for route in _serving(request) if route.fits_in_memory() and (route.is_exact or not exact_only)]
    return min(routes, key=lambda route: route.time() * (1 if route.is_exact else CLEAR_WIN), default=None)


def _best_plan(request: Request | None) -> Plan | None:
    route = None if request is None else best_route(request)
    return None if route is None else route.plan()


def _shortage(request: Request) -> MemoryError:
    shape, routes = request.shape, _serving(request)
    remedies = [*dict.fromkeys(remedy for route in routes for remedy in route.ways_to_save_memory())]
    least = min((route.memory() for route in routes), default=0)
    few = replace(request, shape=replace(shape, rank_rows=min(shape.local_rows, shape.outputs)))
    if shape.kernel or any(route.fits_in_memory() for route in _serving(few)):
        can_share = not shape.kernel and not request.settings.loss.is_non_smooth
        remedies += ["share the rows among ranks", "use fewer rows"] if can_share else ["use fewer rows"]
    else:  # it is not the rows that take the memory
        remedies.append("use fewer features or outputs")
    return MemoryError(
        f"a fit of {shape.local_rows:,} rows, {shape.n_features:,} features and {shape.outputs:,} outputs would take "
        f"at least about {show_size(least)}, and the memory budget leaves {show_size(request.limits.device)}; "
        f"{', '.join(remedies)}, or raise memory="
    )


def make_plan(request: Request) -> Plan:
    """Return the plan with which a fit starts."""
    needs_float64 = rounding_matters(request.shape.rounding_gap, request.settings.tol)
    plan = (_best_plan(promoted(request)) if needs_float64 else None) or _best_plan(request)
    if plan is None:
        raise _shortage(request)
    return plan


def after_a_stall(problem: Problem, plan: Plan, start: Start) -> Plan | None:
    """Return what to try next: float64, or else another route, from the point that this one reached."""
    request = start.gathered.offered_to(start.request(problem, plan))
    if (precise := _best_plan(promoted(request))) is not None:
        return precise
    if not (failed := ROUTES[plan.route](request).ruled_out_by_a_stall()):
        return None
    start.stalled |= failed
    return _best_plan(start.request(problem, plan))


def _attempted(problem: Problem, plan: Plan, start: Start, finishes: bool) -> Outcome | Switch | None:
    attempt = ROUTES[plan.route].begin(problem, plan, start)
    switch = attempt.search() if problem.settings.chooses_l2 and start.search.chosen is None else None
    return attempt.finish() if finishes and switch is None else switch


def follow_plan(problem: Problem, plan: Plan, start: Start, finishes: bool = True) -> Outcome | None:
    """Follow the plan's route, and go on under a new plan if that route switches, overflows or stalls.

    Unless it `finishes`, it returns None as soon as l2 is chosen.
    """
    while True:
        try:
            result = _attempted(problem, plan, start, finishes)
        except FloatingPointError:
            if (precise := _best_plan(promoted(start.request(problem, plan)))) is None:
                raise
            result = Switch(precise, start.point, start.rounds, problem.data.rows.passes)
        if result is None:
            return None
        if isinstance(result, Outcome):
            if not result.stalled or (other := after_a_stall(problem, result.plan, start)) is None:
                return result
            # Weights of which nothing is proved may lie far out where the loss is flat, and be worse than none.
            is_lost = other.route != plan.route and not result.estimate.bound.gap < 1
            point = None if is_lost else (result.estimate.weights, result.estimate.bias)
            result = Switch(other, point, 0, result.passes)
        if result.plan.route != plan.route:
            start.gathered = Gathered()
        plan, start.point, start.rounds = result.plan, result.point, result.rounds
        problem.data.rows.passes = result.passes
