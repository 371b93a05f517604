"""Warnings for a fit that found the optimum of a badly posed problem: huge rows, narrow columns, unlike outputs."""

from itertools import chain

import torch

from torchsketch.fitting.problem import Problem
from torchsketch.planning.planner import make_plan
from torchsketch.recovery.run import RowLosses, row_losses
from torchsketch.routes import follow_plan
from torchsketch.routes.base import Outcome, Start
from torchsketch.solvers.objective import typical_l2

_COSTLY = 0.05  # of the ordinary rows' objective, that huge rows must add to be worth a warning
_ROUGH_TOL = 0.01  # of the fit that finds that out
_NARROW = 100  # times less than the mean variance
_LOST_SHARE = 0.1  # of the residuals' variance, that narrow columns must explain to be worth a warning


def _costly_rows(problem: Problem, outcome: Outcome, rows: RowLosses) -> str | None:
    """Fit again without the huge rows, and name them if the others are then fitted clearly better."""
    data, huge, group = problem.data, problem.data.huge, problem.data.rows.group
    if huge is None or problem.model.bounded or (clean := problem.without(huge, outcome.l2, _ROUGH_TOL)) is None:
        return None
    values = rows.values.cpu().double()
    every, others = (float(group.host_sum(values @ part.data.targets.weights)) for part in (problem, clean))
    reached = outcome.estimate.bound.value - every + others
    best = follow_plan(clean, make_plan(clean.request()), Start()).estimate.bound.value
    if not group.gather(reached - best > _COSTLY * abs(best))[0]:
        return None
    places = [data.source.locate(row) for row in huge.nonzero()[:3, 0].tolist()]
    by_rank = group.gather([f"{place} on rank {group.rank}" if group.size > 1 else place for place in places])
    count, named = sum(group.gather(int(huge.sum()))), ", ".join([*chain(*by_rank)][:3])
    return (
        f"outliers far larger than the other rows ({count:,} in all: {named}{', …' * (count > 3)}) spoil the fit of "
        f"the others, whose objective is {reached:.3g} with them and {best:.3g} without; mend them, drop them, or give "
        "them a sample_weight of 0"
    )


def _suppressed_columns(problem: Problem, outcome: Outcome, rows: RowLosses) -> str | None:
    """Warn if the penalty keeps narrow columns from explaining what they could.

    At the optimum, l2·W is the columns' covariance with the residuals. A column of noise has a squared correlation
    near 1/n with them, and one that the penalty leaves alone has less.
    """
    settings = problem.settings
    if problem.shape.kernel or settings.standardize or settings.l2 not in (None, "auto"):
        return None
    variances, l2, group = problem.data.ordinary.moments.variance, typical_l2(outcome.l2), problem.data.rows.group
    varying = variances > 0
    narrow = varying & (variances * _NARROW * varying.sum() < variances.sum())
    if not group.read(narrow.sum())[0]:
        return None
    shares = problem.data.targets.weights
    sums = group.host_sum(torch.stack([rows.squared_gradients.cpu().double() @ shares, shares.square().sum()]))
    residual_power, count = float(sums[0]), float(1 / sums[1])
    if not residual_power > 0:
        return None
    covariances = variances.new_tensor(outcome.l2)[:, None] * outcome.estimate.weights
    correlations = covariances.square().sum(0) / variances / residual_power
    correlations = torch.where(narrow, correlations, 0)
    columns, total = int(narrow.sum()), float(correlations.sum())
    if total - (columns + 6 * (2 * columns) ** 0.5 + 10) / count < _LOST_SHARE:
        return None
    return (
        f"the columns' scales differ so much that l2={l2:.3g} suppresses narrow columns that predict the targets, "
        f"such as column {int(correlations.argmax())}; set standardize=True"
    )


_UNLIKE_UNITS = 30  # times the spread of another output


def _unlike_outputs(problem: Problem, outcome: Outcome, rows: RowLosses) -> str | None:
    """The largest output sets the default l2 and what tol allows. Only an exact solve of a squared loss is immune."""
    exact = outcome.plan.route in ("direct", "row_gram") and not problem.shape.kernel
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


def advice_on(problem: Problem, outcome: Outcome) -> list[str]:
    logits, rows = outcome.estimate.logits, outcome.estimate.rows
    if not problem.settings.grows or not problem.settings.trims:
        return []
    if rows is None and logits is not None:
        rows = row_losses(problem.objective(outcome.plan), logits)
    if rows is None:
        return []
    first = _costly_rows(problem, outcome, rows) or _suppressed_columns(problem, outcome, rows)
    return [message for message in (first, _unlike_outputs(problem, outcome, rows)) if message is not None]
