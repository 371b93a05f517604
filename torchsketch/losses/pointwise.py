"""Smooth losses that act on each output alone."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.backend.checks import positive
from torchsketch.losses.base import BoxLoss, even_bounds, margin_bounds


@dataclass(frozen=True)
class Logistic(BoxLoss):
    """log(1 + exp(−yu)) for y = ±1."""

    task = "one_vs_all"
    smoothness = 0.25
    saturates = True

    def evaluate(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
        negated_margins = (logits * targets).neg_().clamp_(min=-60)  # further out lie slow denormal numbers
        values = negated_margins.abs().neg_().exp_().log1p_().add_(negated_margins.relu()).sum(0)
        return values, negated_margins.sigmoid_().mul_(targets).neg_()

    def curvature(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> Tensor:
        lesser = logits.abs().clamp_(max=30).neg_().sigmoid_()
        return lesser * (1 - lesser)

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        miss = (-dual * targets).clamp_(0, 1)
        return (torch.xlogy(miss, miss) + torch.where(miss < 1, (1 - miss) * (-miss).log1p(), 0)).sum(0)

    def bounds(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        return margin_bounds(targets, 1)

    def probabilities(self, logits: Tensor) -> Tensor:
        if logits.shape[-1] == 1:
            logits = torch.cat([-logits, logits], -1)
        return F.logsigmoid(logits).softmax(-1)  # the sigmoids over their sum, without underflow


class _QuadraticConjugate(BoxLoss):
    """Losses whose conjugate is z²/2 + zy on an interval: the gradient is the residual, clipped to it."""

    conjugate_curvature = 1.0

    def evaluate(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
        residual = logits - targets
        dual = residual.clamp(*self.bounds(targets))
        return residual.sub_(dual, alpha=0.5).mul_(dual).sum(0), dual

    def curvature(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> Tensor:
        residual, (lower, upper) = logits - targets, self.bounds(targets)
        return ((residual >= lower) & (residual <= upper)).to(logits.dtype)

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        return (dual * (dual / 2 + targets)).sum(0)


@dataclass(frozen=True)
class Squared(_QuadraticConjugate):
    """½(u − y)²."""

    quadratic = True
    of_residual = True

    def bounds(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        return even_bounds(targets, math.inf)

    def evaluate(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
        residual = logits - targets
        return residual.square().sum(0).div_(2), residual


@dataclass(frozen=True)
class OneHotSquared(Squared):
    """½‖u − y‖² for the one-hot vector y of a label."""

    task = "one_hot"
    of_residual = False  # the targets have no unit or origin to respect


@dataclass(frozen=True)
class Huber(_QuadraticConjugate):
    """½r² for |r| ≤ delta, and delta·(|r| − delta/2) beyond, with r = u − y."""

    delta: float = 1.0

    of_residual = True

    def __post_init__(self) -> None:
        positive("delta", self.delta)

    def typical_curvature(self, spread: float) -> float:
        return min(self.delta / spread, 1)

    def bounds(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        return even_bounds(targets, self.delta)


@dataclass(frozen=True)
class SquaredHinge(BoxLoss):
    """max(0, 1 − yu)² for y = ±1."""

    task = "one_vs_all"
    smoothness = 2.0
    conjugate_curvature = 0.5

    def evaluate(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
        slack = (1 - logits * targets).relu_()
        return slack.square().sum(0), slack.mul_(targets).mul_(-2)

    def curvature(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> Tensor:
        return 2 * (logits * targets < 1).to(logits.dtype)

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        return (dual * (dual / 4 + targets)).sum(0)

    def bounds(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        return margin_bounds(targets, math.inf)


@dataclass(frozen=True)
class ReLU(_QuadraticConjugate):
    """½max(u, 0)² − uy: the paper's convex relaxation of ½(max(u, 0) − y)². It can be negative."""

    def evaluate(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
        active = logits.relu()
        return (active.square() / 2 - logits * targets).sum(0), active - targets

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        return (dual + targets).square().sum(0) / 2

    def bounds(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        return -targets, torch.full_like(targets, math.inf)

    def check_targets(self, means: Tensor, bias: bool) -> None:
        if bias and bool((means < 0).any()):
            raise ValueError(
                "loss='relu' has no minimum with a bias when an output's targets have a negative mean; "
                "use bias=False, or targets that a rectifier could give"
            )
