"""A sum over outputs in which a missing target, NaN, counts for nothing."""

from torch import Tensor

from torchsketch.losses.base import BoxLoss, Loss

_FAR = 60.0  # a margin so large that every classification loss is zero there


class Masked(Loss):
    """Wraps a loss.

    Missing entries are replaced by a logit and a target at which the loss and its conjugate are zero.
    """

    def __init__(self, base: Loss) -> None:
        self.base = base
        for name in ("task", "smoothness", "separable", "saturates", "conjugate_curvature"):
            setattr(self, name, getattr(base, name))
        self._target, self._logit = (1.0, _FAR) if base.task == "one_vs_all" else (0.0, 0.0)

    def _shown(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        return logits.masked_fill(targets.isnan(), self._logit), targets.nan_to_num(self._target)

    def residual(self, logits: Tensor, targets: Tensor) -> Tensor:
        return (logits - targets).masked_fill_(targets.isnan(), 0)

    def evaluate(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
        values, gradient = self.base.evaluate(*self._shown(logits, targets), sample_weight)
        return values, gradient.masked_fill_(targets.isnan(), 0)

    def curvature(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> Tensor:
        return self.base.curvature(*self._shown(logits, targets), sample_weight).masked_fill_(targets.isnan(), 0)

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        return self.base.conjugate(dual, targets.nan_to_num(self._target))

    def project(self, point: Tensor, targets: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
        missing = targets.isnan()
        nearest, free = self.base.project(
            point.masked_fill(missing, 0), targets.nan_to_num(self._target), sample_weight
        )
        return nearest.masked_fill(missing, 0), free & ~missing

    def bounds(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self.base.bounds(targets.nan_to_num(self._target))
        return lower.masked_fill(targets.isnan(), 0), upper.masked_fill(targets.isnan(), 0)

    # A dual point is zero at a missing target, and balancing keeps it so: the bounds of a box loss are both zero
    # there, and the tail losses only rescale their entries.
    def imbalance(self, dual: Tensor, targets: Tensor, sample_weight: Tensor) -> Tensor:
        return type(self.base).imbalance(self, dual, targets, sample_weight)

    def balance(self, dual: Tensor, targets: Tensor, sums: Tensor) -> Tensor:
        return type(self.base).balance(self, dual, targets, sums)

    distances_to_bounds = BoxLoss.distances_to_bounds
