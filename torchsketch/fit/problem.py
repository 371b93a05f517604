"""The problem that a route is asked to solve: its data, its objective, and its description for the planner."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchsketch.data.arrays import is_array, is_batch
from torchsketch.data.loaders import open_source
from torchsketch.data.rows import Rows
from torchsketch.data.targets import Targets, encode_like
from torchsketch.fit.data import TrainingData, default_l2, limits_of
from torchsketch.fit.models import KernelModel, LinearModel, Model, kernel_model, linear_model
from torchsketch.fit.plan import MOST_HELD_ROWS, Limits, Plan, Request, Shape, fold_count, rounding_matters
from torchsketch.fit.settings import FitOptions, HeadSpec, Settings
from torchsketch.losses import Loss
from torchsketch.losses.base import Masked
from torchsketch.ops.devices import BUS, HOST, traits
from torchsketch.ops.matrix import Promoted
from torchsketch.ops.precision import accumulation_dtype
from torchsketch.ops.products import matmul, pieces
from torchsketch.ops.random import Random, Stream
from torchsketch.ops.sparse import shifted
from torchsketch.ops.transfers import send
from torchsketch.solvers.fused_passes import FusedLoss
from torchsketch.solvers.objective import Objective, typical_l2

_READING, _BACKBONE = 256, 2560  # prices of an entry of A: for its inputs to come again, and from an unknown module


# The rows of `validation=`.


def _summary(rows: Rows) -> str:
    """Take the first pass, and return a checksum of the rows that depends on neither their order nor the ranks."""
    probe = send(Random(Stream.VALIDATION_SUMMARY).normal(1, rows.n_columns, dtype=rows.dtype), rows.device)
    total, offset = probe.new_zeros(1, dtype=accumulation_dtype(rows.device)), rows.computed.offset
    for _, block in rows.blocks():
        total += matmul(block if offset is None else shifted(block, offset), probe).to(total.dtype).square().sum()
    return f"{rows.group.read(rows.group.all_reduce(total)[0])[0]:.6g}"


@dataclass(frozen=True)
class Validation:
    """`summary` identifies the rows for a checkpoint, and `centre` is what was taken off real targets."""

    predict: Callable[[Tensor, Tensor], Tensor]
    targets: Targets
    centre: Tensor
    summary: str

    def logits(self, models: list[tuple[Tensor, Tensor]]) -> list[Tensor]:
        """Return the logits for the centred targets of each (weights, uncentred bias on the host), from one pass."""
        weights, biases = zip(*models, strict=True)
        logits = self.predict(torch.cat(weights), torch.cat([bias - self.centre for bias in biases]))
        return pieces(logits, len(self.centre))


def open_validation(given: Any, data: TrainingData, model: Model, summarised: bool) -> Validation:
    """Read the rows once, before any solving, so that a fault in them shows early."""
    encoding, factors = data.declared_targets.encoding, data.declared_targets.class_factors
    settings, group = data.settings, data.rows.group
    form = replace(
        data.source.form, input_names=encoding.input_names, target_names=encoding.target_names, group_count=None
    )
    with group.together():
        if isinstance(given, tuple | list) and len(given) in (2, 3) and not is_batch(given[1]):
            source = open_source(given[0], given[1], given[2] if len(given) > 2 else None, replace(form, unpack=None))
        else:
            source = open_source(given, None, None, replace(form, unpack=None) if is_array(given) else form, group)
    rows = data.reader.open(source, data.rows.dtype, follows_data=False)[0]
    if rows.n_columns != data.rows.n_columns:
        raise ValueError(
            f"the validation rows have {rows.n_columns} features, and the training rows {data.rows.n_columns}"
        )
    summary = _summary(rows) if summarised else ""
    rows.survey()
    targets = encode_like(source, encoding, settings.loss.task, group)
    if settings.chooses_l2:
        targets = targets.without(rows.outliers_by_norm(targets.sample_weight))
    if factors is not None:  # a class that training never saw keeps its weight
        by_row = targets.sample_weight.new_tensor([*factors, 1])[targets.truth]
        targets = replace(targets, sample_weight=targets.sample_weight * by_row)
    if data.empty_classes is not None:
        targets = data.empty_classes.left_out_of(targets, stand_in=-1)
    return Validation(model.predictor(rows), targets, data.target_centre, summary)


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
    _objectives: dict[torch.dtype, Objective] = field(default_factory=dict, init=False)

    @cached_property
    def _limits(self) -> Limits:
        return limits_of(self.data.reader.budget, self.data.rows.group)

    def request(self, chosen: Sequence[float] | None = None) -> Request:
        """Return the question for the planner. `chosen` is the result of the search for l2, if that has ended."""
        shape = self.shape
        if chosen is not None:
            earlier, later = (tail * hardest_l2(self.settings, self.l2) / min(chosen) for tail in shape.tail_variances)
            shape = replace(shape, tail_variances=(earlier, later))
        return Request(shape=shape, settings=self.settings, limits=self._limits, l2_is_chosen=chosen is not None)

    @property
    def linear(self) -> LinearModel:
        """The model, for a route that serves only linear heads."""
        assert isinstance(self.model, LinearModel)
        return self.model

    def parts(self, l2: Sequence[float]) -> list[tuple[float, Tensor | None]]:
        """Return sets of outputs that are solved together, with their l2. Their units are alike, so one tol suits."""
        if len(l2) == 1:
            return [(l2[0], None)]
        units, alike = [0] * len(l2), defaultdict(list)
        if self.settings.loss.task == "regression":
            units = self.data.target_spreads[self.data.l2_source_output].clamp_min(1e-300).log10().round().tolist()
        for output, key in enumerate(zip(l2, units, strict=True)):
            alike[key].append(output)
        return [(value, send(torch.tensor(outputs), self.data.rows.device)) for (value, _), outputs in alike.items()]

    def dtype(self, plan: Plan) -> torch.dtype:
        return torch.float64 if plan.float64 else self.model.dtype

    def objective(self, plan: Plan) -> Objective:
        if (dtype := self.dtype(plan)) not in self._objectives:
            self._objectives[dtype] = self._objective(dtype)
        return self._objectives[dtype]

    @property
    def _loss(self) -> Loss:
        return Masked(self.settings.loss) if self.data.lacks_targets else self.settings.loss

    def _centred_targets(self) -> Targets:
        targets = self.data.targets
        is_real = self.settings.loss.task == "regression"
        return replace(targets, truth=targets.truth - self.data.target_centre) if is_real else targets

    def _objective(self, dtype: torch.dtype) -> Objective:
        task, targets, rows = self.settings.loss.task, self._centred_targets(), self.data.rows
        precise = None
        if task == "regression" or targets.is_soft:
            precise = targets.for_loss(task, accumulation_dtype(rows.device), rows.device)
        return Objective(
            loss=self._loss,
            targets=targets.for_loss(task, dtype, rows.device) if precise is None else precise.to(dtype),
            precise_targets=precise,
            sample_weight=send(targets.sample_weight.to(dtype), rows.device),
            outputs=targets.encoding.outputs,
            n_rows=targets.n_rows,
            l2=typical_l2(self.l2),
            bias=self.settings.bias,
            group=rows.group,
        )

    def fused_loss(self, plan: Plan) -> FusedLoss:
        """Return the data term in the form that holds no n × k array."""
        targets, dtype, device = self._centred_targets(), self.dtype(plan), self.data.rows.device
        return FusedLoss(
            loss=self._loss,
            design=self.linear.working_design(plan),
            targets=targets.by_block(self.settings.loss.task, dtype, device),
            sample_weight=send(targets.sample_weight.to(dtype), device),
            outputs=targets.encoding.outputs,
            n_rows=targets.n_rows,
            bias=self.settings.bias,
        )

    def bias_offset(self, weights: Tensor) -> Tensor:
        """Return what centring the features and the targets took off the bias, in float64 on the host."""
        return self.data.target_centre - self.model.offset_logits(weights)

    def warm_point(self, weights: Tensor, bias: Tensor, classes: list[Any] | None) -> tuple[Tensor, Tensor] | None:
        """Return a head's weights and bias as a route starts from them; None if they are of another problem."""
        encoding, rows = self.data.declared_targets.encoding, self.data.rows
        fits = weights.shape == (encoding.outputs, self.shape.n_features) and classes in (None, encoding.classes)
        if not all(rows.group.gather(fits and bool(weights.isfinite().all() and bias.isfinite().all()))):
            return None
        if (empty := self.data.empty_classes) is not None:
            weights, bias = (part[send(empty.kept, part.device)] for part in (weights, bias))
        weights = rows.group.broadcast(self.model.from_head(weights.to(self.model.dtype, copy=True)))
        return weights, rows.group.gather(bias.cpu().double())[0]


