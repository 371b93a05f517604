"""Step 1 of a fit: open the data, and check all that can be checked without a pass."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsketch.data.batches import BatchFormat, Positions
from torchsketch.data.loaders import open_source
from torchsketch.data.matching import group_keys
from torchsketch.data.names import check_same_rows
from torchsketch.data.recorded import read_targets
from torchsketch.data.sources import Source
from torchsketch.data.targets import LabelEncoding
from torchsketch.features.base import BYTES_AN_ENTRY
from torchsketch.features.frozen import Frozen, changing_hooks
from torchsketch.fit.calibration import calibrated, calibration_sample
from torchsketch.fit.data import RowReader, TrainingData, limits_of
from torchsketch.fit.settings import FitOptions, HeadSpec, Settings
from torchsketch.fit.watch import InputWatch
from torchsketch.ops.group import Group
from torchsketch.ops.memory import Budget
from torchsketch.ops.monitor import Monitor
from torchsketch.ops.precision import working_dtype


def _check_ranks_agree(features: nn.Module | None, settings: Settings, group: Group) -> None:
    """Refuse ranks that were given different problems, such as a backbone initialised apart on each."""
    state = {} if features is None else features.state_dict()
    tensors = (value.cpu().double() for value in state.values() if isinstance(value, Tensor) and not value.is_meta)
    mine: dict[str, Any] = {
        name: repr(value) for name, value in vars(settings).items() if name not in ("seed", "sketch")
    }
    mine["metric"] = settings.metric_name
    ranks = group.gather((mine, torch.tensor([float(tensor.norm()) for tensor in tensors], device="cpu")))
    for rank, (theirs, norms) in enumerate(ranks):
        unlike = [name for name, value in theirs.items() if value != ranks[0][0][name]]
        if norms.shape != ranks[0][1].shape or not torch.allclose(norms, ranks[0][1], rtol=1e-6, equal_nan=True):
            unlike.append("the feature map's weights")
        if unlike:
            raise ValueError(f"ranks 0 and {rank} differ in {', '.join(unlike)}; build the same head on every rank")


class OpenInputs(NamedTuple):
    source: Source
    features: Frozen | None
    groups: Tensor | None  # a key for each input
    budget: Budget
    watch: InputWatch


@contextmanager
def open_inputs(
    head: HeadSpec,
    settings: Settings,
    options: FitOptions,
    group: Group,
    monitor: Monitor,
    known: LabelEncoding | None = None,
) -> Iterator[OpenInputs]:
    """Open the source, with any `known` columns, and calibrate the map. If the body fails, that is undone."""
    dtype, axis = working_dtype(head.dtype, head.device), settings.feature_axis
    if head.features is None and settings.pooling not in ("auto", "output"):
        raise ValueError("pooling applies to what features returns; pass features=, or pool the inputs yourself")
    frozen = None
    if head.features is not None:
        frozen = Frozen(head.features, dtype, head.device, axis is not None, settings.pooling, warns=True)
    positions = None if axis is None else Positions(frozen, axis)
    features = frozen if positions is None else None  # by position, the source runs them itself
    with group.together():
        check_same_rows(options.data, options.groups, "groups")
        groups = None if options.groups is None else group_keys(options.groups)
    if len(set(group.gather(groups is None))) > 1:
        raise ValueError("some ranks were given groups and others not; a rank without rows passes an empty list")
    form = BatchFormat(
        allows_missing=settings.allows_missing,
        group_count=None if groups is None else len(groups),
        unpack=options.unpack,
        labelled=head.labelled,
        ignore_index=settings.ignore_index,
        has_module=head.features is not None,
        first_map=None if frozen is None else frozen.first_map,
        positions=positions,
        seed=settings.seed,
        input_names=known.input_names if known else None,
        target_names=known.target_names if known else None,
    )
    neighbours = group.gather(platform.node()).count(platform.node())
    with group.together():
        budget = Budget(head.device, options.memory, options.folder, neighbours)
        source = open_source(options.data, options.y, options.sample_weight, form, group)
    source.always_shuffles_samples = head.legacy_shuffle
    room = None if head.legacy_sample else limits_of(budget, group).device / BYTES_AN_ENTRY
    draw, watch = (
        partial(calibration_sample, source, groups, settings, group, monitor, room),
        InputWatch(features, goes_on=known is not None),
    )
    with calibrated(features, draw, group, head.calibrate, room):
        if group.size > 1:
            _check_ranks_agree(head.features, settings, group)
        yield OpenInputs(source, features, groups, budget, watch)


@contextmanager
def open_data(
    head: HeadSpec, settings: Settings, options: FitOptions, group: Group, monitor: Monitor
) -> Iterator[TrainingData]:
    """Open the inputs, and read the first block."""
    dtype, linear = working_dtype(head.dtype, head.device), head.kernel is None
    with open_inputs(head, settings, options, group, monitor) as (source, features, groups, budget, watch):
        reader = RowReader(
            features=features,
            budget=budget,
            group=group,
            monitor=monitor,
            keep=options.cache is not False or not linear,
            cache_dtype=options.cache_dtype,
            centres=settings.bias and linear,
            may_use_disk=linear,
        )
        with changing_hooks(head.features) as hooks:
            rows, storage = reader.open(source, dtype, head.follows_data)
        if head.in_features not in (None, rows.n_columns):
            giver = "the data has" if head.features is None else "the feature map gives"
            raise ValueError(f"in_features={head.in_features}, but {giver} {rows.n_columns} features")
        data = TrainingData(
            source=source,
            rows=rows,
            storage=storage,
            reader=reader,
            settings=settings,
            outputs=head.out_features,
            labels=list(head.labels),
            groups=groups,
            hooks=hooks,
            watch=watch,
            drops_empty_classes=head.drops_empty_classes,
            labelled_early=head.labelled and all(group.gather(source.recorded)),
        )
        rows.observers.append(lambda rows, raw, block: watch.add(raw))
        if not linear or settings.standardize or settings.l2 in (None, "auto"):
            data.measure_in_first_pass()
        if (settings.chooses_l2 or settings.calibrate_proba) and options.validation is None and groups is None:
            data.hash_in_first_pass()
        if data.labelled_early:
            _ = data.targets
        else:
            with group.together():
                read_targets(source, settings.loss.task)
        yield data
