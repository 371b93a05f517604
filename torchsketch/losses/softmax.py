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
    chances = (logits - logits.amax(0)).clamp_(min=_FLOOR / 2).exp_()
    return chances.div_(chances.sum(0))


@dataclass(frozen=True)
class CrossEntropy(Loss):
    """log Σ exp(u) − u_y. A dual point is a probability vector minus the label's indicator.

    Targets may be probabilities (k, n), which then stand in for that indicator.
    """

    task = "multiclass"
    smoothness = 0.5
    shift_invariant = True
    saturates = True

    def evaluate(self, logits: Tensor, targets: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        shifted, labels = logits - logits.amax(0), targets[None]  # on a CPU this beats `log_softmax` over dim 0
        if targets.is_floating_point():
            own, chances = (shifted * targets).sum(0), shifted.clamp_(min=_FLOOR).exp_()
            total = chances.sum(0)
            return total.log() - own, chances.div_(total).sub_(targets)
        own, others = shifted.gather(0, labels), shifted.clamp_(min=_FLOOR).exp_()
        total = others.sum(0, keepdim=True)
        others.div_(total).scatter_(0, labels, 0.0)
        return total.log_().sub_(own)[0], others.scatter_(
            0, labels, others.sum(0, keepdim=True).neg_()
        )  # p − 1 would cancel

    def slopes(self, logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        return _add_to_label(logits.softmax(0).clamp_min_(math.exp(_FLOOR / 2)), targets, -1)

    def curvature(self, logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        chances = softmax(logits)
        return chances.addcmul_(chances, chances, value=-1)

    def hessian(self, logits: Tensor, targets: Tensor, weights: Tensor) -> Callable[[Tensor], Tensor]:
        chances = softmax(logits).T.contiguous()
        weighted, ones = chances * weights[:, None], chances.new_ones(len(logits))
        return lambda change: change.sub_(((change * chances) @ ones)[:, None]).mul_(weighted)

    def bias_system(self, logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        slopes = self.evaluate(logits, targets, weights)[1]
        chances = _add_to_label(slopes, targets, 1).clamp_(min=math.exp(_FLOOR / 2))
        coupling = (chances * weights) @ chances.T
        return torch.cat([coupling.sum(1).diag() - coupling, (slopes @ weights)[None]])

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        chances = _add_to_label(dual, targets, 1).clamp_(min=torch.finfo(dual.dtype).tiny)
        return chances.log().mul_(chances).sum(0)

    def imbalance(self, dual: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        return torch.stack([dual @ weights, _add_to_label(torch.zeros_like(dual), targets, 1) @ weights])

    def balance(self, dual: Tensor, targets: Tensor, sums: Tensor) -> Tensor:
        # Scale down the classes that are predicted too often; each row hands what it freed to the others.
        excess, shares = sums[0], sums[1]
        tiny = torch.finfo(dual.dtype).tiny
        cut = (excess.clamp_min(0) / (shares + excess).clamp_min(tiny)).clamp_max(1)
        lack = (-excess).clamp_min(0)
        freed = _add_to_label(dual, targets, 1).mul_(cut[:, None])
        return (dual - freed).addcmul_((lack / lack.sum().clamp_min(tiny))[:, None], freed.sum(0))

    def probabilities(self, logits: Tensor) -> Tensor:
        return logits.softmax(-1)