def hardest_l2(settings: Settings, l2: Sequence[float]) -> float:
    """Return the weakest l2 that the fit is likely to meet.

    A search for real targets seldom ends less than a decade below the default. A classifier's often ends at the
    default, and growth can still hand over to another route if it does not.
    """
    return min(l2) / (10 if settings.l2 == "auto" and not settings.loss.saturates else 1)


# Step 2 of a fit: after the first pass, work out all that depends on the whole of the data.


def _recomputing_price(data: TrainingData, head: HeadSpec) -> float:
    """Return the price of an entry of A that is not kept. All ranks get the same."""
    rows, shape = data.rows, data.source.row_shape
    if head.features is None:
        return _READING
    frozen = rows.computed.features
    costs = rows.group.gather_given(frozen.cost(shape) if frozen and shape else None)
    return _READING + (2 * max(costs) / rows.n_columns if costs else _BACKBONE)


def shape_of(data: TrainingData, head: HeadSpec, options: FitOptions) -> Shape:
    """Return the shape as far as it is known. All ranks get the same."""
    rows, store = data.rows, data.rows.store
    on_host = store.name == "host" or (store.name.startswith("disk") and rows.device != HOST)
    mine = rows.n_rows if rows.passes else data.source.length, store.kept, store.matrix is not None, data.storage
    counts, kept, whole, storages = zip(*rows.group.gather(mine), strict=True)
    n_rows, labelled = None if None in counts else sum(counts), data.labelled_early or rows.passes
    settings = data.settings
    grouped = data.groups is not None or data.settings.feature_axis is not None
    return Shape(
        rows=n_rows,
        rank_rows=max(part or 0 for part in counts),
        ranks=rows.group.size,
        n_features=rows.n_columns if head.kernel is None else n_rows or 1,
        outputs=data.targets.encoding.outputs if labelled else head.out_features or 1,
        itemsize=rows.dtype.itemsize,
        storage=storages[0],
        kept=all(kept),
        is_one_tensor=all(whole)
        or (not rows.passes and all(storage.kind in ("tensor", "memory") for storage in storages)),
        half=rows.computed.kept_dtype != rows.dtype,
        sparse=rows.computed.sparse,
        entries=max(rows.group.gather(store.entries)),
        checkpointed=options.checkpoint is not None,
        allows_leave_one_out=rows.group.size == 1 and not (data.source.repeats_items or grouped),
        most_held_rows=MOST_HELD_ROWS,
        kernel=head.kernel is not None,
        quadratic=settings.loss.quadratic and not (data.lacks_targets if labelled else settings.allows_missing),
        traits=traits(rows.device),
        fetch=BUS * any(rows.group.gather(on_host)) if all(kept) else _recomputing_price(data, head),
        has_float64=accumulation_dtype(rows.device) == torch.float64 and head.dtype.itemsize >= 4,
    )


