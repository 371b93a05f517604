"""The default l2."""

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
    typical = group.present(typical_row(truth) if len(truth) else None)[0]
    if (huge := huge_rows((truth - typical).square().sum(1), weights, group)) is not None:
        weights = weights * ~huge
        weights = weights / group.host_sum(weights.sum())
    return group.host_sum(weights @ (truth - target_mean(truth, weights, group)).abs())


def target_mean(truth: Tensor, weights: Tensor, group: Group) -> Tensor:
    mean = group.host_sum(weights @ truth)
    return mean + group.host_sum(weights @ (truth - mean))  # so that it is exact for constant targets
