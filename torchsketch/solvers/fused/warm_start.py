"""A start for L-BFGS: a few epochs of minibatch SGD on the projection AQ, which is the paper's Sketch-SGD.

It takes no pass over A, and it shuffles, so the order in which the rows are stored does not matter.
"""

import torch
from torch import Tensor

from torchsketch.backend.products import matmul, rmatmul
from torchsketch.backend.random import Random
from torchsketch.solvers.fused.passes import FusedLoss
from torchsketch.solvers.fused.projection import Projection

_EPOCHS, _FEWEST_STEPS, _MOST_STEPS = 2, 30, 400
_RATE, _WARM_UP_STEPS = 0.25, 8


def batch_rows(outputs: int) -> int:
    """Return the rows of a minibatch, on all ranks together."""
    return min(max(1024, 8 * outputs), 4096)


def constant_fit(data: FusedLoss, shares: Tensor) -> Tensor:
    """Return the best bias (k,) for zero weights, given each output's share of positive targets."""
    if not data.bias:
        return torch.zeros_like(shares)
    if data.loss.shift_invariant:
        logs = shares.clamp_min(1e-12).log()
        return logs - logs.mean()
    return shares.logit(1e-9) if data.loss.saturates else shares if data.loss.quadratic else 2 * shares - 1


def _batch_value(data: FusedLoss, rows: Tensor, logits: Tensor) -> Tensor:
    """Return the mean loss of these rows on all ranks."""
    sample_weight = data.sample_weight[rows]
    values = data.loss.evaluate(logits, data.targets(rows), sample_weight)[0]
    sums = data.rows.group.all_reduce(torch.stack([values @ sample_weight, sample_weight.sum()]))
    return sums[0] / sums[1]


def constant_value(data: FusedLoss, shares: Tensor, random: Random) -> float:
    """Estimate F at zero weights from one batch."""
    rows = random.permutation(data.rows.n_rows)[: batch_rows(data.outputs)]
    logits = constant_fit(data, shares)[:, None].repeat(1, len(rows))
    return data.rows.group.read(_batch_value(data, rows, logits))[0]


def warm_start(
    data: FusedLoss, projection: Projection, shares: Tensor, l2: float, random: Random
) -> tuple[Tensor, Tensor]:
    """Return parameters (k, d + 1), and an estimate of each output's total curvature there.

    Steps are whitened only down to about the k-th variance, since whitening further makes them overshoot.
    """
    axes, group, loss, outputs = projection.axes, data.rows.group, data.loss, data.outputs
    parts = -(-data.n_rows // batch_rows(outputs))
    steps = min(max(_EPOCHS * parts, _FEWEST_STEPS), _MOST_STEPS)
    coef = shares.new_zeros(outputs, projection.size)
    bias = constant_fit(data, shares)
    masses = shares
    curvatures = shares.clamp_min(1 / outputs) if loss.saturates else torch.full_like(shares, loss.smoothness / 2)
    floor = axes.variances[min(outputs, len(axes.variances)) - 1]
    metric = curvatures[:, None] * (axes.variances[: projection.size] + floor) + l2
    for step in range(steps):
        if not step % parts:
            batches = random.permutation(data.rows.n_rows).tensor_split(parts)
        rows = batches[step % parts]
        block = projection.take(rows)
        targets = data.targets(rows)
        sample_weight = data.sample_weight[rows] * parts
        logits = matmul(block, coef).contiguous().add_(bias[:, None])
        residuals = loss.evaluate(logits, targets, sample_weight)[1].mul_(sample_weight)
        gradient = group.all_reduce(torch.cat([rmatmul(block, residuals), residuals.sum(1, keepdim=True)], 1))
        if (late := step - steps + 5) > 0:  # the mean of the last four batches
            masses = masses.lerp(
                group.all_reduce(loss.curvature(logits, targets, sample_weight) @ sample_weight), 1 / late
            )
        rate = _RATE * min((step + 1) / _WARM_UP_STEPS, 1) * (1 - step / steps)
        coef.addcdiv_(gradient[:, :-1].add_(coef, alpha=l2), metric, value=-rate)
        bias.addcdiv_(gradient[:, -1], curvatures, value=-rate * data.bias)
    reached = _batch_value(data, rows, torch.addmm(bias[:, None], coef, block.T)) + l2 / 2 * coef.square().sum()
    if not group.read(reached)[0] <= constant_value(data, shares, random):  # heavy tails can throw SGD off
        coef, bias, masses = torch.zeros_like(coef), constant_fit(data, shares), shares
    coef = coef @ axes.vectors[: projection.size]
    parameters = torch.cat([coef, (bias - coef @ axes.mean)[:, None]], 1)
    return group.broadcast(parameters - parameters.mean(0) if loss.shift_invariant else parameters), masses
