"""The held-out logits that `calibrate_proba` needs: those of the search, or else of a search of the fitted l2 alone."""

import copy
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torchsketch.fitting.problem import Problem
from torchsketch.inputs.targets import Targets
from torchsketch.planning.plan import fold_count
from torchsketch.recovery.rounds import History
from torchsketch.routes.base import Outcome, Start
from torchsketch.routes.planner import follow_plan, make_plan
from torchsketch.selection.holdout import scorer_of
from torchsketch.selection.probabilities import ENOUGH_ROWS, fitted_scaling, unscaled
from torchsketch.selection.search import Search
from torchsketch.selection.splits import TooFewRows

_FEWEST_ROWS = 10


def _search_again(problem: Problem, outcome: Outcome, start: Start) -> Search:
    """It follows the fit, so that it cannot change it. Nor may it start from weights that have seen all rows."""
    settings, data = copy.copy(problem.settings), problem.data
    settings.l2, settings.chooses_l2, settings.metric = tuple(set(outcome.l2)), True, None
    shape = replace(problem.shape, folds=fold_count(data.targets.weighted_count, data.group_count), checkpointed=False)
    shape = replace(shape, most_held_rows=ENOUGH_ROWS)  # the fewer, the more alike the two fits
    problem = replace(problem, settings=settings, shape=shape, l2=outcome.l2)
    plan = make_plan(replace(problem.request(), draft=outcome.plan if start.gathered else None))
    again = Start(history=History(data.rows.monitor, data.rows.group), ends_with_the_search=True)
    again.gathered = start.gathered if plan.route == outcome.plan.route else []
    data.rows.passes = outcome.passes
    follow_plan(problem, plan, again)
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
