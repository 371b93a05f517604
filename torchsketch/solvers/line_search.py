"""Line searches on cached logits, so that no trial point reads the matrix.

One finds a step for the strong Wolfe curvature condition, by safeguarded secant steps on the slope, with a read for
each trial. The other is for a GPU: it tries a ladder of steps at once, and takes the best without a read.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchsketch.ops.matrix import RowBlocks
from torchsketch.solvers.objective import RUNGS, Ladder, Objective, Point

_TRIALS = 40
_FLAT = 0.3  # Wolfe's c₂: the share of the initial slope that may remain
_STEEP = 0.8  # a ladder has missed the minimum if this share of the slope remains


@dataclass(frozen=True)
class Trial:
    step: float
    value: float
    slope: float  # as a share of the slope at the start; not finite if the line does not go down

    @property
    def has_missed(self) -> bool:
        """Whether the next step calls for a search that can go to any length."""
        return not abs(self.slope) < _STEEP


@dataclass(frozen=True)
class Step:
    """The new `point`, and the `move` (k, m + 1) to it. Its `trial` may wait for the next read of the device."""

    point: Point
    move: Tensor
    trial: Callable[[], Trial]


@dataclass(frozen=True)
class Line:
    """F along the line from `point` in `direction` (k, m + 1). `change` (k, n) are the direction's logits."""

    objective: Objective
    point: Point
    direction: Tensor
    change: Tensor
    gradient: Tensor  # ∇F at the point
    products: Tensor  # (2, 2) inner products of the coefficients and the direction, which give the penalty

    @classmethod
    def along(
        cls, objective: Objective, matrix: RowBlocks, point: Point, direction: Tensor, gradient: Tensor
    ) -> "Line":
        along = direction[:, :-1]
        both = along.new_empty(2, *along.shape, dtype=objective.accumulation_dtype)
        both = torch.stack([point.coef, along], out=both).view(2, -1)
        return cls(objective, point, direction, matrix.matmul(along).add_(direction[:, -1:]), gradient, both @ both.T)

    @cached_property
    def _initial_slope(self) -> Tensor:
        return (self.direction * self.gradient).sum(dtype=self.objective.accumulation_dtype).clamp_max_(-0.0)

    def at(self, step: float, logit_gradient: Tensor) -> Trial:
        """Evaluate one step length, and write the gradient in the logits there to `logit_gradient` (k, n)."""
        objective = self.objective
        totals = objective.sweep(self.point.logits, logit_gradient, self.change, step)
        moved = torch.add(self.products[0], self.products[1], alpha=step)  # the new coefficients' products with both
        moved[0].add_(moved[1], alpha=step).div_(2)
        totals.add_(moved, alpha=objective.l2)[1].div_(self._initial_slope)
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

    def advance(self, trial: Trial) -> Step:
        """Go as far as the `trial` did. The point's logits are updated in place."""
        if not trial.step:
            return Step(self.point, torch.zeros_like(self.direction), lambda: trial)
        self.point.logits.add_(self.change, alpha=trial.step)
        return self._moved(self.direction if trial.step == 1 else self.direction * trial.step, lambda: trial)

    def _moved(self, move: Tensor, trial: Callable[[], Trial]) -> Step:
        point = self.point
        return Step(replace(point, coef=point.coef + move[:, :-1], bias=point.bias + move[:, -1]), move, trial)

    def climb(self, ladder: Ladder, logit_gradient: Tensor) -> Step:
        """Go to the rung with the least slope, and write the gradient in the logits there to `logit_gradient`."""
        objective, group, (outputs, rows) = self.objective, self.objective.group, self.change.shape
        rungs = ladder.rungs
        logits = self.change.new_empty(len(rungs), rows, outputs)
        torch.addcmul(self.point.logits.T, self.change.T, rungs[:, None, None], out=logits)
        values, gradients = objective.loss.evaluate(logits.flatten(0, 1).T, ladder.targets, ladder.sample_weight)
        gradients = gradients.T.unflatten(0, (len(rungs), rows))
        weighted = torch.mul(self.change.T, objective.sample_weight[:, None], out=logits[0])
        slopes = group.all_reduce(gradients.flatten(1) @ weighted.flatten())
        slopes = torch.mv(ladder.penalty_terms, self.products[1]).add_(slopes)
        best = group.broadcast(slopes.abs().argmin(0, keepdim=True))
        torch.mul(gradients.index_select(0, best)[0].T, objective.sample_weight, out=logit_gradient)
        step = rungs.index_select(0, best)
        self.point.logits.addcmul_(self.change, step)
        losses = group.all_reduce(values.view(len(rungs), rows) @ objective.sample_weight)
        results = [group.later(part) for part in (best, losses, slopes, self.products)]

        def trial() -> Trial:
            (rung,), losses, slopes, ((own, mixed), (_, other)) = (result.get().tolist() for result in results)
            step = RUNGS[rung]
            value = losses[rung] + objective.l2 / 2 * (own + 2 * step * mixed + step**2 * other)
            return Trial(step, value, slopes[rung] / slopes[0] if slopes[0] < 0 else 1.0)

        return self._moved(self.direction * step, trial)
