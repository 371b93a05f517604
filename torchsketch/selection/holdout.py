"""The search for l2 of one problem: its rules, its held-out rows and their scorer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsketch.backend.transfers import send_like
from torchsketch.fitting.copies import first_copies
from torchsketch.fitting.problem import Problem
from torchsketch.inputs.empty_classes import EmptyClasses
from torchsketch.planning.plan import FOLD_PARTS
from torchsketch.selection.leave_one_out import LeaveOneOut
from torchsketch.selection.scoring import Scorer
from torchsketch.selection.search import Rules, Search, Searcher, Solved
from torchsketch.selection.splits import held_out_rows, too_few
from torchsketch.solvers.objective import Objective


def folds_of(problem: Problem) -> list[Tensor]:
    """Return this rank's held-out training rows in each fold, on the host; none if there are validation rows."""
    if problem.validation is not None:
        return []
    data, seed = problem.data, problem.settings.seed
    is_grouped = problem.data.group_count is not None
    parts = max(FOLD_PARTS, data.targets.weighted_count // problem.shape.most_held_rows)
    return held_out_rows(data.scored_targets, data.keys, is_grouped, problem.shape.folds, parts, seed, data.rows.group)


def training_weights(problem: Problem, held: Tensor, like: Tensor) -> Tensor:
    """Return the sample weights (n,) of the fold that holds out these rows, in the type and on the device of `like`.

    The held rows stay in the matrix, so that their logits cost nothing extra. Balanced classes are balanced again.
    """
    targets, group = problem.data.targets, problem.data.rows.group
    weights = targets.sample_weight.index_fill(0, held.cpu(), 0)
    if problem.settings.balances_classes:
        before, after = (
            group.host_all_reduce(torch.bincount(targets.truth, part, len(targets.encoding.classes or ())).double())
            for part in (targets.sample_weight, weights)
        )
        weights = weights * (before / after.clamp_min(1e-300))[targets.truth]
    return send_like(weights / group.host_all_reduce(weights.sum()), like)


def _on_all_classes(metric: Callable[..., Any], empty: EmptyClasses, logits: Tensor, truth: Tensor) -> Any:
    """The user's function knows the classes as they were declared."""
    return metric(empty.put_back(logits.T, empty.depth(1e-9)).T, torch.where(truth < 0, truth, empty.kept[truth]))


def scorer_of(problem: Problem, folds: list[Tensor]) -> Scorer:
    """Return the scorer of the validation rows, or else of these training rows."""
    data, settings, validation = problem.data, problem.settings, problem.validation
    targets = [data.scored_targets.subset(rows) for rows in folds] if validation is None else [validation.targets]
    l2_source_output = data.l2_source_output if settings.l2_per_output else None
    metric, empty = settings.metric, data.empty_classes
    if callable(metric) and empty is not None:
        metric = partial(_on_all_classes, metric, empty)
    scorer = Scorer(targets, settings.loss, metric, data.target_centre, l2_source_output, data.rows.group)
    return scorer.of_all_ranks()


def searcher_of(problem: Problem, search: Search, folds: list[Tensor]) -> Searcher:
    """Return what carries `search` on. A metric or validation rows that the user gave are followed as they are."""
    settings = problem.settings
    rules = Rules(
        values=settings.l2 if isinstance(settings.l2, tuple) else None,
        default=problem.l2,
        prefers_default=settings.l2 == "auto" and problem.validation is None and settings.metric is None,
        guards_probabilities=settings.metric is None and settings.loss.has_probabilities,
        rows=problem.data.group_count or problem.data.targets.n_rows,
        keeps_logits=settings.calibrate_proba and problem.validation is None,
    )
    return Searcher(search, rules, scorer_of(problem, folds))


def search_leaving_one_out(
    problem: Problem, objective: Objective, spectrum: Callable[[Objective], tuple[Tensor, Tensor]]
) -> Search:
    """Choose l2 for a squared loss. `spectrum` gives the eigenvalues and eigenvectors of the weighted, centred AAᵀ."""
    if problem.data.targets.weighted_count < 3:
        raise too_few(problem.data.targets.weighted_count, "rows")
    left_out = LeaveOneOut(*spectrum(objective), objective, first_copies(problem.data.keys))
    searcher = searcher_of(problem, Search(), [torch.arange(objective.n_rows)])
    searcher.run(lambda values: [Solved([left_out.logits(values[0])])])
    return searcher.search