def _l2(data: TrainingData, model: Model, counts_weights: bool) -> tuple[float, ...]:
    settings, targets, loss = data.settings, data.targets, data.settings.loss
    copies = targets.encoding.outputs if settings.l2_per_output else 1
    if isinstance(settings.l2, float | tuple):
        return (settings.l2 if isinstance(settings.l2, float) else min(settings.l2),) * copies
    # A search is centred by the number of rows, since weights of any scale must let it reach its peak.
    n_rows = targets.total_weight if counts_weights and not settings.chooses_l2 else targets.weighted_count
    l2 = default_l2(model.spread(), n_rows)
    if isinstance(model, LinearModel) and (frozen := data.rows.computed.features) and frozen.last_map:
        l2 *= frozen.last_map.l2_factor(loss.saturates)
    if loss.task != "regression" or loss.quadratic:
        return (l2,) * copies
    spreads = data.target_spreads[data.l2_source_output] if settings.l2_per_output else data.target_spreads.max()[None]
    return tuple(l2 * loss.typical_curvature(spread or 1) for spread in spreads.tolist())


def _kernel_model(data: TrainingData, head: HeadSpec, options: FitOptions) -> KernelModel:
    """An unbounded kernel's entries can be too large for float32 to resolve l2. The head then takes float64."""
    assert head.kernel is not None
    rows, budget, sample_weight = data.rows, data.reader.budget, data.targets.sample_weight
    build = partial(kernel_model, head.kernel, data=data, keep=options.cache is not False)
    left, model = dict(budget.left), build(rows)
    can_widen = head.follows_data and rows.dtype != accumulation_dtype(rows.device) and not callable(head.kernel.kind)
    if model.bounded or not can_widen:
        return model
    logit_error = model.matrix.error / (len(sample_weight) ** 0.5 * min(_l2(data, model, head.counts_weights)))
    if not rounding_matters(logit_error**2, data.settings.tol):
        return model
    budget.left = left
    return build(Promoted(rows))


