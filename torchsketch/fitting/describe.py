"""Step 2 of a fit: after the first pass, work out all that depends on the whole of the data."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchsketch.backend.devices import HOST, traits
from torchsketch.backend.matrix import Promoted
from torchsketch.backend.precision import accumulation_dtype
from torchsketch.backend.prices import BUS
from torchsketch.backend.random import Stream
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.default_l2 import default_l2
from torchsketch.fitting.kernel import KernelModel, kernel_model
from torchsketch.fitting.linear import LinearModel, linear_model
from torchsketch.fitting.model import Model
from torchsketch.fitting.problem import Problem, hardest_l2
from torchsketch.fitting.validation import open_validation
from torchsketch.planning.plan import MOST_HELD_ROWS, Shape, fold_count
from torchsketch.planning.precision import rounding_matters
from torchsketch.planning.settings import FitOptions, HeadSpec

_READING, _BACKBONE = 256, 2560  # prices of an entry of A: for its inputs to come again, and from an unknown module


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
