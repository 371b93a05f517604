"""Step 2 of a fit: describe the problem, as a shape for the planner and as an objective for a route."""

import copy
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from torchsketch.backend.matrix import Promoted
from torchsketch.backend.memory import HOST
from torchsketch.backend.precision import widest
from torchsketch.backend.prices import BUS, prices_on
from torchsketch.backend.random import Random, Stream
from torchsketch.files.checkpoint import Checkpoint
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.kernel import KernelModel, kernel_model
from torchsketch.fitting.linear import linear_model
from torchsketch.fitting.model import Model
from torchsketch.fitting.reader import limits_of
from torchsketch.fitting.validation import Validation, open_validation
from torchsketch.losses.masked import Masked
from torchsketch.planning.plan import Limits, Plan, Request, Shape
from torchsketch.planning.planner import ROUNDING_SHARE
from torchsketch.planning.settings import FitOptions, HeadSpec, Settings
from torchsketch.recovery.rounding import as_stored
from torchsketch.recovery.run import Estimate
from torchsketch.selection.default import default_l2
from torchsketch.selection.leave_one_out import LeaveOneOut
from torchsketch.selection.scoring import Scorer
from torchsketch.selection.search import Rules, Search, search_l2
from torchsketch.selection.splits import first_copies, fold_count, held_out_rows, too_few
from torchsketch.solvers.duality import Bound
from torchsketch.solvers.objective import Objective, typical_l2

_READING, _BACKBONE = 256, 2560  # prices of an entry of A: for its inputs to come again, and from an unknown module


def _fetch_price(features: nn.Module | None, kept: bool, on_host: bool) -> float:
    if kept:
        return BUS if on_host else 0
    return _READING if features is None else _READING + 2 * getattr(features, "products_a_feature", _BACKBONE / 2)


def shape_of(data: TrainingData, head: HeadSpec, options: FitOptions) -> Shape:
    """Return the shape as far as it is known. All ranks get the same."""
    rows, store = data.rows, data.rows.store
    on_host = store.name == "host" or (store.name.startswith("disk") and rows.device != HOST)
    mine = rows.count if rows.passes else data.source.length, store.kept, store.matrix is not None, data.storage
    counts, kept, whole, storages = zip(*rows.group.gather(mine), strict=True)
    count, labelled = None if None in counts else sum(counts), data.labelled_early or rows.passes
    settings, grouped = data.settings, data.groups is not None or data.settings.feature_axis is not None
    return Shape(
        rows=count,
        rank_rows=max(part or 0 for part in counts),
        ranks=rows.group.size,
        width=rows.width if head.kernel is None else count or 1,
        outputs=data.targets.coding.outputs if labelled else head.out_features or 1,
        itemsize=rows.dtype.itemsize,
        storage=storages[0],
        kept=all(kept),
        whole=all(whole) or (not rows.passes and all(storage.kind in ("tensor", "memory") for storage in storages)),
        half=rows.computed.kept_dtype != rows.dtype,
        sparse=rows.computed.sparse,
        entries=max(rows.group.gather(store.entries)),
        checkpointed=options.checkpoint is not None,
        rows_apart=rows.group.size == 1 and not (data.source.repeats_items or grouped),
        kernel=head.kernel is not None,
        quadratic=settings.loss.quadratic and not (data.lacks_targets if labelled else settings.allows_missing),
        prices=prices_on(rows.device),
        fetch=_fetch_price(head.features, all(kept), any(rows.group.gather(on_host))),
        has_float64=widest(rows.device) == torch.float64 and head.dtype.itemsize >= 4,
    )


