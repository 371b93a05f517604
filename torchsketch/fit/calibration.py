"""Calibrating the built-in maps inside any module, each on what reaches it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsketch.data.batches import Batch
from torchsketch.data.recorded import joined_targets
from torchsketch.data.sources import BatchSource, Source
from torchsketch.data.targets import ClassWeight, weightless_labels
from torchsketch.features.base import CALIBRATION_ROWS, Calibration, FeatureMap, Needs, buffer_places
from torchsketch.features.bundle import Inputs
from torchsketch.features.frozen import Frozen, send_inputs
from torchsketch.features.kernel_learning import CalibrationTargets, calibration_targets
from torchsketch.features.padding import gaps, padded_to
from torchsketch.fit.settings import Settings
from torchsketch.ops.devices import HOST
from torchsketch.ops.group import Group
from torchsketch.ops.monitor import Monitor
from torchsketch.ops.random import Random, Stream


class CalibrationSample(NamedTuple):
    inputs: list[Inputs]
    sample_targets: CalibrationTargets | None
    batch_rows: int  # in the user's batches


class _Reached(Exception):
    """Stops a forward pass at a map that is not calibrated yet, carrying the map and its input."""


def _stop(part: nn.Module, inputs: tuple[Tensor, ...]) -> None:
    raise _Reached(part, inputs[0])


def _calibrate_next(frozen: Frozen, waiting: list[FeatureMap], drawn: CalibrationSample, rule: Calibration) -> Any:
    """Calibrate the first of the `waiting` maps that the sample reaches, and return it, or None."""
    sample, sample_targets, batch_rows = drawn
    if frozen.module in waiting and len(sample) == 1 and isinstance(sample[0], Tensor):  # it is checked where it is
        return frozen.module._calibrate_by(rule, sample[0], sample_targets)  # type: ignore[operator]
    hooks = [part.register_forward_pre_hook(_stop) for part in waiting]
    reached = []
    try:
        for chunk in [chunk for part in sample for chunk in frozen.chunks(part, batch_rows)]:
            try:
                frozen.block(chunk, batch_rows)
            except _Reached as stop:
                reached.append((stop.args[0], stop.args[1][: len(chunk)]))
    finally:
        for hook in hooks:
            hook.remove()
    if reached:
        reached[0][0]._calibrate_by(rule, torch.cat([inputs for _, inputs in reached]), sample_targets)
    return reached[0][0] if reached else None


def _share(part: FeatureMap, group: Group) -> None:
    """Give every rank the buffers of rank 0. All calibrated on the same sample, so the shapes agree."""
    for owner, name, _ in buffer_places(part):
        setattr(owner, name, group.broadcast(getattr(owner, name)))
    part._read_buffers()


@contextmanager
def calibrated(
    frozen: Frozen | None,
    draw: Callable[[Needs], CalibrationSample],
    group: Group,
    rule: Calibration,
    room: float | None,
) -> Iterator[None]:
    """Calibrate the maps that wait for data, in the order they run; undo it if the body fails.

    Until the body ends, every map keeps each of its temporaries within `room` entries.
    """
    maps = frozen.maps if frozen else []
    waiting = [part for part in maps if not part.calibrated]
    before = [(owner, name, getattr(owner, name)) for part in waiting for owner, name, _ in buffer_places(part)]
    try:
        for part in maps:
            part.room = room or math.inf
        if frozen is not None and waiting:
            sample = draw(Needs._make(map(max, zip(*(part.needs for part in waiting), strict=True))))
            left = list(waiting)
            while left and (done := _calibrate_next(frozen, left, sample, rule)) is not None:
                left.remove(done)
            for part in waiting if group.size > 1 else ():
                _share(part, group)
        yield
    except BaseException:
        for owner, name, buffer in before:
            setattr(owner, name, buffer)
        for part in waiting:
            part._read_buffers()
        raise
    finally:
        for part in maps:
            vars(part).pop("room", None)


# The rows on which feature maps calibrate, with their targets for a map that learns.


def _labels(batch: Batch) -> list[Any]:
    table = batch.targets.reshape(len(batch.targets), -1)
    return (table[:, 0] if table.shape[1] == 1 else table.argmax(1)).tolist()  # type: ignore[no-any-return]


def _finite_rows(batch: Batch, allows_nan: bool) -> Batch:
    """Drop the rows that hold infinity, or NaN where it is no padding. The first pass will name them in an error."""
    if not isinstance(batch.inputs, Tensor):
        return batch
    batch = batch._replace(inputs=batch.inputs.to_dense())
    series = batch.inputs.reshape(len(batch.inputs), -1, batch.inputs.shape[-1])
    finite = ~(series.isinf() | gaps(series) if allows_nan else ~series.isfinite()).flatten(1).any(1).cpu()
    if finite.all() or not finite.any():
        return batch if finite.all() else batch._replace(inputs=batch.inputs.nan_to_num(0, 0, 0))
    return batch.take(finite.nonzero()[:, 0])


def _with_weight(batches: list[Batch], class_weight: ClassWeight, group: Group) -> list[Batch]:
    """Leave out the classes of zero weight, unless no other has come yet."""
    if class_weight is None:
        return batches
    labels = list(map(_labels, batches))
    seen = set().union(*group.gather(set(chain(*labels))))
    weightless = weightless_labels(class_weight, sorted(seen, key=lambda label: (type(label).__name__ == "str", label)))
    if not weightless or seen <= set(weightless):
        return batches
    kept = [torch.tensor([label not in weightless for label in part]).nonzero()[:, 0] for part in labels]
    return [batch.take(places) for batch, places in zip(batches, kept, strict=True) if len(places)]


def _up_to(batches: list[Batch], count: int) -> list[Batch]:
    """Return up to `count` rows of the batches shaped as the first."""
    kept = []
    for batch in batches:
        if count > 0 and batch.inputs.shape[1:] == batches[0].inputs.shape[1:]:
            kept.append(batch if batch.inputs.shape[0] <= count else batch.take(torch.arange(count)))
            count -= batch.inputs.shape[0]
    return kept


def _as_long_as_the_longest(batches: list[Batch]) -> list[Batch]:
    """Give series that were padded batch by batch one length."""
    longest = max((batch.inputs.shape[-1] for batch in batches), default=0)
    return [batch._replace(inputs=padded_to(batch.inputs, longest)) for batch in batches]


def _on_host(batch: Batch) -> Batch:
    targets = batch.targets.cpu() if isinstance(batch.targets, Tensor) else batch.targets
    return Batch(send_inputs(batch.inputs, HOST), targets, batch.sample_weight, batch.places)


def _calibration_targets(
    batches: list[Batch], groups: list[Tensor], settings: Settings, monitor: Monitor
) -> CalibrationTargets | None:
    if batches[0].targets is None:
        return None
    values = joined_targets([batch.targets for batch in batches])
    classes = settings.loss.task != "regression"
    if values.dtype.kind == "U" and not classes:
        raise TypeError("text labels need a classification loss, such as 'cross_entropy'")
    given = [batch.sample_weight for batch in batches if batch.sample_weight is not None]
    sample_weight = torch.cat(given).nan_to_num(1, 1, 1).abs() if given else None  # the first pass will name a bad one
    sample_targets = calibration_targets(values, len(values), classes, sample_weight)
    return replace(sample_targets, groups=torch.cat(groups) if groups else None, progress=monitor.start_learning)


def calibration_sample(
    source: Source,
    groups: Tensor | None,
    settings: Settings,
    group: Group,
    monitor: Monitor,
    room: float | None,
    needs: Needs,
) -> CalibrationSample:
    """Return the rows that the maps need, from all ranks. `groups` has a key for each of this rank's inputs.

    The sample may have twice the `room` of a temporary. With None it is drawn as for checkpoints before version 7.
    """
    count, thorough = needs.rows // group.size, needs.targets or needs.rows > CALIBRATION_ROWS
    if room is not None:  # the first series of a stream may all be short
        thorough |= needs.padding and isinstance(source, BatchSource)
        source.sample_entries = math.inf if needs.all_rows else 2 * room / group.size
    with group.together():
        batches = source.sample(count, Random(settings.seed, Stream.CALIBRATION, group.rank + 1), thorough)
    batches = _as_long_as_the_longest(batches) if needs.padding else batches
    batches = _up_to(_with_weight(batches, settings.class_weight if settings.robust_defaults else None, group), count)
    batches = [_finite_rows(batch, needs.padding) for batch in batches]
    mine = [batch if group.size == 1 else _on_host(batch) for batch in batches]
    keys = [] if groups is None else [groups[batch.places.clamp_max(len(groups) - 1)] for batch in mine]
    batches = [batch for theirs in group.gather(mine) for batch in theirs]
    if not batches:
        raise ValueError("the data is empty: it gave no rows that count")
    inputs = [batch.inputs for batch in (_as_long_as_the_longest(batches) if needs.padding else batches)]
    alike = all(isinstance(part, Tensor) and part.shape[1:] == inputs[0].shape[1:] for part in inputs)
    batch_rows, sample_targets = max(group.gather(source.batch_rows)), None
    if needs.targets:
        sample_targets = _calibration_targets(batches, [*chain(*group.gather(keys))], settings, monitor)
    return CalibrationSample([torch.cat(inputs)] if alike else inputs, sample_targets, batch_rows)
