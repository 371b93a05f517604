"""Step 2 of a fit: describe the problem, as a shape for the planner and as an objective for a route."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchsketch.backend.matrix import Promoted
from torchsketch.backend.precision import widest
from torchsketch.backend.random import Random
from torchsketch.features.fourier import RandomFourierFeatures
from torchsketch.files.checkpoint import Checkpoint
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.kernel import KernelModel, kernel_model
from torchsketch.fitting.linear import linear_model
from torchsketch.fitting.model import Model
from torchsketch.fitting.reader import limits_of
from torchsketch.fitting.validation import Validation, open_validation
from torchsketch.planning import costs
from torchsketch.planning.plan import Limits, Plan, Shape
from torchsketch.planning.settings import FitOptions, HeadSpec, Settings
from torchsketch.recovery.rounding import as_stored
from torchsketch.recovery.run import Estimate, Run
from torchsketch.selection.default import default_l2
from torchsketch.selection.splits import fold_count
from torchsketch.solvers.objective import Objective


def _pass_cost(features: nn.Module | None) -> float:
    if type(features) is RandomFourierFeatures:
        return features.products_a_feature + costs.READ_COST
    return costs.READ_COST if features is None else costs.BACKBONE_COST


def shape_of(data: TrainingData, head: HeadSpec, options: FitOptions) -> Shape:
    """Return the shape as far as it is known. All ranks get the same."""
    rows, store = data.rows, data.rows.store
    counts, kept, whole, storages = zip(
        *rows.group.gather(
            (rows.count if rows.passes else data.source.length, store.kept, store.values is not None, data.storage)
        ),
        strict=True,
    )
    count, labelled = None if None in counts else sum(counts), data.labelled_early or rows.passes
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
        sparse=rows.computed.sparse,
        entries=max(rows.group.gather(store.entries)),
        on_device=store.name != "host",
        checkpointed=options.checkpoint is not None,
        holds_out=data.settings.chooses_l2 and options.validation is None,
        resampled=data.source.repeats_items,
        kernel=head.kernel is not None,
        pass_cost=_pass_cost(head.features),
        has_float64=widest(rows.device) == torch.float64 and head.dtype.itemsize >= 4,
    )


@dataclass(frozen=True, kw_only=True)
class Problem:
    """What a route is asked to solve. `l2` is the one that was given, or else the default."""

    settings: Settings
    data: TrainingData
    model: Model
    shape: Shape
    l2: float
    stored_dtype: torch.dtype
    validation: Validation | None
    checkpoint: Checkpoint | None

    @property
    def limits(self) -> Limits:
        return limits_of(self.data.reader.budget, self.data.rows.group)

    @property
    def prefers_default(self) -> bool:
        """Does a value of l2 need clear evidence to displace the default? Not if the user said how to score it."""
        return self.settings.l2 == "auto" and self.validation is None and self.settings.metric is None

    def random(self, stream: int) -> Random:
        return rank_random(self.data, stream)

    def dtype(self, plan: Plan) -> torch.dtype:
        return torch.float64 if plan.float64 else self.model.dtype

    def objective(self, plan: Plan) -> Objective:
        loss, targets, rows, dtype = self.settings.loss, self.data.targets, self.data.rows, self.dtype(plan)
        real = loss.task == "regression"
        if real:
            targets = replace(targets, truth=targets.truth - self.data.target_centre)
        precise = None
        if real or targets.soft is not None:
            precise = targets.for_loss(loss.task, widest(rows.device), rows.device)
        return Objective(
            loss=loss,
            targets=targets.for_loss(loss.task, dtype, rows.device) if precise is None else precise.to(dtype),
            precise_targets=precise,
            weights=targets.weights.to(dtype).to(rows.device),
            outputs=targets.coding.outputs,
            count=targets.count,
            l2=self.l2,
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

    def without(self, rows: Tensor, l2: float, tol: float) -> "Problem | None":
        """Return the problem of the other rows, for one l2; None if a class would be lost."""
        data, settings, targets, group = (
            copy.copy(self.data),
            copy.copy(self.settings),
            self.data.targets,
            self.data.rows.group,
        )
        weights = targets.weights * ~rows
        if targets.coding.kind == "classes":
            before, after = (
                group.host_sum(torch.bincount(targets.truth, part, len(targets.coding.classes or ())).double())
                for part in (targets.weights, weights)
            )
            if ((before > 0) & (after == 0)).any():
                return None
        settings.l2, settings.chooses_l2, settings.tol = l2, False, tol
        data.settings, data.targets = settings, replace(targets, weights=weights / group.host_sum(weights.sum()))
        shape = replace(self.shape, holds_out=False, folds=1, checkpointed=False)
        return replace(self, settings=settings, data=data, shape=shape, l2=l2, validation=None, checkpoint=None)

    def as_stored(self, estimate: Estimate, run: Run, objective: Objective) -> Estimate:
        rounded = partial(self.model.rounded, dtype=self.stored_dtype)
        return as_stored(estimate, run, objective, self.stored_dtype, self.settings.tol, rounded, self.model.mean_row)


def rank_random(data: TrainingData, stream: int) -> Random:
    return Random(data.settings.seed, stream, data.rows.group.rank + 1, device=data.rows.device)


def _l2(data: TrainingData, model: Model, counts_weights: bool, old_defaults: bool) -> float:
    settings, targets = data.settings, data.targets
    if isinstance(settings.l2, float | tuple):
        return settings.l2 if isinstance(settings.l2, float) else min(settings.l2)
    count = targets.total_weight if counts_weights else targets.weighted_count
    if old_defaults:
        return default_l2(model.mean_square, count)
    loss = settings.loss
    unit = loss.typical_curvature(float(data.target_spreads.max()) or 1) if loss.task == "regression" else 1
    return unit * default_l2(model.spread(), count)


def _kernel_model(data: TrainingData, head: HeadSpec, options: FitOptions, old_defaults: bool) -> KernelModel:
    """An unbounded kernel's entries can be too large for float32 to resolve l2. The head then takes float64."""
    assert head.kernel is not None
    rows, budget, weights = data.rows, data.reader.budget, data.targets.weights
    build = partial(
        kernel_model,
        head.kernel,
        weights=weights,
        ordinary=data.ordinary,
        settings=data.settings,
        budget=budget,
        monitor=rows.monitor,
        keep=options.cache is not False,
        old_defaults=old_defaults,
    )
    left, model = dict(budget.left), build(rows)
    if model.bounded or not head.follows_data or rows.dtype == widest(rows.device) or callable(head.kernel.kind):
        return model
    logit_error = model.matrix.error / (len(weights) ** 0.5 * _l2(data, model, head.counts_weights, old_defaults))
    if logit_error**2 < costs.ROUNDING_SHARE * data.settings.tol:
        return model
    budget.left = left
    return build(Promoted(rows))


def describe(data: TrainingData, head: HeadSpec, options: FitOptions, checkpoint: Checkpoint | None) -> Problem:
    """Take the first pass, if no route has, and work out all that depends on the whole of the data."""
    settings, rows, old_defaults = data.settings, data.rows, checkpoint is not None and checkpoint.old_defaults
    rows.survey()
    targets = data.targets
    if settings.loss.task == "regression":
        settings.loss.check_targets(rows.group.host_sum(targets.weights @ targets.truth), settings.bias)
    model = linear_model(data) if head.kernel is None else _kernel_model(data, head, options, old_defaults)
    l2 = _l2(data, model, head.counts_weights, old_defaults)
    holds_out = settings.chooses_l2 and options.validation is None and not old_defaults
    shape = replace(
        shape_of(data, head, options),
        itemsize=model.dtype.itemsize,
        folds=fold_count(targets.weighted_count) if holds_out else 1,
        rounding_gap=(torch.finfo(rows.dtype).eps * model.row_norm) ** 2 / l2,
    )
    given = options.validation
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
