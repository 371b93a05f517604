"""Non-smooth losses (the paper's section VI), and their smoothing around a dual point.

Each is a support function, f(u) = max over z in a set C of Σᵢ wᵢ · zᵢ(uᵢ − yᵢ), summed over outputs.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.losses.base import BoxLoss, Convex, Loss, even_bounds, margin_bounds
from torchsketch.ops.checks import positive
from torchsketch.ops.precision import accumulation_dtype


class SupportLoss(Loss):
    smoothness = None
    conjugate_curvature = 0.0
    of_residual = True

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        return (dual * targets).sum(0)

    def typical_curvature(self, spread: float) -> float:
        return 1 / spread

    def kink_distance(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> Tensor:
        """Return how far each logit (k, n) is from the nearest point where the loss is not differentiable."""
        return (logits - targets).abs()


class _BoxSupport(BoxLoss, SupportLoss):
    def evaluate(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
        residual, (lower, upper) = logits - targets, self.bounds(targets)
        dual = lower * (residual < 0) + upper * (residual > 0)
        return (dual * residual).sum(0), dual


@dataclass(frozen=True)
class Hinge(_BoxSupport):
    """max(0, 1 − yu) for y = ±1."""

    task = "one_vs_all"
    of_residual = False

    def bounds(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        return margin_bounds(targets, 1)


@dataclass(frozen=True)
class Absolute(_BoxSupport):
    """|u − y|."""

    def bounds(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        return even_bounds(targets, 1)


class _Tail(SupportLoss):
    """The mean of the largest |u − y|: C = {Σᵢ wᵢ|zᵢ| ≤ 1 and |zᵢ| ≤ cap}."""

    separable = False

    @abstractmethod
    def cap(self) -> float: ...

    def bounds(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        return even_bounds(targets, self.cap())

    def evaluate(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
        residual = logits - targets
        order = residual.abs().argsort(1, descending=True)
        mass, tiny = sample_weight[order], torch.finfo(sample_weight.dtype).tiny
        # A parallel scan may round differently from one entry to the next, so no difference of its sums is taken.
        before = F.pad(torch.where(mass > 0, mass * self.cap(), 0).cumsum(1), (1, -1))
        shares = torch.where(mass > 0, ((1 - before) / mass.clamp_min(tiny)).clamp_(0, self.cap()), 0)
        dual = torch.zeros_like(residual).scatter_(1, order, shares) * residual.sign()
        return (dual * residual).sum(0), dual

    def project(self, point: Tensor, targets: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
        # |z| = clamp(|point| − θ, 0, cap). Its weighted sum is piecewise linear in θ: walk down the corners.
        sizes = point.abs().to(accumulation_dtype(point.device))
        slopes = sample_weight.to(sizes.dtype).expand_as(sizes)
        zero = torch.zeros_like(sizes[:, :1])
        corners, order = torch.cat([sizes, (sizes - self.cap()).clamp_min(0), zero], 1).sort(1, True)
        slope = torch.cat([slopes, -slopes, zero], 1).gather(1, order).cumsum(1)
        total = torch.cat([zero, (slope[:, :-1] * -corners.diff(dim=1)).cumsum(1)], 1)
        last = (total <= 1).sum(1, keepdim=True) - 1
        fall = (1 - total.gather(1, last)) / slope.gather(1, last).clamp_min(torch.finfo(sizes.dtype).tiny)
        following = F.pad(corners, (-1, 1)).gather(1, last)  # on a flat piece, `fall` is rounding over rounding
        over = sizes - torch.maximum(corners.gather(1, last) - fall, following)
        kept = over.clamp(0, self.cap())
        return kept.to(point.dtype) * point.sign(), kept == over

    def kink_distance(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> Tensor:
        sizes = (logits - targets).abs()
        inside = self.evaluate(logits, targets, sample_weight)[1] != 0
        edge = torch.where(inside, sizes, sizes.amax(1, keepdim=True)).amin(1, keepdim=True)
        return (sizes - edge).abs()

    def imbalance(self, dual: Tensor, targets: Tensor, sample_weight: Tensor) -> Tensor:
        return torch.stack([dual.relu() @ sample_weight, (-dual).relu() @ sample_weight])

    def balance(self, dual: Tensor, targets: Tensor, sums: Tensor) -> Tensor:
        keep = (sums.amin(0) / sums.clamp_min(torch.finfo(dual.dtype).tiny))[:, :, None]
        return dual * torch.where(dual > 0, keep[0], keep[1])


@dataclass(frozen=True)
class Max(_Tail):
    """The largest |u − y| among the rows of positive weight, in place of a mean."""

    def cap(self) -> float:
        return math.inf


@dataclass(frozen=True)
class CVaR(_Tail):
    """Conditional value at risk: the mean of |u − y| over the worst `fraction` of the rows, by weight."""

    fraction: float = 0.1

    def __post_init__(self) -> None:
        if positive("fraction", self.fraction) > 1:
            raise ValueError(f"fraction must be at most 1, not {self.fraction!r}")

    def cap(self) -> float:
        return 1 / self.fraction


@dataclass(frozen=True)
class Smoothed(Convex):
    """The Moreau envelope of a loss: max over z in C of z(u − y) − (width/2)(z − centre)².

    Its `targets` are stack([y, centre]).
    """

    base: Loss
    width: float

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return self.base.separable

    def _project(self, residual: Tensor, targets: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
        return self.base.project(torch.add(targets[1], residual, alpha=1 / self.width), targets[0], sample_weight)

    def evaluate(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
        residual = self.base.residual(logits, targets[0])
        dual = self._project(residual, targets, sample_weight)[0]
        return residual.mul_(dual).sub_((dual - targets[1]).square_(), alpha=self.width / 2).sum(0), dual

    def curvature(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> Tensor:
        is_free = self._project(self.base.residual(logits, targets[0]), targets, sample_weight)[1]
        return is_free.to(logits.dtype) / self.width
