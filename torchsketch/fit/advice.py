"""Warnings for a fit that found the optimum of a badly posed problem: outliers, narrow columns, unlike outputs."""

from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor

from torchsketch.features.pooling import PooledMap
from torchsketch.fit.holdout import training_weights
from torchsketch.fit.planner import ROUTES, Outcome
from torchsketch.fit.problem import Problem
from torchsketch.ops.transfers import fetch, send
from torchsketch.solvers.duality import squared_row_gradients
from torchsketch.solvers.objective import typical_l2

_COSTLY = 0.01, 0.05  # the share of the inliers' objective that outliers must cost: with many rows, and with few
_NARROW = 100  # times less than the mean variance
_LOST_SHARE = 0.1  # of the residuals' variance, that narrow columns must explain to be worth a warning


def _outliers_are_costly(problem: Problem, outcome: Outcome, outliers: Tensor) -> bool:
    """Return whether one gradient step lowers the objective of the inliers clearly. That takes two passes.

    The step is sized to gain twice the threshold to first order. Along a parabola, it then gains the threshold exactly
    if any step does.
    """
    model, estimate, group, device = problem.linear, outcome.estimate, problem.data.rows.group, problem.data.rows.device
    inliers = problem.fused_loss(outcome.plan)
    inliers = replace(inliers, sample_weight=training_weights(problem, outliers.nonzero()[:, 0], inliers.sample_weight))
    dtype = problem.dtype(outcome.plan)
    moments, offset = problem.data.inliers.moments, model.rows.computed.offset
    mean = (
        model.design.scaled(send((moments.mean if offset is None else moments.mean - offset.cpu()).to(dtype), device))
        * inliers.bias
    )
    variance = model.design.scaled(model.design.scaled(send(moments.variance.to(dtype), device)))
    coef, l2 = estimate.weights.to(dtype), variance.new_tensor(outcome.l2)[:, None]
    bias = send((estimate.bias - problem.bias_offset(coef)).to(dtype), device)[:, None]

    loss, gradient = inliers.evaluate(torch.cat([coef, bias], 1))
    centred = gradient[:, :-1] + l2 * coef - gradient[:, -1:] * mean
    direction = centred / (variance + l2)
    value, slope = group.read(loss + (l2 / 2 * coef.square()).sum(), (centred * direction).sum().to(loss.dtype))
    threshold = min(_COSTLY[0] + 10 / inliers.n_rows, _COSTLY[1]) * abs(value)  # with few rows, chance gains more
    if not slope > 0:
        return False
    step = -2 * threshold / slope * direction
    loss = inliers.evaluate(torch.cat([coef + step, bias - step @ mean[:, None]], 1), gradient=False)[0]
    return group.read(loss + (l2 / 2 * (coef + step).square()).sum())[0] < value - threshold


def _costly_rows(problem: Problem, outcome: Outcome) -> str | None:
    """Name the outliers, unless they do no harm. Under a loss on the worst rows, or an unbounded kernel, they do."""
    data, outliers, group = problem.data, problem.data.outliers, problem.data.rows.group
    if outliers is None or problem.model.bounded:
        return None
    can_tell = problem.settings.loss.separable and not problem.shape.kernel
    if can_tell and not _outliers_are_costly(problem, outcome, outliers):
        return None
    places = [data.source.locate(row) for row in outliers.nonzero()[:3, 0].tolist()]
    by_rank = group.gather([f"{place} on rank {group.rank}" if group.size > 1 else place for place in places])
    total, named = sum(group.gather(int(outliers.sum()))), ", ".join([*chain(*by_rank)][:3])
    return (
        f"outliers far larger than the other rows ({total:,} in all: {named}{', …' if total > 3 else ''}) "
        f"{'spoil' if can_tell else 'can spoil'} the fit of the others; mend them, drop them, or give them a "
        "sample_weight of 0"
    )


def _suppressed_columns(problem: Problem, outcome: Outcome) -> str | None:
    """Warn if the penalty keeps narrow columns from explaining what they could.

    At the optimum, l2·W is the columns' covariance with the residuals. A column of noise has a squared correlation
    near 1/n with them, and one that the penalty leaves alone has less.
    """
    settings, frozen = problem.settings, problem.data.rows.computed.features
    is_scaled = settings.standardize or (frozen is not None and isinstance(frozen.last_map, PooledMap))
    if problem.shape.kernel or is_scaled or settings.l2 not in (None, "auto"):
        return None
    variances = problem.data.inliers.moments.variance
    l2 = typical_l2(outcome.l2)
    group = problem.data.rows.group
    varying = variances > 0
    narrow = varying & (variances * _NARROW * varying.sum() < variances.sum())
    if not group.gather(bool(narrow.any()))[0]:
        return None
    estimate, shares = outcome.estimate, problem.data.targets.sample_weight
    squares = estimate.row_gradients
    if squares is None:
        assert estimate.logits is not None
        squares = squared_row_gradients(problem.objective(outcome.plan), estimate.logits)
    squares, weights = fetch(squares, estimate.weights)
    sums = group.host_all_reduce(torch.stack([squares.double() @ shares, shares.square().sum()]))
    residual_power, n_rows = float(sums[0]), float(1 / sums[1])
    if not residual_power > 0:
        return None
    covariances = variances.new_tensor(outcome.l2)[:, None] * weights
    correlations = covariances.square().sum(0) / variances / residual_power
    correlations = torch.where(narrow, correlations, 0)
    columns, total = int(narrow.sum()), float(correlations.sum())
    if total - (columns + 6 * (2 * columns) ** 0.5 + 10) / n_rows < _LOST_SHARE:
        return None
    return (
        f"the columns' scales differ so much that l2={l2:.3g} suppresses narrow columns that predict the targets, "
        f"such as column {int(correlations.argmax())}; set standardize=True"
    )


_UNLIKE_UNITS = 30  # times the spread of another output


def _unlike_outputs(problem: Problem, outcome: Outcome) -> str | None:
    """Warn if one output's scale is so large that it decides the default l2 and when to stop.

    Only an exact solve of a squared loss is unaffected by that.
    """
    exact = ROUTES[outcome.plan.route].is_exact and problem.shape.quadratic and not problem.shape.kernel
    if problem.settings.loss.task != "regression" or problem.settings.l2_per_output or exact:
        return None
    spreads = problem.data.target_spreads
    least = int(torch.where(spreads > 0, spreads, torch.inf).argmin())
    if not spreads.max() > _UNLIKE_UNITS * spreads[least] > 0:
        return None
    return (
        f"output {int(spreads.argmax())} spreads {float(spreads.max() / spreads[least]):.2g} times as widely as output "
        f"{least}, and so decides l2 and when to stop; set l2_per_output=True, or bring the outputs to like units"
    )


def _one_draw(problem: Problem) -> str | None:
    if not any(problem.data.rows.group.gather(problem.data.source.augments())):
        return None
    return (
        "the loader augments its inputs at random, and the fit keeps one draw of each, which is worse than none; use "
        "the transform that you test with, or a sampler that draws each item several times"
    )


def advice_on(problem: Problem, outcome: Outcome) -> list[str]:
    if not problem.settings.grows or not problem.settings.robust_defaults:
        return []
    first = _costly_rows(problem, outcome) or _suppressed_columns(problem, outcome)
    return [
        message for message in (first, _unlike_outputs(problem, outcome), _one_draw(problem)) if message is not None
    ]
