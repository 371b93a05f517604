"""A line search for the strong Wolfe curvature condition, by safeguarded secant steps on the slope.

It works on cached logits, so no trial point reads the matrix.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsketch.backend.matrix import RowBlocks
from torchsketch.solvers.objective import Objective, Point

_TRIALS = 40
_FLAT = 0.3  # Wolfe's c₂: the share of the initial slope that may remain


@dataclass(frozen=True)
class Trial:
    step: float
    value: float
    slope: float  # as a share of the slope at the start; not finite if the line does not go down


@dataclass(frozen=True)
class Line:
    """F along the line from `point` in `direction` (k, m + 1).

    `change` (k, n) are the direction's logits, and `start` is the initial slope, which is at most 0.
    """

    objective: Objective
    point: Point
    direction: Tensor
    change: Tensor
    start: Tensor
    products: Tensor  # (2, 2) inner products of the coefficients and the direction, which give the penalty

    @classmethod
    def along(
        cls, objective: Objective, matrix: RowBlocks, point: Point, direction: Tensor, gradient: Tensor
    ) -> "Line":
        along = direction[:, :-1]
        slope = (direction * gradient).sum(dtype=objective.accumulation_dtype)
        both = torch.stack([point.coef, along]).view(2, -1).to(objective.accumulation_dtype)
        change = matrix.matmul(along).add_(direction[:, -1:])
        return cls(objective, point, direction, change, slope.clamp_max_(-0.0), both @ both.T)

    def at(self, step: float, logit_gradient: Tensor) -> Trial:
        """Evaluate one step length, and write the gradient in the logits there to `logit_gradient` (k, n)."""
        objective = self.objective
        totals = objective.sweep(self.point.logits, logit_gradient, self.change, step)
        moved = torch.add(self.products[0], self.products[1], alpha=step)  # the new coefficients' products with both
        moved[0].add_(moved[1], alpha=step).div_(2)
        totals.add_(moved, alpha=objective.l2)[1].div_(self.start)
        return Trial(step, *objective.group.read(totals))

    def search(self, value: float, logit_gradient: Tensor) -> Trial:
        """Return a step at which the slope has shrunk enough, or a step of 0 if there is none. `value` is F at 0.

        F is convex, so wherever the line still slopes down, F has fallen, even if rounding hides that. This takes the
        place of Armijo's condition.
        """
        noise = 4 * torch.finfo(self.point.logits.dtype).eps * abs(value)
        low, low_slope, high, high_slope, step = 0.0, 1.0, math.inf, -math.inf, 1.0
        for _ in range(_TRIALS):
            trial = self.at(step, logit_gradient)
            if not math.isfinite(trial.slope) and math.isfinite(trial.value):
                break
            if abs(trial.slope) <= _FLAT and (trial.slope >= 0 or trial.value <= value + noise):
                return trial
            if trial.slope > 0:
                low, low_slope = step, trial.slope
            else:
                high, high_slope = step, trial.slope if math.isfinite(trial.slope) else -math.inf
            if high == math.inf:
                step *= min(1 / (1 - trial.slope), 10) if trial.slope < 1 else 10
            else:
                share = min(max(low_slope / (low_slope - high_slope), 0.1), 0.9)
                step = low + share * (high - low)
        if low:
            return self.at(low, logit_gradient)
        self.objective.sweep(self.point.logits, logit_gradient)
        return Trial(0.0, value, 1.0)

    def advance(self, step: float) -> tuple[Point, Tensor]:
        """Return the new point and the step s (k, m + 1). The point's logits are updated in place."""
        point, move = self.point, self.direction if step == 1 else self.direction * step
        point.logits.add_(self.change, alpha=step)
        return replace(point, coef=point.coef + move[:, :-1], bias=point.bias + move[:, -1]), move
