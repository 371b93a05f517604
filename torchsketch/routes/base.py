"""What a route takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchsketch.backend.random import Stream
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.problem import Problem
from torchsketch.planning.plan import Plan
from torchsketch.recovery.run import Estimate, Run
from torchsketch.results.report import Round
from torchsketch.selection.search import Search
from torchsketch.sketches.subspace import Space


@dataclass(kw_only=True)
class Start:
    """What is known when a route begins: from the first pass, or from a route that could go no further."""

    gathered: list[Any] = field(default_factory=list)  # by the route's own first pass; it pops this, to free it
    point: tuple[Tensor, Tensor] | None = None  # weights, and the uncentred bias in float64 on the host
    search: Search | None = None
    history: list[Round] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """`estimate` is as the head will store it, and `plan` the one that the route ended on."""

    estimate: Estimate
    plan: Plan
    l2: float
    search: Search
    passes: int
    columns: int
    stalled: bool = False  # did progress end short of tol, with rounds to spare?


@dataclass(frozen=True)
class Route:
    """`first_pass` gathers what the route needs while the rows are first read, under a draft of the plan."""

    follow: Callable[[Problem, Plan, Start], Outcome]
    first_pass: Callable[[TrainingData, Plan], list[Any]] = lambda data, plan: []


def start_run(problem: Problem, space: Space, start: Start) -> Run:
    return Run(
        space,
        problem.settings.solver,
        problem.random(Stream.SOLVER),
        problem.data.rows.monitor,
        start.history,
        problem.bias_offset,
    )
