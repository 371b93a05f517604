"""The rows on which feature maps calibrate."""

from itertools import chain

import torch
from torch import Tensor

from torchsketch.backend.group import Group
from torchsketch.backend.memory import HOST
from torchsketch.backend.random import Random, Stream
from torchsketch.features.bundle import Inputs
from torchsketch.features.frozen import send_inputs
from torchsketch.inputs.batches import Batch
from torchsketch.inputs.sources import Source
from torchsketch.inputs.targets import ClassWeight, weightless_labels
from torchsketch.planning.settings import Settings

_ROWS = 2048


def _finite_rows(sample: Inputs) -> Inputs:
    if not isinstance(sample, Tensor) or (finite := torch.isfinite(sample).flatten(1).all(1)).all():
        return sample
    return sample[finite] if finite.any() else sample.nan_to_num(0, 0, 0)  # the first pass will name the row


def _with_weight(batches: list[Batch], class_weight: ClassWeight, group: Group) -> list[Batch]:
    """Leave out the classes of zero weight, unless no other has come yet."""
    if class_weight is None:
        return batches
    labels = [batch.targets.reshape(len(batch.targets), -1) for batch in batches]
    labels = [(part[:, 0] if part.shape[1] == 1 else part.argmax(1)).tolist() for part in labels]
    seen = set().union(*group.gather(set(chain(*labels))))
    weightless = weightless_labels(class_weight, sorted(seen, key=lambda label: (type(label).__name__ == "str", label)))
    if not weightless or seen <= set(weightless):
        return batches
    kept = [torch.tensor([label not in weightless for label in part]).nonzero()[:, 0] for part in labels]
    return [batch.take(places) for batch, places in zip(batches, kept, strict=True) if len(places)]


def _joined(parts: list[Inputs], count: int) -> list[Inputs]:
    """Return up to `count` rows as one dense tensor, from the parts shaped as the first. Bundles stay apart."""
    alike = [part.to_dense() for part in parts if isinstance(part, Tensor) and part.shape[1:] == parts[0].shape[1:]]
    return [torch.cat(alike)[:count]] if alike else parts


def calibration_sample(source: Source, settings: Settings, group: Group) -> tuple[list[Inputs], int]:
    """Return inputs from all ranks that count, and the size of the user's batches."""
    count, class_weight = _ROWS // group.size, settings.class_weight if settings.trims else None
    with group.together():
        batches = source.sample(count, Random(settings.seed, Stream.CALIBRATION, group.rank + 1))
    drawn = map(_finite_rows, _joined([batch.inputs for batch in _with_weight(batches, class_weight, group)], count))
    mine = [part if group.size == 1 else send_inputs(part, HOST) for part in drawn]
    parts = [part for theirs in group.gather(mine) for part in theirs]
    if not parts:
        raise ValueError("the data is empty: it gave no rows that count")
    return parts, max(group.gather(source.batch_rows))
