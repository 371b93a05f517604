"""A line search on cached logits: no trial point reads the matrix."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsketch.backend.matrix import Matrix
from torchsketch.solvers.objective import Objective, Point

_TRIALS = 40
_FLAT = 0.3  # the share of the first slope that may remain


@dataclass(frozen=True)
class Line:
    """F from `point` along `direction` (k, m + 1), whose logits are `change`."""

    objective: Objective
    point: Point
    direction: Tensor
    change: Tensor

    @classmethod
    def along(cls, objective: Objective, matrix: Matrix, point: Point, direction: Tensor) -> "Line":
        return cls(objective, point, direction, matrix.times(direction[:, :-1]).add_(direction[:, -1:]))

    def at(self, step: float, slopes: Tensor) -> tuple[float, float]:
        """Return F and its derivative at `step`, leaving ∇f there in `slopes`."""
        objective, along = self.objective, self.direction[:, :-1]
        coef = self.point.coef.add(along, alpha=step)
        loss, rate = objective.sweep(self.point.logits, slopes, self.change, step)
        pull = objective.l2 * (coef * along).sum(dtype=objective.wide)
        value, slope = objective.group.read(loss + objective.penalty(coef), rate + pull)
        return value, slope

    def search(self, value: float, slope: float, slopes: Tensor) -> tuple[float, float]:
        """Return a step that flattens the `slope`, and F there; 0 if there is none.

        F is convex, so a step of negative slope has gone down even when rounding hides it in F.
        """
        noise = 4 * torch.finfo(self.point.logits.dtype).eps * abs(value)
        low, low_slope, high, high_slope, step = 0.0, slope, math.inf, math.inf, 1.0
        for _ in range(_TRIALS if slope < 0 else 0):
            new_value, new_slope = self.at(step, slopes)
            if abs(new_slope) <= -_FLAT * slope and (new_slope <= 0 or new_value <= value + noise):
                return step, new_value
            if new_slope < 0:
                low, low_slope = step, new_slope
            else:
                high, high_slope = step, new_slope if math.isfinite(new_slope) else math.inf
            if high == math.inf:
                step *= min(slope / (slope - new_slope), 10) if new_slope > slope else 10
            else:
                share = min(max(low_slope / (low_slope - high_slope), 0.1), 0.9)
                step = low + share * (high - low)
        return low, self.at(low, slopes)[0]

    def advance(self, step: float) -> Point:
        """Return the point moved along the line; its logits change in place."""
        point, move = self.point, self.direction * step
        point.logits.add_(self.change, alpha=step)
        return replace(point, coef=point.coef + move[:, :-1], bias=point.bias + move[:, -1])
