"""The default l2, and a check that one penalty suits columns of unlike scales."""

import torch
from torch import Tensor

from torchsketch.backend.group import Group
from torchsketch.backend.spread import ordinary_variances
from torchsketch.losses import Loss
from torchsketch.solvers.objective import Objective
from torchsketch.stream.moments import Moments

_STRENGTH = 0.05
_NARROW = 100  # times less than the mean variance
_LOST_SHARE = 0.1  # of the residuals' variance, that narrow columns must explain to be worth a warning


def default_l2(spread: float, count: float) -> float:
    """`spread` is the mean squared distance of the rows from their centre."""
    return _STRENGTH * (spread or 1) / count


def row_spread(moments: Moments, bias: bool) -> float:
    """A bias absorbs the mean. Without one, the rows' centre is the origin."""
    return float(ordinary_variances(moments.variance + moments.mean.square() * (not bias)).sum())


def target_factor(loss: Loss, truth: Tensor, weights: Tensor, group: Group) -> float:
    """Return what keeps the default l2's meaning in any unit of the real targets (n, k)."""
    if not loss.of_residual:
        return 1.0
    spread = float(group.host_sum(weights @ (truth - target_mean(truth, weights, group)).abs()).max())
    return loss.typical_curvature(spread or 1)


def target_mean(truth: Tensor, weights: Tensor, group: Group) -> Tensor:
    mean = group.host_sum(weights @ truth)
    return mean + group.host_sum(weights @ (truth - mean))  # so that it is exact for constant targets


def suppressed_columns(weights: Tensor, logits: Tensor, objective: Objective, variances: Tensor) -> str | None:
    """Return a warning if the penalty keeps narrow columns from explaining what they could.

    At the optimum, l2·W is the columns' covariance with the residuals. A column of noise has a squared correlation
    near 1/n with them, and one that the penalty leaves alone has less.
    """
    varying, l2, group = variances > 0, objective.l2, objective.group
    narrow = varying & (variances * _NARROW * varying.sum() < variances.sum())
    if not group.read(narrow.sum())[0]:
        return None
    slopes, shares = objective.new_logits(), objective.weights
    objective.sweep(logits, slopes)
    power = slopes.square_().sum(0) / shares.clamp_min(torch.finfo(shares.dtype).tiny)
    sums = group.sum(torch.stack([power.sum(), shares.square().sum()]))
    residual_power, count = group.read(sums[0], 1 / sums[1])
    if not residual_power > 0:
        return None
    correlations = (l2 * weights.to(variances.dtype)).square().sum(0) / variances / residual_power
    correlations = torch.where(narrow, correlations, 0)
    columns, total = int(narrow.sum()), float(correlations.sum())
    if total - (columns + 6 * (2 * columns) ** 0.5 + 10) / count < _LOST_SHARE:
        return None
    return (
        f"the columns' scales differ so much that l2={l2:.3g} suppresses narrow columns that predict the targets, "
        f"such as column {int(correlations.argmax())}; set standardize=True"
    )
