"""The default l2."""

import torch
from torch import Tensor

from torchsketch.backend.group import ALONE, Group
from torchsketch.backend.spread import capped_variances, outlier_rows, typical_row
from torchsketch.stream.moments import Moments

_STRENGTH = 0.05


def default_l2(spread: float, n_rows: float) -> float:
    """Return the default l2, given the mean squared distance `spread` of the rows from their centre."""
    return _STRENGTH * (spread or 1) / n_rows


def row_spread(moments: Moments, bias: bool) -> float:
    """Return the rows' mean squared distance from their mean, or without a bias from the origin."""
    return float(capped_variances(moments.variance + moments.mean.square() * (not bias)).sum())


def target_spreads(truth: Tensor, sample_weight: Tensor, group: Group) -> Tensor:
    """Return the mean absolute deviation of each column of real targets (n, k), excluding outlier rows."""
    typical = group.gather_given(typical_row(truth).nan_to_num() if len(truth) else None)[0]
    if (outliers := outlier_rows((truth - typical).square().nansum(1), sample_weight, group)) is not None:
        sample_weight = sample_weight * ~outliers
    return known_mean((truth - target_mean(truth, sample_weight, group)).abs(), sample_weight, group).nan_to_num()


def known_mean(values: Tensor, sample_weight: Tensor, group: Group = ALONE) -> Tensor:
    """Return the weighted mean (k,) of each column of `values` (n, k), skipping NaN. One with nothing else has NaN."""
    totals, masses = sample_weight @ values, sample_weight.sum().expand(values.shape[1])
    if totals.isnan().any():
        totals = sample_weight @ values.nan_to_num(0, torch.inf)
        masses = sample_weight @ (~values.isnan()).double()
    totals, masses = group.host_all_reduce(torch.stack([totals, masses]))
    return totals / masses


def target_mean(truth: Tensor, sample_weight: Tensor, group: Group) -> Tensor:
    mean = known_mean(truth, sample_weight, group)
    return (mean + known_mean(truth - mean, sample_weight, group)).nan_to_num()  # so that it is exact for constants
