"""A sum over outputs in which a missing target, NaN, counts for nothing."""

from typing import Any

from torch import Tensor

from torchsketch.losses.base import BoxLoss, Loss

_FAR = 60.0  # a margin at which no classifier's loss is left


class Masked(Loss):
    """At a missing target, `base` is shown a logit and a target at which it and its conjugate are zero."""

    def __init__(self, base: Loss) -> None:
        self.base: Any = base
        vars(self).update(
            {name: getattr(base, name) for name in ("task", "smoothness", "separable", "saturates", "bend")}
        )
        self._target, self._logit = (1.0, _FAR) if base.task == "one_vs_all" else (0.0, 0.0)

    def _shown(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        return logits.masked_fill(targets.isnan(), self._logit), targets.nan_to_num(self._target)

    def residual(self, logits: Tensor, targets: Tensor) -> Tensor:
        return (logits - targets).masked_fill_(targets.isnan(), 0)

    def evaluate(self, logits: Tensor, targets: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = self.base.evaluate(*self._shown(logits, targets), weights)
        return values, slopes.masked_fill_(targets.isnan(), 0)

    def curvature(self, logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        return self.base.curvature(*self._shown(logits, targets), weights).masked_fill_(targets.isnan(), 0)

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        return self.base.conjugate(dual, targets.nan_to_num(self._target))

    def project(self, point: Tensor, targets: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        missing = targets.isnan()
        nearest, free = self.base.project(point.masked_fill(missing, 0), targets.nan_to_num(self._target), weights)
        return nearest.masked_fill(missing, 0), free & ~missing

    def bounds(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self.base.bounds(targets.nan_to_num(self._target))
        return lower.masked_fill(targets.isnan(), 0), upper.masked_fill(targets.isnan(), 0)

    # A dual point is zero at a missing target, and must stay so when it is balanced: a box has no room there, and
    # a tail only scales.
    def imbalance(self, dual: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        return type(self.base).imbalance(self, dual, targets, weights)

    def balance(self, dual: Tensor, targets: Tensor, sums: Tensor) -> Tensor:
        return type(self.base).balance(self, dual, targets, sums)

    distances_to_bounds = BoxLoss.distances_to_bounds
