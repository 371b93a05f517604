"""Softmax cross-entropy."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.losses.base import Loss

_FLOOR = -60.0  # log-probabilities below this give denormal numbers, which make CPU products crawl


def _add_to_label(values: Tensor, targets: Tensor, amount: float) -> Tensor:
    if targets.is_floating_point():
        return torch.add(values, targets, alpha=amount)
    return values.scatter_add(0, targets[None], values.new_full((1, len(targets)), amount))


def softmax(logits: Tensor) -> Tensor:
    """Return the probabilities (k, n), raised where their products would be denormal numbers."""
    probabilities = (logits - logits.amax(0)).clamp_(min=_FLOOR / 2).exp_()
    return probabilities.div_(probabilities.sum(0))


def _in_few_sweeps(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values and the gradient, for a GPU, whose time goes by how often the logits cross its memory."""
    others, (largest, likeliest) = logits.softmax(0), logits.max(0, keepdim=True)
    values = (largest - logits.gather(0, labels) - others.gather(0, likeliest).log())[0]
    wrong = others.scatter_(0, labels, 0.0).sum(0)
    return torch.where(wrong < 0.5, -(-wrong).log1p(), values), others.scatter_(0, labels, -wrong[None])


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
        """Neither log(total) nor p − 1 is formed, since both would lose all their digits on a confident row."""
        if not (logits.is_cpu or targets.is_floating_point()):
            return _in_few_sweeps(logits, targets[None])
        shifted = logits - logits.amax(0)  # on a CPU this beats `log_softmax` over dim 0
        if targets.is_floating_point():
            own, others = (shifted * targets).sum(0), shifted.clamp_(min=_FLOOR).exp_()
            is_largest = others.floor()
            rest = others.sub_(is_largest).sum(0).add_(is_largest.sum(0).sub_(1))  # the total, less 1
            others.addcmul_(is_largest, rest, value=-1).div_(rest + 1)
            return rest.log1p_().sub_(own), others.add_(is_largest.sub_(targets))
        labels = targets[None]
        own, others = shifted.gather(0, labels), shifted.clamp_(min=_FLOOR).exp_().scatter_(0, labels, 0.0)
        wrong = others.sum(0, keepdim=True)
        rest = own.expm1().add_(wrong)
        gradient = others.scatter_(0, labels, wrong.neg_()).div_(rest + 1)
        return rest.log1p_().sub_(own)[0], gradient

    def evaluate_roughly(self, logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """As `evaluate`, with the gradient in float16, which takes fewer sweeps over the logits."""
        logs = logits.log_softmax(0)
        own, gradient = logs.gather(0, labels[None]), torch.exp(logs, out=torch.empty_like(logs, dtype=torch.float16))
        return -own[0], gradient.scatter_(0, labels[None], own.expm1().half())

    def gradient(self, logits: Tensor, targets: Tensor, sample_weight: Tensor) -> Tensor:
        return _add_to_label(logits.softmax(0).clamp_min_(math.exp(_FLOOR / 2)), targets, -1)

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
        imbalance, shares = sums[0], sums[1]
        tiny = torch.finfo(dual.dtype).tiny
        cut = (imbalance.clamp_min(0) / (shares + imbalance).clamp_min(tiny)).clamp_max(1)
        lack = (-imbalance).clamp_min(0)
        freed = _add_to_label(dual, targets, 1).mul_(cut[:, None])
        return (dual - freed).addcmul_((lack / lack.sum().clamp_min(tiny))[:, None], freed.sum(0))

    def probabilities(self, logits: Tensor) -> Tensor:
        return logits.softmax(-1)
