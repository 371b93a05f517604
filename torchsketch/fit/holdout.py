"""The search for l2 of one problem: its rules, its held-out rows and their scorer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsketch.data.targets import EmptyClasses, Targets
from torchsketch.fit.data import first_copies
from torchsketch.fit.plan import FOLD_PARTS
from torchsketch.fit.problem import Problem
from torchsketch.fit.scoring import Scorer
from torchsketch.fit.search import Rules, Search, Searcher, Solved
from torchsketch.ops.group import Group
from torchsketch.ops.linalg import eigh
from torchsketch.ops.products import gram
from torchsketch.ops.random import Random, Stream
from torchsketch.ops.transfers import send, send_like
from torchsketch.solvers.dual_ridge import centred_products
from torchsketch.solvers.objective import Objective

_INSIDE = 1e-11  # the share of a row that rounding alone can put outside the span of U


# Which training rows to hold out. Rows with one key, a group's or a row's copies, stay on one side.


class TooFewRows(ValueError):
    """There are too few rows, or groups, to hold some out."""


def too_few(count: int, what: str) -> TooFewRows:
    return TooFewRows(f"{count} {what} are too few to hold some out for choosing l2; pass validation=, or one l2")


def _strata(targets: Targets, group: Group) -> Tensor:
    """Return for each row the rank of its rarest class or label, from 0 for the rarest of all; 0 for real targets."""
    truth, counted = targets.truth, targets.sample_weight > 0
    if targets.encoding.classes is None:
        return torch.zeros(len(truth), dtype=torch.long, device="cpu")
    is_table = targets.encoding.kind == "multilabel"
    counts = (
        (truth[counted] > 0).sum(0) if is_table else truth[counted].bincount(minlength=len(targets.encoding.classes))
    )
    ranks = group.host_all_reduce(counts).argsort(stable=True).argsort()
    return torch.where(truth > 0, ranks.int(), len(ranks)).amin(1).long() if is_table else ranks[truth]


def _dealt(strata: Tensor, parts: int, seed: int, keeps_first: bool) -> Tensor:
    """Assign a part to each key, by shuffling each stratum and dealing its keys out in turn, the rarest stratum first.

    If `keeps_first`, each stratum's first key gets part −1, and is never held out.
    """
    order = Random(seed, Stream.HOLD_OUT, 1).permutation(len(strata))
    strata, by_stratum = strata[order].sort(stable=True)
    places = (torch.arange(len(strata), device="cpu") + (not keeps_first)) % parts
    if keeps_first:
        places = places.masked_fill(strata.diff(prepend=strata[:1] - 1) != 0, -1)
    return torch.empty_like(places).index_put_((order[by_stratum],), places)


def _hashed(keys: Tensor, parts: int, seed: int) -> Tensor:
    """Assign a part to each key by hashing it, so that ranks agree on copies of a row without communicating."""
    return (((keys ^ keys >> 32) + seed) * 0x2545F4914F6CDD1D >> 33) % parts


def _with_every_class(part: Tensor, keys: Tensor, targets: Targets, folds: list[int], group: Group) -> Tensor:
    """Give back to training each class that one fold would take whole, with the other rows of its groups."""
    for fold in folds:
        left = torch.bincount(
            targets.truth, targets.sample_weight * (part != fold), len(targets.encoding.classes or ())
        )
        lost = (group.host_all_reduce(left.double())[targets.truth] == 0) & (targets.sample_weight > 0)
        part = part.masked_fill(torch.isin(keys, torch.cat(group.gather(keys[lost]))), -1)
    return part


def held_out_rows(
    targets: Targets, keys: Tensor, grouped: bool, folds: int, parts: int, seed: int, group: Group
) -> list[Tensor]:
    """Return this rank's rows of each fold, one of so many `parts`. If `grouped`, the keys are groups'."""
    classes = targets.encoding.kind == "classes"
    rows, counted = torch.arange(len(keys), device="cpu"), targets.sample_weight > 0
    if grouped or group.size == 1:
        known = torch.cat(group.gather(torch.stack([keys, _strata(targets, group)], 1)[counted]))
        firsts = first_copies(known[:, 0])
        known[:, 1] = known[:, 1].scatter_reduce(0, firsts, known[:, 1], "amin")  # a key goes by its rarest class
        known = known[firsts.unique()]
        parts = min(parts, len(known)) if grouped else parts
        dealt = _dealt(known[:, 1], parts, seed, classes and not grouped)
        (ordered, order) = known[:, 0].sort()
        part = dealt[order[torch.searchsorted(ordered, keys).clamp_max(len(order) - 1)]]
    else:
        part = _hashed(keys, parts, seed)
    if parts < 2:
        raise too_few(parts, "groups")
    part = part.masked_fill(~counted, -1)
    chosen = [(1 + fold) % parts for fold in range(min(folds, parts))]
    part = _with_every_class(part, keys, targets, chosen, group) if classes else part
    held = [rows[part == fold] for fold in chosen]
    counts = group.host_all_reduce(torch.tensor([len(fold) for fold in held], device="cpu"))
    if counts.sum() < 2:
        raise too_few(len(known), "groups, with these classes,") if grouped else too_few(targets.n_rows, "rows")
    return [fold for fold, count in zip(held, counts, strict=True) if count]


# Exact leave-one-out logits of a squared loss for every l2, from one eigendecomposition.


class LeaveOneOut:
    """Each row is predicted by the fit that leaves it out, with all of its copies.

    With U and λ the eigenpairs of the weighted, centred AAᵀ, a fit leaves the share l2/(λ + l2) of the targets along
    each of U, and all that is outside U. In that form nothing cancels, however nearly the rows are interpolated.
    """

    def __init__(self, values: Tensor, vectors: Tensor, objective: Objective, copies: Tensor) -> None:
        """`values` (r,) and `vectors` (n, r) are λ and U. `copies` (n,) gives the index of each row's first copy."""
        dtype = objective.sample_weight.dtype
        sample_weight = objective.sample_weight.to(values.dtype)
        sample_weight = sample_weight / sample_weight.sum()
        copied = not torch.equal(copies, torch.arange(len(copies)))
        roots = sample_weight.sqrt()
        inverse_roots = torch.where(roots > 0, 1 / roots, 0)
        self._values, self._squares = values, vectors.square()
        self._outside = (1 - sample_weight * objective.bias - self._squares.sum(1)).clamp_min(0)
        targets = objective.targets.to(values.dtype if copied else dtype)  # a copy's part outside U does cancel
        centred = targets - (targets @ sample_weight.to(targets.dtype))[:, None] * objective.bias
        self._along = centred @ (vectors * roots[:, None]).to(targets.dtype)
        vectors = vectors * inverse_roots[:, None]
        unexplained = centred.addmm_(self._along, vectors.T.to(targets.dtype), alpha=-1).mul_(self._outside > _INSIDE)
        self._vectors = vectors.to(dtype)
        self._targets, self._unexplained = objective.targets, unexplained
        self._copies: Tensor | None = None
        if copied:
            copies = send(copies, sample_weight.device)
            masses = torch.zeros_like(sample_weight).index_add_(0, copies, sample_weight)[copies]
            masses = masses.clamp_min(torch.finfo(dtype).tiny)
            means = torch.zeros_like(targets).index_add_(1, copies, targets * sample_weight)[:, copies] / masses
            self._copies, self._targets = masses * inverse_roots.square(), means.to(dtype)
            self._unexplained = (unexplained + means - targets).to(dtype)
        self._buffer = objective.new_logits()

    def logits(self, l2: float) -> Tensor:
        """Return the leave-one-out logits (k, n). The next call overwrites them."""
        left = l2 / (self._values + l2)
        free = self._outside + self._squares @ left  # 1 − leverage
        free = free if self._copies is None else 1 - (1 - free) * self._copies
        shares = (self._along * left.to(self._along.dtype)).to(self._buffer.dtype)
        scale = 1 / free.clamp_min(1e-14)
        residuals = self._buffer.copy_(self._unexplained).addmm_(shares, self._vectors.T)
        return torch.addcmul(self._targets, residuals, scale.to(shares.dtype), value=-1, out=residuals)


def _significant(values: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    first = int((values <= 100 * torch.finfo(values.dtype).eps * values[-1].clamp_min(0)).sum())
    return values[first:], vectors[:, first:]


def spectrum_by_columns(rows: Tensor, objective: Objective) -> tuple[Tensor, Tensor]:
    """Return λ and U for rows (n, d) that are more than their columns."""
    sample_weight = objective.sample_weight.to(objective.accumulation_dtype)
    sample_weight = sample_weight / sample_weight.sum()
    rows = rows.to(objective.accumulation_dtype, copy=True)
    rows = rows.sub_((sample_weight @ rows) * objective.bias).mul_(sample_weight.sqrt()[:, None])
    values, vectors = _significant(*eigh(gram(rows.T)))
    return values, rows @ (vectors * values.rsqrt())


def spectrum_by_rows(products: Tensor, objective: Objective) -> tuple[Tensor, Tensor]:
    """Return λ and U from AAᵀ."""
    sample_weight = objective.sample_weight.to(objective.accumulation_dtype)
    centred = centred_products(products.to(sample_weight.dtype), sample_weight / sample_weight.sum(), objective.bias)
    return _significant(*eigh(centred))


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
