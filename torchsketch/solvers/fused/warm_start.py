"""A start for L-BFGS: a few epochs of minibatch SGD on the projection AQ, which is the paper's Sketch-SGD.

It takes no pass over A, and it shuffles, so the order in which the rows are stored does not matter.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchsketch.backend.devices import sizes
from torchsketch.backend.products import matmul, pieces
from torchsketch.backend.random import Random
from torchsketch.backend.transfers import send
from torchsketch.solvers.fused.passes import FusedLoss, tile_rows, weighted_sums
from torchsketch.solvers.fused.projection import Projection

_EPOCHS, _FEWEST_STEPS, _MOST_STEPS = 2, 30, 400
_RATE, _WARM_UP_STEPS = 0.25, 8


def batch_rows(outputs: int) -> int:
    """Return the rows of a minibatch, on all ranks together. With fewer rows than classes, steps would overshoot."""
    return max(min(max(1024, 8 * outputs), 4096), outputs)


def constant_fit(data: FusedLoss, shares: Tensor) -> Tensor:
    """Return the best bias (k,) for zero weights, given each output's share of positive targets."""
    if not data.bias:
        return torch.zeros_like(shares)
    if data.loss.shift_invariant:
        logs = shares.clamp_min(1e-12).log()
        return logs - logs.mean()
    return shares.logit(1e-9) if data.loss.saturates else shares if data.loss.quadratic else 2 * shares - 1


def _tiles(
    data: FusedLoss, projection: Projection, coef: Tensor, bias: Tensor, batch: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Yield the logits, the rows of AQ, the targets and the weights of a `batch` of rows, which is on the host."""
    for part in pieces(batch, tile_rows(data.outputs, sizes(coef.device))):
        block = projection.take(rows := send(part, coef.device))
        yield matmul(block, coef, bias[:, None]), block, data.targets(part), data.sample_weight[rows]


def _batch_value(data: FusedLoss, projection: Projection, coef: Tensor, bias: Tensor, batch: Tensor) -> Tensor:
    """Return the mean loss of these rows on all ranks."""
    sums = coef.new_zeros(2)
    for logits, _, targets, weights in _tiles(data, projection, coef, bias, batch):
        sums += torch.stack([data.loss.evaluate(logits, targets, weights)[0] @ weights, weights.sum()])
    sums = data.rows.group.all_reduce(sums)
    return sums[0] / sums[1]


def constant_value(data: FusedLoss, projection: Projection, shares: Tensor, random: Random) -> float:
    """Estimate F at zero weights from one batch."""
    batch = Random(*random.keys).permutation(data.rows.n_rows)[: batch_rows(data.outputs)]
    coef = shares.new_zeros(data.outputs, projection.size)
    return data.rows.group.read(_batch_value(data, projection, coef, constant_fit(data, shares), batch))[0]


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
    curvatures = (
        shares.clamp_min(1 / outputs) if loss.saturates else torch.full_like(shares, (loss.smoothness or 1) / 2)
    )
    floor = axes.variances[min(outputs, len(axes.variances)) - 1]
    metric = curvatures[:, None] * (axes.variances[: projection.size] + floor) + l2
    on_host = Random(*random.keys)  # where tables of targets are, so that no step waits for the device
    for step in range(steps):
        if not step % parts:
            batches = on_host.permutation(data.rows.n_rows).tensor_split(parts)
        batch, late = batches[step % parts], step - steps + 5
        gradient, curved = coef.new_zeros(outputs, projection.size + 1), torch.zeros_like(shares)
        for logits, block, targets, sample_weight in _tiles(data, projection, coef, bias, batch):
            gradient += weighted_sums(block, loss.evaluate(logits, targets, sample_weight)[1], sample_weight)
            if late > 0:
                curved += loss.curvature(logits, targets, sample_weight) @ sample_weight
        gradient = group.all_reduce(gradient) * parts
        if late > 0:  # the mean of the last four batches
            masses = masses.lerp(group.all_reduce(curved) * parts, 1 / late)
        rate = _RATE * min((step + 1) / _WARM_UP_STEPS, 1) * (1 - step / steps)
        coef.addcdiv_(gradient[:, :-1].add_(coef, alpha=l2), metric, value=-rate)
        bias.addcdiv_(gradient[:, -1], curvatures, value=-rate * data.bias)
    reached = _batch_value(data, projection, coef, bias, batch) + l2 / 2 * coef.square().sum()
    if not group.read(reached)[0] <= constant_value(data, projection, shares, random):  # heavy tails can throw SGD off
        coef, bias, masses = torch.zeros_like(coef), constant_fit(data, shares), shares
    coef = coef @ axes.vectors[: projection.size]
    parameters = torch.cat([coef, (bias - coef @ axes.mean)[:, None]], 1)
    return group.broadcast(parameters - parameters.mean(0) if loss.shift_invariant else parameters), masses
