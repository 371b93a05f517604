"""Full SGD, SVRG and L-BFGS on a softmax problem, in plain torch, for `torchsketch check` to race against."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.backend.precision import accumulation_dtype, synchronise

EXCESS = 1e-4  # the finish line
_BATCH = 128  # the paper's
_STEPS = (3, 10, 30, 100)  # times 1/mean‖a‖²


@dataclass(frozen=True)
class Softmax:
    """Weights are (k, d + 1), with the bias last."""

    a: Tensor
    y: Tensor
    l2: float

    def zeros(self) -> Tensor:
        return self.a.new_zeros(int(self.y.max()) + 1, self.a.shape[1] + 1)

    def _logits(self, theta: Tensor, rows: Any) -> Tensor:
        return F.linear(self.a[rows], theta[:, :-1], theta[:, -1])

    def _value(self, theta: Tensor, logits: Tensor) -> Tensor:
        wide = accumulation_dtype(theta.device)
        return F.cross_entropy(logits.to(wide), self.y) + self.l2 / 2 * theta[:, :-1].square().sum(dtype=wide)

    def _gradient(self, theta: Tensor, logits: Tensor, rows: Any) -> Tensor:
        slopes = (logits.softmax(1) - F.one_hot(self.y[rows], len(theta))) / len(logits)
        return torch.cat([slopes.T @ self.a[rows] + self.l2 * theta[:, :-1], slopes.sum(0)[:, None]], 1)

    def value(self, theta: Tensor) -> float:
        return float(self._value(theta, self._logits(theta, ...)))

    def gradient(self, theta: Tensor, rows: Any = ...) -> Tensor:
        return self._gradient(theta, self._logits(theta, rows), rows)

    def both(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        logits = self._logits(theta, ...)
        return self._value(theta, logits), self._gradient(theta, logits, ...)


def stochastic(problem: Softmax, factor: float, reduces_variance: bool) -> Iterator[Tensor]:
    """Yield the weights after each epoch."""
    theta, generator = problem.zeros(), torch.Generator().manual_seed(0)
    step = factor / float(problem.a[:1000].square().sum(1).mean())
    while True:
        anchor, full = theta, problem.gradient(theta) if reduces_variance else None
        for rows in torch.randperm(len(problem.a), generator=generator).to(theta.device).split(_BATCH):
            gradient = problem.gradient(theta, rows)
            theta = theta - step * (gradient if full is None else gradient - problem.gradient(anchor, rows) + full)
        yield theta


def best_factor(problem: Softmax, reduces_variance: bool) -> float:
    """Return the step that is best after one epoch. Tuning is not timed."""
    values = {factor: problem.value(next(stochastic(problem, factor, reduces_variance))) for factor in _STEPS}
    return min(values, key=lambda factor: values[factor] if math.isfinite(values[factor]) else math.inf)


def lbfgs(problem: Softmax) -> Iterator[Tensor]:
    """Yield the weights after every five iterations."""
    theta = problem.zeros()
    optimiser = torch.optim.LBFGS(
        [theta], max_iter=5, max_eval=50, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        value, theta.grad = problem.both(theta)
        return value

    while True:
        optimiser.step(closure)
        yield theta


def race(problem: Softmax, start: Callable[[], Iterator[Tensor]], optimum: float, limit: float) -> dict[str, Any]:
    """Time a method to the finish line, or to `limit` seconds. Its iterates are judged off the clock."""
    seconds, excess, iterates = 0.0, math.inf, start()
    while seconds < limit and excess > EXCESS:
        began = time.perf_counter()
        theta = next(iterates)
        synchronise(theta.device)
        seconds, excess = seconds + time.perf_counter() - began, problem.value(theta) / optimum - 1
    return {"seconds": seconds, "excess": excess, "arrived": excess <= EXCESS}
