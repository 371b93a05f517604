"""The rows on which feature maps calibrate, with their targets for a map that learns."""

import math
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchsketch.backbones.frozen import send_inputs
from torchsketch.backend.devices import HOST
from torchsketch.backend.group import Group
from torchsketch.backend.monitor import Monitor
from torchsketch.backend.random import Random, Stream
from torchsketch.features.base import CALIBRATION_ROWS, Needs
from torchsketch.features.padding import gaps, padded_to
from torchsketch.fitting.calibration import CalibrationSample
from torchsketch.inputs.batches import Batch
from torchsketch.inputs.recorded import joined_targets
from torchsketch.inputs.sources import BatchSource, Source
from torchsketch.inputs.targets import ClassWeight, weightless_labels
from torchsketch.kernels.targets import CalibrationTargets, calibration_targets
from torchsketch.planning.settings import Settings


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
