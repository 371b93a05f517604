"""Fitting probabilities to held-out logits. The result is a `scaling` of two rows.

Yes-or-no outputs get Platt's scaling, and the rows hold each one's slope and offset. Classes get a softmax of a rising,
piecewise linear function of the logits, and the rows hold its slopes and the knots at which they begin. Labels are
smoothed by about one row, so that held-out rows which are all classified rightly do not give an infinite slope.
"""

import copy
import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, pad

from torchsketch.data.targets import LabelEncoding, Targets
from torchsketch.fit.holdout import TooFewRows, scorer_of
from torchsketch.fit.plan import fold_count
from torchsketch.fit.planner import Gathered, Outcome, Start, follow_plan, make_plan
from torchsketch.fit.problem import Problem
from torchsketch.fit.rounds import History
from torchsketch.fit.search import Search

ENOUGH_ROWS, _FEWEST_TO_BEND = 3000, 500
_KNOTS = (0.1, 0.4, 0.7)  # as quantiles of the logits of the rows' own classes
_PIECES, _STEPS, _SETTLED = len(_KNOTS) + 1, 50, 1e-3

_FEWEST_ROWS = 10


def unscaled(outputs: int) -> Tensor:
    return torch.tensor([[1.0], [0.0]], device="cpu").repeat(1, max(outputs, _PIECES))


def _are_yes_or_no(encoding: LabelEncoding) -> bool:
    return encoding.kind == "multilabel" or encoding.outputs == 1


def temperature_of(scaling: Tensor, encoding: LabelEncoding) -> float:
    return 1 / max(float(scaling[0, : encoding.outputs if _are_yes_or_no(encoding) else _PIECES].median()), 1e-300)


def scaled_probabilities(logits: Tensor, scaling: Tensor, encoding: LabelEncoding) -> Tensor:
    if _are_yes_or_no(encoding):
        scaled = logits * scaling[0, : encoding.outputs] + scaling[1, : encoding.outputs]
        return (scaled if encoding.kind == "multilabel" else torch.cat([-scaled, scaled], -1)).sigmoid()
    scaled = logits * scaling[0, 0]
    for piece in range(1, _PIECES):
        scaled += (logits - scaling[1, piece]).relu() * (scaling[0, piece] - scaling[0, piece - 1])
    return scaled.softmax(-1)


def _inverse_temperature(logits: Tensor, targets: Targets, counts: Tensor) -> float:
    """Find where the mean logit under the probabilities is that under the labels, by Newton's method in a bracket."""
    logits, smoothing = logits - logits.amax(0), 1 / (float(counts.sum()) + 2)
    own = (
        logits.gather(0, targets.truth.clamp_min(0)[None])[0]
        if targets.soft is None
        else (logits * targets.soft.T).sum(0)
    )
    wanted = float(own.double().lerp(logits.mean(0).double(), smoothing) @ counts)
    low, high, slope = 0.0, math.inf, 4 / max(-float(logits.mean()), 1e-30)
    for _ in range(_STEPS):
        terms = (logits * slope).clamp_min_(-50).softmax(0).mul_(logits)
        means = terms.sum(0).double()
        excess, curvature = float(means @ counts) - wanted, float((terms.mul_(logits).sum(0) - means.square()) @ counts)
        low, high = (low, slope) if excess > 0 else (slope, high)
        before, slope = slope, slope - excess / max(curvature, 1e-300)
        if not low < slope < min(high, 4 * before):
            slope = (low + high) / 2 if high < math.inf else 4 * before
        if abs(slope - before) <= _SETTLED * before:
            break
    return slope


def _bent(logits: Tensor, labels: Tensor, counts: Tensor, slope: float) -> Tensor:
    """Return the slopes and the knots, by Fisher scoring on the logarithms of the slopes over the one `slope`."""
    own, logits = logits.gather(0, labels[None])[0], logits.T.contiguous()
    knots = own.quantile(own.new_tensor(_KNOTS)).tolist()
    ends = list(zip([None, *knots], [*knots, None], strict=True))
    pieces = torch.stack([logits.clamp(*pair) - knots[max(at - 1, 0)] for at, pair in enumerate(ends)]).mul_(slope)
    counts, logs = counts.to(logits.dtype), logits.new_zeros(_PIECES)
    wanted = pieces[:, torch.arange(len(labels), device="cpu"), labels].lerp(pieces.mean(2), 1 / len(labels)) @ counts
    for _ in range(_STEPS):
        scaled = torch.tensordot(factors := logs.exp(), pieces, 1)
        terms = pieces * scaled.sub_(scaled.amax(1, True)).clamp_min_(-30).softmax(1).mul_(counts[:, None])
        sums = terms.sum(2)
        hessian = terms.flatten(1) @ pieces.flatten(1).T - sums / counts.clamp_min(1e-20) @ sums.T
        hessian = hessian * factors * factors[:, None] + torch.eye(_PIECES, device="cpu")
        step = torch.linalg.solve(hessian, gradient := (sums.sum(1) - wanted) * factors + logs)
        logs -= (step := step / (1 + step.abs().max()))
        if step @ gradient < 1:  # in nats, over all rows
            break
    return torch.stack([slope * logs.exp(), logs.new_tensor([0, *knots])])


