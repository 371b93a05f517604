"""What a route takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchsketch.backend.matrix import Matrix
from torchsketch.backend.random import Stream
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.linear import LinearModel
from torchsketch.fitting.model import capacity_of
from torchsketch.fitting.problem import Problem, rank_random
from torchsketch.planning.plan import Plan
from torchsketch.recovery.run import Estimate, Run
from torchsketch.results.report import Round
from torchsketch.selection.search import Search
from torchsketch.sketches.embeddings import take_sketch
from torchsketch.sketches.linear import FullSpace
from torchsketch.sketches.subspace import Space, Subspace
from torchsketch.solvers.objective import Solver


@dataclass(kw_only=True)
class Start:
    """What is known when a route begins: from the first pass, or from a route that went no further."""

    gathered: list[Any] = field(default_factory=list)  # by the route's own first pass; it pops this, to free it
    point: tuple[Tensor, Tensor] | None = None  # weights, and the uncentred bias in float64 on the host
    search: Search = field(default_factory=Search)
    history: list[Round] = field(default_factory=list)
    rounds: int = 0  # that count towards max_rounds


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """`estimate` is as the head will store it, and `l2` one value or one for each output."""

    estimate: Estimate
    plan: Plan
    l2: tuple[float, ...]
    passes: int
    columns: int
    stalled: bool = False  # did progress end short of tol, with rounds to spare?


class Handover(Exception):
    """Ends a route in mid-fit, as the planner has found a cheaper way to go on."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan


@dataclass(frozen=True)
class Route:
    """`first_pass` gathers what the route needs while the rows are first read, under a draft of the plan."""

    follow: Callable[[Problem, Plan, Start], Outcome]
    first_pass: Callable[[TrainingData, Plan], list[Any]] = lambda data, plan: []


def start_run(problem: Problem, space: Space, start: Start, solver: Solver | None = None) -> Run:
    """A route brings a `solver` of its own only where the planner has made sure that the user named none."""
    solver, random = solver or problem.settings.solver, problem.random(Stream.SOLVER)
    return Run(space, solver, random, problem.data.rows.monitor, start.history, problem.bias_offset)


def full_space(problem: Problem, plan: Plan) -> FullSpace:
    model = problem.model
    assert isinstance(model, LinearModel)
    matrix = model.rows.matrix
    if matrix is None or problem.shape.needs_copy or model.scale is not None or plan.float64:
        values = model.working_rows(plan).gathered()
        matrix = Matrix(values if model.scale is None else values.mul_(model.scale), group=model.rows.group)
    return FullSpace(matrix, model.rows.passes, model.row_norm)


def sketch_in_first_pass(data: TrainingData, plan: Plan) -> list[Any]:
    return [take_sketch(data.settings.sketch, data.rows, plan.sketch_size or 1, rank_random(data, Stream.SKETCH))]


def sketched_space(problem: Problem, plan: Plan, start: Start) -> Subspace:
    budget, weights = problem.data.reader.budget, None if start.point is None else start.point[0]
    capacity = capacity_of(plan, problem.dtype(plan), budget.device, budget.folder)
    return problem.model.subspace(plan, problem.settings, capacity, problem.random, start.gathered, weights)
