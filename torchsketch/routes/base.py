"""What a route is, and what it takes and returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsketch.backend.matrix import Matrix
from torchsketch.backend.random import Stream
from torchsketch.checkpoints.file import Checkpoint
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.problem import Problem
from torchsketch.planning.footprint import Footprint
from torchsketch.planning.plan import Plan, Request
from torchsketch.planning.precision import in_float64
from torchsketch.recovery.certificate import Estimate
from torchsketch.recovery.rounding import as_stored
from torchsketch.recovery.rounds import History
from torchsketch.recovery.run import Run
from torchsketch.selection.search import Search
from torchsketch.sketches.linear import FullSpace
from torchsketch.sketches.subspace import Space
from torchsketch.solvers.objective import Solver

NARROW = 256  # up to so many features, a dense copy of A is no larger than AQ would be
ROUTES: dict[str, type["Route"]] = {}


@dataclass(kw_only=True)
class Start:
    """What is known when a route begins, from the first pass, a checkpoint, or a route that went no further."""

    gathered: list[Any] = field(default_factory=list)  # for this route alone, which pops it in order to free it
    point: tuple[Tensor, Tensor] | None = None  # weights (k, d), and the uncentred bias (k,) in float64 on the host
    checkpoint: Checkpoint | None = None
    search: Search = field(default_factory=Search)
    history: History
    rounds: int = 0  # that count towards max_rounds
    stalled: frozenset[str] = frozenset()
    ends_with_the_search: bool = False  # if so, a route returns None once l2 is chosen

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


class Route(ABC):
    """A way from a problem to its weights. An instance answers the planner's questions about one request.

    To add a route, subclass this with a `name`, and import its module in `routes/__init__.py`.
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
        """Return the expected work, in the units of `backend/prices.py`."""

    @abstractmethod
    def memory(self) -> int:
        """Return the expected bytes on the rank that has most rows, besides any cached features."""

    @abstractmethod
    def reason(self) -> str:
        """Return why it suits the problem, for the report."""

    @staticmethod
    @abstractmethod
    def solve(problem: Problem, plan: Plan, start: Start) -> Outcome | Switch | None:
        """Follow the plan to its end, or until another route is the better way to go on."""

    @staticmethod
    def first_pass(data: TrainingData, plan: Plan) -> list[Any]:
        """Gather something while the rows are first read, under a draft of the plan. It becomes `Start.gathered`."""
        return []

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