def _logistic(scores: Tensor, labels: Tensor, counts: Tensor, prior: Tensor, pull: float) -> Tensor:
    """Return the slope and the offset (k, 2) of each output's logistic regression, which is pulled to the `prior`."""

    def values(point: Tensor) -> Tensor:
        logits = point[:, :1] * scores + point[:, 1:]
        losses = binary_cross_entropy_with_logits(logits, labels, counts, reduction="none")
        return losses.sum(1) + pull / 2 * (point - prior).square().sum(1)

    point, columns = prior.clone(), torch.stack([scores, torch.ones_like(scores)], 1)
    value, lengths = values(point), torch.ones_like(prior[:, :1])
    for _ in range(_STEPS):
        fitted = (point[:, :1] * scores + point[:, 1:]).sigmoid_()
        gradient = columns @ (counts * (fitted - labels))[..., None] + pull * (point - prior)[..., None]
        hessian = (columns * (counts * fitted * (1 - fitted))[:, None]) @ columns.mT + pull * torch.eye(2, device="cpu")
        step = lengths * torch.linalg.solve(hessian, gradient)[..., 0]
        is_better = (trial := values(point - step)) <= value
        point, value = point - step * is_better[:, None], torch.where(is_better, trial, value)
        lengths = torch.where(is_better[:, None], 1, lengths / 4)
        if step.abs().max() < _SETTLED:
            break
    return point


def _platt(logits: Tensor, targets: Targets, counts: Tensor) -> Tensor:
    """A label with few held-out rows leans on the fit that all labels share."""
    labels = targets.truth.T if targets.truth.ndim > 1 else targets.truth[None]
    counts, labels, unit = counts * (labels >= 0), labels.clamp_min(0).double(), float(logits.double().std()) or 1
    yes, no, scores = (counts * labels).sum(1, True), (counts * (1 - labels)).sum(1, True), logits.double() / unit
    labels = torch.where(labels > 0, (yes + 1) / (yes + 2), 1 / (no + 2))
    some = slice(None, None, scores.numel() >> 18 | 1)
    pooled = torch.stack([scores, labels, counts]).view(3, 1, -1)[..., some]
    found = _logistic(pooled[0], pooled[1], pooled[2], scores.new_zeros(1, 2), 1e-3)
    found = _logistic(scores, labels, counts, found.repeat(len(scores), 1), 0.5) if len(scores) > 1 else found
    return torch.stack([found[:, 0].clamp_min(0) / unit, found[:, 1]])


def fitted_scaling(logits: Tensor, targets: Targets, outputs: int, is_softmax: bool) -> Tensor:
    """Return the scaling of so many `outputs`, given held-out `logits` (k, n) on the host.

    A softmax's logits have no level of their own, so they get one slope, as do those of few rows.
    """
    weights = targets.without(targets.truth < 0 if targets.encoding.kind == "classes" else None).sample_weight
    counts = weights * (weights.sum() / weights.square().sum().clamp_min(1e-300))  # which sum to the effective rows
    if _are_yes_or_no(targets.encoding):
        found = _platt(logits, targets, counts)
    else:
        some = slice(None, None, 1 if is_softmax else max(len(counts) // ENOUGH_ROWS, 1))
        logits, targets, counts = logits[:, some], targets.subset(some), counts[some]
        slope = _inverse_temperature(logits, targets, counts)
        bends = not is_softmax and targets.soft is None and counts.sum() >= _FEWEST_TO_BEND
        found = _bent(logits, targets.truth.clamp_min(0), counts, slope) if bends else unscaled(1).double() * slope
    return pad(found, (0, max(outputs, _PIECES) - found.shape[1]))


# The held-out logits that `calibrate_proba` needs: those of the search, or else of a search of the fitted l2 alone.


def _search_again(problem: Problem, outcome: Outcome, start: Start) -> Search:
    """It follows the fit, so that it cannot change it. Nor may it start from weights that have seen all rows."""
    settings, data = copy.copy(problem.settings), problem.data
    settings.l2, settings.chooses_l2, settings.metric = tuple(set(outcome.l2)), True, None
    shape = replace(problem.shape, folds=fold_count(data.targets.weighted_count, data.group_count), checkpointed=False)
    shape = replace(shape, most_held_rows=ENOUGH_ROWS)  # the fewer, the more alike the two fits
    problem = replace(problem, settings=settings, shape=shape, l2=outcome.l2)
    plan = make_plan(start.gathered.offered_to(problem.request()))
    again = Start(history=History(data.rows.monitor, data.rows.group))
    again.gathered = start.gathered if plan.route == outcome.plan.route else Gathered()
    data.rows.passes = outcome.passes
    follow_plan(problem, plan, again, finishes=False)
    return again.search


def _held_out(problem: Problem, outcome: Outcome, start: Start) -> tuple[Tensor, Targets]:
    if problem.validation is not None:
        scorer, estimate = scorer_of(problem, []), outcome.estimate
        return scorer.gathered(problem.validation.logits([(estimate.weights, estimate.bias)]))[0], scorer.targets
    search = start.search if {*outcome.l2} <= start.search.logits.keys() else _search_again(problem, outcome, start)
    assert search.targets is not None
    if len(outcome.l2) == 1:
        return search.logits[outcome.l2[0]], search.targets
    return torch.stack([search.logits[l2][output] for output, l2 in enumerate(outcome.l2)]), search.targets


def probability_scaling(problem: Problem, outcome: Outcome, start: Start) -> Tensor:
    outputs = problem.data.declared_targets.encoding.outputs
    try:
        logits, targets = _held_out(problem, outcome, start)
    except TooFewRows:
        count, scaling = 0, unscaled(outputs)
    else:
        count = int((targets.sample_weight > 0).sum())
        scaling = fitted_scaling(logits, targets, outputs, problem.settings.loss.shift_invariant)
    if count < _FEWEST_ROWS:
        warnings.warn(
            f"too few rows could be held out ({count}) for calibrate_proba, so the probabilities are not to be "
            "trusted; give more rows, or pass validation=",
            stacklevel=4,
        )
    return problem.data.rows.group.gather(scaling)[0]
