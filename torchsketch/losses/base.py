"""What a loss provides.

Logits and dual points are (k, n), one row an output: reductions over few outputs vectorise that way.
Targets are (n,) class indices for softmax, else (k, n): ±1 for one-vs-all, or real. `sample_weight` (n,) sums to
one over all ranks, and the data term is f(logits) = Σᵢ sample_weightᵢ · valuesᵢ.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Literal

import torch
from torch import Tensor

Task = Literal["multiclass", "one_vs_all", "one_hot", "regression"]

_FAR = 60.0  # a margin so large that every classification loss is zero there


class Convex(ABC):
    """A convex function of the logits, with the methods that a solver needs."""

    separable: ClassVar[bool] = True  # whether it is a sum over rows
    quadratic: ClassVar[bool] = False  # whether the curvature is the same everywhere
    shift_invariant: ClassVar[bool] = False  # whether adding one number to all of a row's logits changes nothing
    saturates: ClassVar[bool] = False  # whether the curvature vanishes where a row is badly wrong

    @abstractmethod
    def evaluate(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's value (n,) and its unweighted gradient, or a subgradient (k, n)."""

    def gradient(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> Tensor:
        """Return the gradient alone, as precisely as a stochastic step needs it."""
        return self.evaluate(logits, targets, sample_weight)[1]

    def curvature(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> Tensor:
        """Return the diagonal (k, n) of each row's Hessian."""
        raise NotImplementedError(f"{type(self).__name__} has no curvature")

    def hessian(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the product with ∇²f, for changes of the logits that are (n, k). It overwrites them."""
        diagonal = (self.curvature(logits, targets, sample_weight) * sample_weight).T.contiguous()
        return lambda change: change.mul_(diagonal)


class Loss(Convex):
    """A loss that a head can be fitted with. It adds the conjugate, which the certificate needs, and predictions."""

    task: ClassVar[Task] = "regression"
    smoothness: ClassVar[float | None] = 1.0  # a bound on one row's curvature; None if it is not smooth
    of_residual: ClassVar[bool] = False  # whether it is a function of logit − target
    conjugate_curvature: ClassVar[float | None] = None  # b, if the conjugate is zy + bz²/2 within its bounds

    @abstractmethod
    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        """Return each row's Fenchel conjugate (n,) at a point of its domain."""

    @abstractmethod
    def imbalance(self, dual: Tensor, targets: Tensor, sample_weight: Tensor) -> Tensor:
        """Return sums over these rows (s, k), which `balance` takes once they cover all rows."""

    @abstractmethod
    def balance(self, dual: Tensor, targets: Tensor, sums: Tensor) -> Tensor:
        """Return a nearby point of the conjugate's domain whose weighted sum over rows is zero.

        With a bias only such points give a lower bound on the optimum.
        """

    def bounds(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ends of an interval, which may be infinite, for each entry of a dual point. A softmax has none."""
        raise NotImplementedError

    def project(self, point: Tensor, targets: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
        """Return the nearest dual point, and which of its entries are free to move."""
        nearest = point.clamp(*self.bounds(targets))
        return nearest, nearest == point

    def residual(self, logits: Tensor, targets: Tensor) -> Tensor:
        return logits - targets

    @property
    def is_non_smooth(self) -> bool:
        return self.smoothness is None

    @property
    def has_probabilities(self) -> bool:
        return type(self).probabilities is not Loss.probabilities

    def mistakes(self, logits: Tensor, targets: Tensor) -> Tensor:
        """Return which rows (n,) are classified wrongly; with real targets, all count as wrong."""
        if self.task == "regression":
            return torch.ones_like(logits[0], dtype=torch.bool)
        if self.task != "one_vs_all":
            return logits.argmax(0) != (targets if targets.ndim == 1 else targets.argmax(0))
        if len(logits) == 1:
            return (logits * targets)[0] <= 0
        return targets.gather(0, logits.argmax(0, keepdim=True))[0] < 0

    def probabilities(self, logits: Tensor) -> Tensor:
        """Return class probabilities for logits in the user's layout (…, k)."""
        raise ValueError(
            f"{type(self).__name__} models no probabilities; set calibrate_proba=True, use loss='cross_entropy' or "
            "'logistic', or call the head for its scores"
        )

    def typical_curvature(self, spread: float) -> float:
        """Return the loss's derivative divided by a residual of size `spread`. The default l2 is proportional to it."""
        return 1.0

    def check_targets(self, means: Tensor, bias: bool) -> None:
        """Refuse real targets, given their mean for each output, for which there is no minimum."""


class BoxLoss(Loss):
    """A sum over outputs, whose conjugate's domain is all that lies within its `bounds`."""

    def distances_to_bounds(self, dual: Tensor, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return how far each entry (k, n) can move within its interval: either way, downwards, and upwards."""
        lower, upper = self.bounds(targets)
        reach = 1 + dual.abs()  # stands in for the distance to an infinite bound
        down, up = torch.minimum(dual - lower, reach), torch.minimum(upper - dual, reach)
        return torch.minimum(down, up), down, up

    def imbalance(self, dual: Tensor, targets: Tensor, sample_weight: Tensor) -> Tensor:
        return torch.stack([part @ sample_weight for part in (dual, *self.distances_to_bounds(dual, targets))])

    def balance(self, dual: Tensor, targets: Tensor, sums: Tensor) -> Tensor:
        # Moving only entries that are off both ends is like shifting the bias, and costs least.
        imbalance, inner, below, above = (sums[row, :, None] for row in range(4))
        both, down, up = self.distances_to_bounds(dual, targets)
        enough = imbalance.abs() <= inner
        room = torch.where(enough, both, torch.where(imbalance > 0, down, up))
        total = torch.where(enough, inner, torch.where(imbalance > 0, below, above))
        return (dual - room * (imbalance / total.clamp_min(torch.finfo(dual.dtype).tiny))).clamp(*self.bounds(targets))


def margin_bounds(signs: Tensor, size: float) -> tuple[Tensor, Tensor]:
    """The intervals from 0 to −sign·size, as every margin loss has."""
    if size < torch.inf:
        return signs.clamp_min(0).mul_(-size), signs.clamp_max(0).mul_(-size)
    zero = torch.zeros_like(signs)
    return zero.masked_fill(signs > 0, -size), zero.masked_fill(signs < 0, size)


def even_bounds(targets: Tensor, size: float) -> tuple[Tensor, Tensor]:
    return torch.full_like(targets, -size), torch.full_like(targets, size)


# A sum over outputs in which a missing target, NaN, counts for nothing.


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
