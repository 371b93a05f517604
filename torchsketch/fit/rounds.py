"""The one loop of every certified fit: improve the weights, certify them, record the round, and notice a stall."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from torch import Tensor

from torchsketch.fit.report import Round
from torchsketch.ops.group import Group
from torchsketch.ops.monitor import Monitor
from torchsketch.solvers.duality import Bound
from torchsketch.solvers.stopping import Stagnation


class Certified(NamedTuple):
    """What one round has proved of some weights, and what that took."""

    bound: Bound
    weights: Tensor
    bias: Tensor
    l2: float
    columns: int
    steps: int
    passes: int  # since the fit began
    is_stuck: bool = False  # whether the solver itself has given up


@dataclass
class History:
    """The rounds of a fit, on all of its routes."""

    monitor: Monitor
    group: Group
    rounds: list[Round] = field(default_factory=list)

    def record(self, found: Certified) -> None:
        """Add a round, and show it."""
        sizes, bound = (found.l2, found.columns, found.steps), found.bound
        self.rounds.append(Round(*sizes, bound.value, bound.gap, found.passes, self.monitor.elapsed, self.group.sent))
        self.monitor.end_round(self.rounds[-1], found.weights, found.bias)


@dataclass(eq=False, kw_only=True)
class Progress:
    """The budget of one objective, and how far it has come."""

    tol: float
    rounds_allowed: int
    stagnation: Stagnation
    bound: Bound = field(default_factory=lambda: Bound(math.inf, math.inf))
    gaps: list[float] = field(default_factory=list)  # one for each round
    stuck: bool = False  # whether progress has ended

    @property
    def rounds(self) -> int:
        return len(self.gaps)

    @property
    def done(self) -> bool:
        return self.bound.gap <= self.tol or self.stuck or 0 < self.rounds >= self.rounds_allowed

    def would_end_with(self, bound: Bound) -> bool:
        is_last = self.rounds + 1 >= self.rounds_allowed
        return bound.gap <= self.tol or is_last or bound.has_stalled(copy.copy(self.stagnation), self.tol)


Fit = TypeVar("Fit", bound=Progress)
Status = TypeVar("Status")


def run_rounds(
    fits: Sequence[Fit],
    improve: Callable[[list[Fit]], Status | None],
    certify: Callable[[list[Fit]], list[Certified]],
    history: History,
    after_round: Callable[[], None] = lambda: None,
) -> Status | None:
    """Run rounds until every fit is done, or until `improve` returns a status, such as a switch to another route."""
    while active := [fit for fit in fits if not fit.done]:
        if (status := improve(active)) is not None:
            return status
        for fit, found in zip(active, certify(active), strict=True):
            fit.bound, fit.stuck = found.bound, found.bound.has_stalled(fit.stagnation, fit.tol) or found.is_stuck
            fit.gaps.append(found.bound.gap)
            history.record(found)
        after_round()
    return None