@dataclass(frozen=True, kw_only=True)
class Problem:
    """What a route is asked to solve. `l2` is the one that was given, or else the default: one, or one an output."""

    settings: Settings
    data: TrainingData
    model: Model
    shape: Shape
    l2: tuple[float, ...]
    stored_dtype: torch.dtype
    validation: Validation | None
    checkpoint: Checkpoint | None

    @cached_property
    def _limits(self) -> Limits:
        return limits_of(self.data.reader.budget, self.data.rows.group)

    def request(self, draft: Plan | None = None, chosen: Sequence[float] | None = None) -> Request:
        """`chosen` is what the search for l2 came to, if it has ended."""
        limits, shape = self._limits, self.shape
        if chosen is None:
            return Request(shape=shape, settings=self.settings, limits=limits, draft=draft)
        earlier, later = (tail * _hardest_l2(self.settings, self.l2) / min(chosen) for tail in shape.tails)
        return Request(
            shape=replace(shape, tails=(earlier, later)),
            settings=self.settings.changed(chooses_l2=False),
            limits=limits,
        )

    @property
    def rules(self) -> Rules:
        """A `metric` that the user names gets what it names, and their own validation rows are believed."""
        settings, holds_out = self.settings, self.validation is None
        return Rules(
            values=settings.l2 if isinstance(settings.l2, tuple) else None,
            default=self.l2,
            prefers_default=settings.l2 == "auto" and holds_out and settings.metric is None,
            guards_probabilities=settings.metric is None and settings.loss.has_probabilities,
            rows=self.data.group_count or self.data.targets.count,
            few_rows=self.shape.folds > 1,
        )

    @cached_property
    def folds(self) -> list[Tensor]:
        """This rank's held-out training rows, on the host."""
        data, seed = self.data, self.settings.seed
        if self.validation is not None:
            return []
        return held_out_rows(
            data.scored_targets, data.keys, data.group_count is not None, self.shape.folds, seed, data.rows.group
        )

    def scorer(self, folds: list[Tensor]) -> Scorer:
        """Return the scorer of these training rows, or else of the validation rows."""
        data, settings = self.data, self.settings
        targets = (
            [data.scored_targets.subset(rows) for rows in folds]
            if self.validation is None
            else [self.validation.targets]
        )
        return Scorer(
            targets,
            settings.loss,
            settings.metric,
            data.target_centre,
            data.stand_ins if settings.l2_per_output else None,
            data.rows.group,
        ).of_all_ranks()

    def search_leaving_one_out(self, plan: Plan, spectrum: Callable[[Objective], tuple[Tensor, Tensor]]) -> Search:
        objective, search, count = self.objective(plan), Search(), self.data.targets.weighted_count
        if count < 3:
            raise too_few(count, "rows")
        left_out = LeaveOneOut(*spectrum(objective), objective, first_copies(self.data.keys))
        search_l2(search, self.rules, self.scorer([torch.arange(objective.count)]), left_out.solve, 1)
        return search

    def parts(self, l2: Sequence[float]) -> list[tuple[float, Tensor | None]]:
        """Return sets of outputs that are solved together, with their l2. Their units are alike, so one tol suits."""
        if len(l2) == 1:
            return [(l2[0], None)]
        real, alike = self.settings.loss.task == "regression", defaultdict(list)
        units = (
            self.data.target_spreads[self.data.stand_ins].clamp_min(1e-300).log10().round().tolist()
            if real
            else [0] * len(l2)
        )
        for output, key in enumerate(zip(l2, units, strict=True)):
            alike[key].append(output)
        return [(value, torch.tensor(outputs).to(self.data.rows.device)) for (value, _), outputs in alike.items()]

    def random(self, stream: int) -> Random:
        return rank_random(self.data, stream)

    def dtype(self, plan: Plan) -> torch.dtype:
        return torch.float64 if plan.float64 else self.model.dtype

    def objective(self, plan: Plan) -> Objective:
        if (dtype := self.dtype(plan)) not in self._objectives:
            self._objectives[dtype] = self._objective(dtype)
        return self._objectives[dtype]

    @cached_property
    def _objectives(self) -> dict[torch.dtype, Objective]:
        return {}

    def _objective(self, dtype: torch.dtype) -> Objective:
        loss, targets, rows = self.settings.loss, self.data.targets, self.data.rows
        real = loss.task == "regression"
        if real:
            targets = replace(targets, truth=targets.truth - self.data.target_centre)
        precise = None
        if real or targets.is_soft:
            precise = targets.for_loss(loss.task, widest(rows.device), rows.device)
        return Objective(
            loss=Masked(loss) if self.data.lacks_targets else loss,
            targets=targets.for_loss(loss.task, dtype, rows.device) if precise is None else precise.to(dtype),
            precise_targets=precise,
            weights=targets.weights.to(dtype).to(rows.device),
            outputs=targets.coding.outputs,
            count=targets.count,
            l2=typical_l2(self.l2),
            bias=self.settings.bias,
            group=rows.group,
        )

    def bias_offset(self, weights: Tensor) -> Tensor:
        """Return what centring the features and the targets took off the bias, in float64 on the host."""
        return self.data.target_centre - self.model.offset_logits(weights)

    def warm_point(self, weights: Tensor, bias: Tensor, classes: list[Any] | None) -> tuple[Tensor, Tensor] | None:
        """Return a head's weights and bias as a route starts from them; None if they are of another problem."""
        coding, rows = self.data.targets.coding, self.data.rows
        fits = weights.shape == (coding.outputs, self.shape.width) and classes in (None, coding.classes)
        if not all(rows.group.gather(fits and bool(weights.isfinite().all() and bias.isfinite().all()))):
            return None
        weights = rows.group.share(self.model.scaled(weights.to(self.model.dtype, copy=True)))
        return weights, rows.group.gather(bias.cpu().double())[0]

    def without(self, rows: Tensor, l2: tuple[float, ...], tol: float) -> "Problem | None":
        """Return the problem of the other rows, for a fixed l2; None if a class would be lost."""
        data, targets, group = copy.copy(self.data), self.data.targets, self.data.rows.group
        settings, weights = self.settings.changed(chooses_l2=False, tol=tol), targets.weights * ~rows
        if targets.coding.kind == "classes":
            before, after = (
                group.host_sum(torch.bincount(targets.truth, part, len(targets.coding.classes or ())).double())
                for part in (targets.weights, weights)
            )
            if ((before > 0) & (after == 0)).any():
                return None
        data.settings, data.targets = settings, replace(targets, weights=weights / group.host_sum(weights.sum()))
        shape = replace(self.shape, folds=1, checkpointed=False)
        return replace(self, settings=settings, data=data, shape=shape, l2=l2, validation=None, checkpoint=None)

    def as_stored(self, estimate: Estimate, revalued: Callable[[Tensor, Tensor], Bound]) -> Estimate:
        """Round the estimate to the head's type. `revalued` gives the bound for weights and a centred bias."""
        with self.data.rows.monitor.stage("gradient"):
            return as_stored(
                estimate,
                dtype=self.stored_dtype,
                tol=self.settings.tol,
                rounded=partial(self.model.rounded, dtype=self.stored_dtype),
                bias_offset=self.bias_offset,
                revalued=revalued,
                second_bias=self.model.second_bias if self.settings.bias else lambda: None,
            )


