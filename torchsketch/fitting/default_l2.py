"""The default l2."""

import torch
from torch import Tensor

from torchsketch.backend.group import Group
from torchsketch.backend.spread import huge_rows, ordinary_variances, typical_row
from torchsketch.stream.moments import Moments

_STRENGTH = 0.05


def default_l2(spread: float, count: float) -> float:
    """`spread` is the mean squared distance of the rows from their centre."""
    return _STRENGTH * (spread or 1) / count


def row_spread(moments: Moments, bias: bool) -> float:
    """A bias absorbs the mean. Without one, the rows' centre is the origin."""
    return float(ordinary_variances(moments.variance + moments.mean.square() * (not bias)).sum())


def target_spreads(truth: Tensor, weights: Tensor, group: Group) -> Tensor:
    """Return the mean absolute deviation of each column of real targets (n, k), without their huge rows."""
    typical = group.present(typical_row(truth).nan_to_num() if len(truth) else None)[0]
    if (huge := huge_rows((truth - typical).square().nansum(1), weights, group)) is not None:
        weights = weights * ~huge
    return _known_mean((truth - target_mean(truth, weights, group)).abs(), weights, group)


def _known_mean(values: Tensor, weights: Tensor, group: Group) -> Tensor:
    """A missing value, NaN, is passed over."""
    totals, masses = weights @ values, weights.sum().expand(values.shape[1])
    if totals.isnan().any():
        totals, masses = weights @ values.nan_to_num(), weights @ (~values.isnan()).double()
    totals, masses = group.host_sum(torch.stack([totals, masses]))
    return totals / masses.clamp_min(1e-300)


def target_mean(truth: Tensor, weights: Tensor, group: Group) -> Tensor:
    mean = _known_mean(truth, weights, group)
    return mean + _known_mean(truth - mean, weights, group)  # so that it is exact for constant targets
