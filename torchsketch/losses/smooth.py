"""Smooth losses: those that act on each output alone, and softmax cross-entropy."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.losses.base import BoxLoss, Loss, even_bounds, margin_bounds
from torchsketch.ops.checks import positive
from torchsketch.ops.softmax import FLOOR, cross_entropy, log_softmax, softmax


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


def _add_to_label(values: Tensor, targets: Tensor, amount: float) -> Tensor:
    if targets.is_floating_point():
        return torch.add(values, targets, alpha=amount)
    return values.scatter(0, targets[None], amount, reduce="add")


@dataclass(frozen=True)
class CrossEntropy(Loss):
    """log Σ exp(u) − u_y. A dual point is a probability vector minus the label's indicator.

    Targets may be probabilities (k, n), which then stand in for that indicator.
    """

    task = "multiclass"
    smoothness = 0.5
    shift_invariant = True
    saturates = True

    def evaluate(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> tuple[Tensor, Tensor]:
        if not targets.is_floating_point():
            return cross_entropy(logits, targets[None])
        shifted = logits - logits.amax(0)
        own, others = (shifted * targets).sum(0), shifted.clamp_(min=FLOOR).exp_()
        is_largest = others.floor()
        rest = others.sub_(is_largest).sum(0).add_(is_largest.sum(0).sub_(1))  # the total, less 1, with all its digits
        others.addcmul_(is_largest, rest, value=-1).div_(rest + 1)
        return rest.log1p_().sub_(own), others.add_(is_largest.sub_(targets))

    def evaluate_roughly(self, logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """As `evaluate`, with the gradient in float16, which takes fewer sweeps over the logits."""
        logs = log_softmax(logits)
        own, gradient = logs.gather(0, labels[None]), torch.exp(logs, out=torch.empty_like(logs, dtype=torch.float16))
        return -own[0], gradient.scatter_(0, labels[None], own.expm1().half())

    def gradient(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> Tensor:
        return _add_to_label(softmax(logits), targets, -1)

    def curvature(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> Tensor:
        probabilities = softmax(logits)
        return probabilities.addcmul_(probabilities, probabilities, value=-1)

    def hessian(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> Callable[[Tensor], Tensor]:
        probabilities = softmax(logits).T.contiguous()
        weighted, ones = probabilities * sample_weight[:, None], probabilities.new_ones(len(logits))
        return lambda change: change.sub_(((change * probabilities) @ ones)[:, None]).mul_(weighted)

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        probabilities = _add_to_label(dual, targets, 1).clamp_(min=torch.finfo(dual.dtype).tiny)
        return probabilities.log().mul_(probabilities).sum(0)

    def imbalance(self, dual: Tensor, targets: Tensor, sample_weight: Tensor) -> Tensor:
        return torch.stack([dual @ sample_weight, _add_to_label(torch.zeros_like(dual), targets, 1) @ sample_weight])

    def balance(self, dual: Tensor, targets: Tensor, sums: Tensor) -> Tensor:
        # Scale down the classes that are predicted too often; each row hands what it freed to the others.
        imbalance, tiny = sums[0], torch.finfo(dual.dtype).tiny
        cut, lack = (imbalance / sums.sum(0).clamp_min_(tiny)).clamp_(0, 1), imbalance.clamp_max(0)
        probabilities = _add_to_label(dual, targets, 1)
        lack, freed = lack.div_(lack.sum().clamp_max_(-tiny)), cut @ probabilities
        return torch.addcmul(dual, probabilities, cut[:, None], value=-1).addr_(lack, freed)

    def probabilities(self, logits: Tensor) -> Tensor:
        return logits.softmax(-1)
