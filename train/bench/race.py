"""The rules of a race: one problem, one finish line, and a judge who works off the clock."""

import math
import time
from dataclasses import dataclass, field

import torch

from support.measure import peak_memory, synchronise

EXCESS, ERROR_MARGIN = 1e-4, 0.1  # the finish lines: relative objective excess; points of test error


@dataclass
class Problem:
    """Softmax, or one-vs-all logistic. With `stream`, (map, inputs), `a` is only the judge's."""

    a: torch.Tensor
    y: torch.Tensor
    a_test: torch.Tensor
    y_test: torch.Tensor
    l2: float
    loss: str = "cross_entropy"
    finish: str = "objective"  # or "error"
    bias: bool = True
    stream: tuple | None = None
    optimum: float = math.nan
    optimum_error: float = math.nan

    @property
    def classes(self):
        return int(self.y.max()) + 1

    def summed_loss(self, logits, y):
        if self.loss == "cross_entropy":
            return torch.nn.functional.cross_entropy(logits, y, reduction="sum")
        return torch.nn.functional.softplus(logits * (1 - 2 * torch.nn.functional.one_hot(y, logits.shape[1]))).sum()

    def objectives(self, iterates):
        """Return F in float64 for each (weight, bias), in one pass and with none of the library's code."""
        wide = torch.float32 if self.a.device.type == "mps" else torch.float64
        weights, biases = (torch.cat(parts).to(self.a.device, wide) for parts in zip(*iterates, strict=True))
        totals = [self.l2 / 2 * weight.square().sum() for weight in weights.chunk(len(iterates))]
        step = max((1 << 21) // self.a.shape[1], 128)
        for rows, y in zip(self.a.split(step), self.y.to(self.a.device).split(step), strict=True):
            logits = torch.nn.functional.linear(rows.to(wide), weights, biases).chunk(len(iterates), 1)
            totals = [
                total + self.summed_loss(part, y) / len(self.a) for total, part in zip(totals, logits, strict=True)
            ]
        return [float(total) for total in totals]

    def rough_objective(self, weight, bias):
        logits = torch.nn.functional.linear(self.a, weight.to(self.a), bias.to(self.a))
        loss = self.summed_loss(logits, self.y.to(logits.device)) / len(logits)
        return float(loss) + self.l2 / 2 * float(weight.square().sum())

    def error(self, weight, bias):
        logits = torch.nn.functional.linear(self.a_test, weight.to(self.a_test), bias.to(self.a_test))
        return 100 * float((logits.argmax(1).cpu() != self.y_test).double().mean())


class Finished(Exception):
    """Ends a peer's run from inside its loop."""


@dataclass
class Clock:
    """Runs only while a method works. `note` takes an iterate, and stops a peer that has arrived or is out of time."""

    problem: Problem
    limit: float = math.inf
    stops: bool = True
    passes: float = 0
    stages: dict = field(default_factory=dict)
    trail: list = field(default_factory=list)  # (seconds, passes, weight, bias)

    def __post_init__(self):
        synchronise(self.problem.a.device)
        self._zero = time.perf_counter()

    @property
    def seconds(self):
        return time.perf_counter() - self._zero

    def note(self, weight, bias, value=None):
        """`value` is the method's own objective, if it has one: it decides when to stop, never who arrived."""
        problem = self.problem
        synchronise(problem.a.device)
        seconds = self.seconds
        iterate = [torch.as_tensor(part).detach().to("cpu", copy=True) for part in (weight, bias)]
        self.trail.append((seconds, self.passes, *iterate))
        if len(self.trail) > 24:  # thin out the past, but keep the approach to the finish whole
            del self.trail[min(range(1, 18), key=lambda i: self.trail[i + 1][0] - self.trail[i - 1][0])]
        arrived = False
        if self.stops and problem.finish == "error":
            arrived = problem.error(*iterate) <= problem.optimum_error + ERROR_MARGIN
        elif self.stops:
            value = problem.rough_objective(*iterate) if value is None else value
            arrived = value <= problem.optimum * (1 + 0.98 * EXCESS)
        self._zero = time.perf_counter() - seconds
        if arrived or seconds > self.limit or not torch.isfinite(iterate[0]).all():
            raise Finished


def race(problem, name, method, limit=math.inf, ours=False):
    """Run one method and judge its trail. Our time is the whole fit; a peer's ends at its first good iterate."""
    note = ""
    with peak_memory(problem.a.device) as peak:
        clock = Clock(problem, limit, stops=not ours)
        try:
            method(problem, clock)
        except Finished:
            pass
        except (MemoryError, FloatingPointError, torch.linalg.LinAlgError) as error:
            note = f"{type(error).__name__}: {error}"
        total = clock.seconds
    iterates = [entry[2:] for entry in clock.trail]
    excesses = [value / problem.optimum - 1 for value in problem.objectives(iterates)] if iterates else []
    curve = [
        {"seconds": entry[0], "passes": entry[1], "excess": excess, "error": problem.error(*entry[2:])}
        for entry, excess in zip(clock.trail, excesses, strict=True)
    ]
    line = EXCESS if problem.finish == "objective" else problem.optimum_error + ERROR_MARGIN
    good = [
        point
        for point in (curve[-1:] if ours else curve)
        if point["excess" if problem.finish == "objective" else "error"] <= line
    ]
    end = (
        good[0]
        if good
        else (curve or [{"passes": clock.passes, "excess": math.nan, "error": math.nan}])[-1] | {"seconds": total}
    )
    return {
        "method": name,
        "ours": ours,
        "arrived": bool(good),
        **end,
        "memory": peak[0],
        "stages": clock.stages,
        "note": note,
        "curve": curve,
    }
