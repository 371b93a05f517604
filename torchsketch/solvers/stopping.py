"""When a solver stops: it has arrived, it makes no more progress, or an exact route has become the better choice."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum, auto

import torch

RATE_STEPS = 3  # the number of steps over which a rate of convergence is measured
CLEAR_WIN = 2  # an iterative route runs only while it is expected to be so many times faster than an exact one
_TRIAL_SHARE = 0.2  # of the exact route's price, that a solver may spend before it is held to that


class Status(IntEnum):
    """Why a solver has stopped. Only RUNNING is false."""

    RUNNING = 0
    SOLVED = auto()
    STALLED = auto()  # progress has ended, or the steps that it was allowed
    OVER_BUDGET = auto()


@dataclass(frozen=True)
class WorkBudget:
    """Bounds the loss from a wrong guess of the planner, by the known `price` of an exact route.

    It is exhausted when a share of the price has been `spent`, and the work that is left no longer promises a clear
    win. Work that overruns its `forecast` is expected to take as long again.
    """

    price: float = math.inf
    spent: float = 0.0
    forecast: float = 0.0
    spent_at_forecast: float = 0.0

    def after(self, work: float) -> "WorkBudget":
        return WorkBudget(self.price, self.spent + work, self.forecast, self.spent_at_forecast)

    def expecting(self, work_left: float) -> "WorkBudget":
        return WorkBudget(self.price, self.spent, work_left, self.spent)

    @property
    def is_exhausted(self) -> bool:
        work_left = max(self.forecast, self.spent - self.spent_at_forecast)
        return self.spent > _TRIAL_SHARE * self.price and CLEAR_WIN * work_left > self.price


@dataclass(frozen=True)
class StoppingCriterion:
    """Stop when the duality gap of the solver's own problem is within `absolute`, or within `relative`·|F|."""

    relative: float
    absolute: float = 0.0
    smoothing_gap: float = 0.0  # what the smoothing of a non-smooth loss may add to that
    show: Callable[[float], None] | None = None  # the progress bar, which is given each estimate of the relative gap
    last: bool = True  # False if the matrix will gain columns and be solved on again
    budget: WorkBudget = WorkBudget()

    def status(self, value: float, residual: float, budget: WorkBudget, has_stalled: bool) -> Status:
        """Return whether and why to stop, given F, an estimate of the absolute gap, and the budget by now."""
        if self.show is not None and value:
            self.show(residual / abs(value))
        if residual <= self.allows(value):
            return Status.SOLVED
        return Status.OVER_BUDGET if budget.is_exhausted else Status.STALLED if has_stalled else Status.RUNNING

    def allows(self, value: float) -> float:
        """Return the absolute gap that is small enough where F is `value`."""
        return max(self.absolute, self.relative * abs(value))


class Stagnation:
    """Detects that neither the objective nor the gap has fallen noticeably in `patience` steps."""

    def __init__(self, patience: int, dtype: torch.dtype) -> None:
        self._patience, self._noise = patience, 4 * torch.finfo(dtype).eps
        self._value, self._residual, self._idle = math.inf, math.inf, 0

    def reached(self, value: float, residual: float) -> bool:
        self._idle += 1
        if value < self._value - self._noise * abs(value):
            self._value, self._idle = value, 0
        if residual < 0.9 * self._residual:
            self._residual, self._idle = residual, 0
        return self._idle >= self._patience


def steps_left(errors: list[float], allowed: float, window: int = RATE_STEPS) -> float | None:
    """Return the steps until the errors reach `allowed`, at the rate of the last `window`; None if they do not fall."""
    if len(errors) <= window or not 0 < allowed < errors[-1] < errors[-1 - window] < math.inf:
        return None
    return window * math.log(errors[-1] / allowed) / (math.log(errors[-1 - window] / errors[-1]) or math.inf)