def _has_outliers(data: TrainingData) -> bool:
    """An outlier of little weight hardly moves the optimum, but still makes it hard to reach."""
    evenly = torch.ones_like(data.targets.sample_weight)
    return data.outliers is not None or data.rows.outliers_by_norm(evenly) is not None


def describe(data: TrainingData, head: HeadSpec, options: FitOptions, began_with: Mapping[str, Any]) -> Problem:
    """Return the problem. A resumed fit keeps the "default_l2" and the "folds" that it `began_with`."""
    settings, rows, given = data.settings, data.rows, options.validation
    targets = data.targets
    if settings.loss.task == "regression":
        means = rows.group.host_all_reduce(targets.sample_weight @ targets.truth.nan_to_num())
        settings.loss.check_targets(means, settings.bias)
    model = linear_model(data) if head.kernel is None else _kernel_model(data, head, options)
    l2 = _l2(data, model, head.counts_weights)
    folds = fold_count(targets.weighted_count, data.group_count) if settings.chooses_l2 and given is None else 1
    folds, default = began_with.get("folds") or folds, began_with.get("default_l2")
    if default and len(default) == len(l2) and settings.l2 in (None, "auto"):
        l2 = tuple(default)
    shape = shape_of(data, head, options)
    earlier, later = (
        model.tail_variances(data.random(Stream.SPECTRUM)) if settings.grows and shape.shows_spectrum else (0, 0)
    )
    shape = replace(
        shape,
        itemsize=model.dtype.itemsize,
        folds=folds if given is None else 1,
        tail_variances=(earlier / hardest_l2(settings, l2), later / hardest_l2(settings, l2)),
        has_outliers=head.kernel is None and _has_outliers(data),
        rounding_gap=(torch.finfo(rows.dtype).eps * model.row_norm) ** 2 / min(l2),
    )
    return Problem(
        settings=settings,
        data=data,
        model=model,
        shape=shape,
        l2=l2,
        stored_dtype=model.dtype if head.follows_data else head.dtype,
        validation=None if given is None else open_validation(given, data, model, summarised=shape.checkpointed),
    )
