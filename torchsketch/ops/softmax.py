"""A softmax over the outputs of logits (k, n), in the form that suits the device.

A CPU sweeps along the rows, one output after another. CUDA's kernel uses few of its cores unless the outputs are the
last axis, so there the results are transposed views, and logits that are laid out likewise need no copy.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

FLOOR = -60.0  # log-probabilities below this give denormal numbers, which make a CPU's products crawl
_MANY = 1 << 23  # logits, for which a sweep takes a GPU as long as a few launches do


def logits_as(logits: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the logits in `dtype`. If that takes a copy, it is laid out for the device's softmax."""
    return logits.to(dtype) if logits.is_cpu else logits.T.to(dtype, memory_format=torch.contiguous_format).T


def log_softmax(logits: Tensor) -> Tensor:
    return logits.log_softmax(0) if logits.is_cpu else logits.T.contiguous().log_softmax(1).T


def softmax(logits: Tensor) -> Tensor:
    """Return the probabilities, raised on a CPU where their products would be denormal numbers."""
    if not logits.is_cpu:
        return logits.T.contiguous().softmax(1).T
    if logits.shape[1] < 4096:  # so few that the number of operators counts
        return logits.softmax(0).clamp_min_(math.exp(FLOOR / 2))
    probabilities = (logits - logits.amax(0)).clamp_(min=FLOOR / 2).exp_()
    return probabilities.div_(probabilities.sum(0))


def cross_entropy(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's loss (n,) and its gradient (k, n), for `labels` (1, n).

    Neither the logarithm of the total nor p − 1 is formed, since both would lose all their digits on a confident row.
    """
    if not logits.is_cpu and logits.numel() > _MANY:  # one sweep fewer, in a few more launches
        others, (largest, likeliest) = softmax(logits), logits.max(0, keepdim=True)
        value = largest - logits.gather(0, labels) - others.gather(0, likeliest).log()
        wrong = others.scatter_(0, labels, 0.0).sum(0, keepdim=True)
        return torch.where(wrong < 0.5, -(-wrong).log1p(), value)[0], others.scatter_(0, labels, -wrong)
    if not logits.is_cpu:
        logs = log_softmax(logits)
        own, others = logs.gather(0, labels), logs.exp_().scatter_(0, labels, 0.0)
        wrong = others.sum(0, keepdim=True)
        return F.softplus(wrong.log().sub_(own), threshold=40)[0], others.scatter_(0, labels, wrong.neg_())
    shifted = logits - logits.amax(0)
    own, others = shifted.gather(0, labels), shifted.clamp_(min=FLOOR).exp_().scatter_(0, labels, 0.0)
    wrong = others.sum(0, keepdim=True)
    rest = torch.expm1(own).add_(wrong)
    gradient = others.scatter_(0, labels, wrong.neg_()).div_(rest + 1)
    return rest.log1p_().sub_(own)[0], gradient
