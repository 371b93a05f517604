"""The rules of a race: one problem, one finish line, and a judge who works off the clock."""

import math
import time
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch

from support.measure import peak_memory, synchronise

EXCESS, ERROR_MARGIN = 1e-4, 0.1  # the finish lines: relative objective excess; points of test error


class Finished(Exception):
    """Ends a method from inside its loop."""


@dataclass
class Problem:
    """`a` is a tensor or a SciPy matrix; with `gamma`, it holds the points of a Gaussian kernel.

    With `stream`, (map, inputs), `a` is only the judge's. `peers` are those that have a chance on this shape.
    """

    a: Any
    y: torch.Tensor
    a_test: Any
    y_test: torch.Tensor
    l2: float
    loss: str = "cross_entropy"
    finish: str = "objective"  # or "error"
    bias: bool = True
    stream: tuple | None = None
    gamma: float | None = None
    peers: tuple | None = None
    optimum: float = math.nan
    optimum_error: float = math.nan

    @cached_property
    def arrays(self):
        """The rows and the targets on the host, for other libraries. The copy is on nobody's clock."""
        return self.a.cpu().numpy() if torch.is_tensor(self.a) else self.a, self.y.numpy()

    @property
    def device(self):
        return self.a.device if torch.is_tensor(self.a) else torch.device("cpu")

    @property
    def classes(self):
        """The number of outputs."""
        if self.loss == "squared":
            return self.y.shape[1]
        return 1 if self.loss != "cross_entropy" and self.y.max() == 1 else int(self.y.max()) + 1

    def summed_loss(self, logits, y):
        if self.loss == "squared":
            return (logits - y).square().sum() / 2
        if self.loss == "cross_entropy":
            return torch.nn.functional.cross_entropy(logits, y, reduction="sum")
        hits = y[:, None] if logits.shape[1] == 1 else torch.nn.functional.one_hot(y, logits.shape[1])
        misses = logits * (1 - 2 * hits)
        return (torch.nn.functional.softplus(misses) if self.loss == "logistic" else (1 + misses).relu().square()).sum()

    def _images(self, a, weights):
        if not torch.is_tensor(a):
            return torch.from_numpy(a @ weights.T.numpy())
        step, points = max((1 << 21) // weights.shape[1], 512), self.gamma and self.a.to(weights.dtype)
        blocks = (rows.to(weights.dtype) for rows in a.split(step))
        if self.gamma:
            blocks = (torch.cdist(rows, points).square_().mul_(-self.gamma).exp_() for rows in blocks)
        return torch.cat([rows @ weights.T for rows in blocks])

    def objectives(self, iterates, dtype=torch.float64):
        """Return F for each (weight, bias), with none of the library's code."""
        dtype, values = torch.float32 if self.device.type == "mps" else dtype, []
        step = max(256 // self.classes, 1)
        for start in range(0, len(iterates), step):
            some = [[part.to(self.device, dtype) for part in iterate] for iterate in iterates[start : start + step]]
            images = self._images(self.a, torch.cat([weight for weight, _ in some])).chunk(len(some), 1)
            for (weight, bias), part in zip(some, images, strict=True):
                norm = (weight * part.T).sum() if self.gamma else weight.square().sum()
                values.append(
                    float(self.summed_loss(part + bias, self.y.to(self.device)) / len(part) + self.l2 / 2 * norm)
                )
        return values

    def error(self, weight, bias):
        """Return the test error in %; for real targets, the share of their variance that is left."""
        logits = self._images(self.a_test, weight.to(self.device, torch.float32)).cpu() + bias
        if self.loss == "squared":
            return 100 * float((logits - self.y_test).square().mean() / self.y_test.var(0).mean())
        return 100 * float(
            ((logits[:, 0] > 0 if logits.shape[1] == 1 else logits.argmax(1)) != self.y_test).double().mean()
        )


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
        synchronise(self.problem.device)
        self._zero = time.perf_counter()

    @property
    def seconds(self):
        return time.perf_counter() - self._zero

    def restart(self):
        """Forget the time so far, for a peer that has to be run again with other settings."""
        self.__post_init__()

    def note(self, weight, bias, value=None):
        """`value` is the method's own objective, if it has one: it decides when to stop, never who arrived."""
        problem = self.problem
        synchronise(problem.device)
        seconds = self.seconds
        iterate = [torch.as_tensor(part).detach().to("cpu", copy=True) for part in (weight, bias)]
        self.trail.append((seconds, self.passes, *iterate))
        if len(self.trail) > 24:  # thin out the past, but keep the approach to the finish whole
            del self.trail[min(range(1, 18), key=lambda i: self.trail[i + 1][0] - self.trail[i - 1][0])]
        arrived = False
        if self.stops and problem.finish == "error":
            arrived = problem.error(*iterate) <= problem.optimum_error + ERROR_MARGIN
        elif self.stops:
            value = problem.objectives([iterate], torch.float32)[0] if value is None else value
            arrived = value <= problem.optimum * (1 + 0.98 * EXCESS)
        self._zero = time.perf_counter() - seconds
        if arrived or seconds > self.limit or not torch.isfinite(iterate[0]).all():
            raise Finished


def race(problem, name, method, limit=math.inf, ours=False):
    """Run one method and judge its trail. Our time is the whole fit; a peer's ends at its first good iterate."""
    note = ""
    with peak_memory(problem.device) as peak:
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