def rank_random(data: TrainingData, stream: int) -> Random:
    return Random(data.settings.seed, stream, data.rows.group.rank + 1, device=data.rows.device)


def _l2(data: TrainingData, model: Model, counts_weights: bool) -> tuple[float, ...]:
    settings, targets, loss = data.settings, data.targets, data.settings.loss
    copies = targets.coding.outputs if settings.l2_per_output else 1
    if isinstance(settings.l2, float | tuple):
        return (settings.l2 if isinstance(settings.l2, float) else min(settings.l2),) * copies
    # A search is centred by the number of rows, since weights of any scale must let it reach its peak.
    count = targets.total_weight if counts_weights and not settings.chooses_l2 else targets.weighted_count
    l2 = default_l2(model.spread(), count)
    if loss.task != "regression" or loss.quadratic:
        return (l2,) * copies
    spreads = (
        data.target_spreads[data.stand_ins].tolist() if settings.l2_per_output else [float(data.target_spreads.max())]
    )
    return tuple(l2 * loss.typical_curvature(spread or 1) for spread in spreads)


def _hardest_l2(settings: Settings, l2: Sequence[float]) -> float:
    """A walk seldom ends sooner than a decade below the default."""
    return min(l2) / (10 if settings.l2 == "auto" else 1)


def _kernel_model(data: TrainingData, head: HeadSpec, options: FitOptions) -> KernelModel:
    """An unbounded kernel's entries can be too large for float32 to resolve l2. The head then takes float64."""
    assert head.kernel is not None
    rows, budget, weights = data.rows, data.reader.budget, data.targets.weights
    build = partial(
        kernel_model,
        head.kernel,
        targets=data.targets,
        groups=None if data.group_count is None else data.keys,
        ordinary=data.ordinary,
        settings=data.settings,
        budget=budget,
        monitor=rows.monitor,
        keep=options.cache is not False,
    )
    left, model = dict(budget.left), build(rows)
    if model.bounded or not head.follows_data or rows.dtype == widest(rows.device) or callable(head.kernel.kind):
        return model
    logit_error = model.matrix.error / (len(weights) ** 0.5 * min(_l2(data, model, head.counts_weights)))
    if logit_error**2 < ROUNDING_SHARE * data.settings.tol:
        return model
    budget.left = left
    return build(Promoted(rows))


