"""Softmax cross-entropy."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.backend.softmax import FLOOR, cross_entropy, log_softmax, softmax
from torchsketch.losses.base import Loss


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