def describe(data: TrainingData, head: HeadSpec, options: FitOptions, checkpoint: Checkpoint | None) -> Problem:
    """Take the first pass, if no route has, and work out all that depends on the whole of the data."""
    settings, rows, given = data.settings, data.rows, options.validation
    rows.survey()
    targets = data.targets
    if settings.loss.task == "regression":
        settings.loss.check_targets(rows.group.host_sum(targets.weights @ targets.truth.nan_to_num()), settings.bias)
    model = linear_model(data) if head.kernel is None else _kernel_model(data, head, options)
    l2 = _l2(data, model, head.counts_weights)
    folds = fold_count(targets.weighted_count, data.group_count) if settings.chooses_l2 and given is None else 1
    if checkpoint is not None:
        began = partial(checkpoint.resolved, targets=data.targets_summary)
        folds, default = began("folds") or folds, began("default_l2")
        l2 = tuple(default) if default and len(default) == len(l2) and settings.l2 in (None, "auto") else l2
    shape = shape_of(data, head, options)
    earlier, later = (
        model.tails(rank_random(data, Stream.SPECTRUM)) if settings.grows and shape.shows_spectrum else (0, 0)
    )
    shape = replace(
        shape,
        itemsize=model.dtype.itemsize,
        folds=folds if given is None else 1,
        tails=(earlier / _hardest_l2(settings, l2), later / _hardest_l2(settings, l2)),
        rounding_gap=(torch.finfo(rows.dtype).eps * model.row_norm) ** 2 / min(l2),
    )
    return Problem(
        settings=settings,
        data=data,
        model=model,
        shape=shape,
        l2=l2,
        stored_dtype=model.dtype if head.follows_data else head.dtype,
        validation=None if given is None else open_validation(given, data, model, summarised=checkpoint is not None),
        checkpoint=checkpoint,
    )


def resumed_search(problem: Problem, checkpoint: Checkpoint) -> Search:
    """Make sure that the checkpoint is this problem's, and return its search for l2."""
    settings, data, validation = problem.settings, problem.data, problem.validation
    facts = {
        "number of rows": data.targets.count,
        "number of features": data.rows.width,
        "number of outputs": data.targets.coding.outputs,
        "head": "kernel" if problem.shape.kernel else "linear",
        "loss": type(settings.loss).__name__,
        "label smoothing": settings.label_smoothing,
        "bias": settings.bias,
        "l2": settings.l2,
        "mean squared row norm": problem.model.mean_square,
    }
    groups = (
        None
        if data.groups is None
        else sum(data.rows.group.gather(float((data.keys % 997).double() @ data.rows.raw_norms.cpu().double())))
    )
    choosers = {
        "validation": "" if validation is None else validation.summary,
        "split": f"seed {settings.seed}, {data.rows.group.size} ranks" if validation is None else "",
        "groups": "" if groups is None else f"{groups:.5g}",
        "metric": settings.metric_name,
        "outputs": "apart" if settings.l2_per_output else "together",
        "targets": data.targets_summary,
    }
    checkpoint.claim(facts, choosers, {"default_l2": list(problem.l2), "folds": problem.shape.folds})
    return checkpoint.search()
