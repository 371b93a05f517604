"""What the first pass notes of the inputs, and the warnings for inputs that do not suit the feature map."""

from collections import Counter
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchsketch.data.arrays import is_sparse
from torchsketch.data.inference import InputScale
from torchsketch.data.matching import row_hashes
from torchsketch.data.rows import Rows
from torchsketch.data.targets import LabelEncoding, Targets
from torchsketch.features.base import ORIGIN_ROWS, FeatureMap
from torchsketch.features.bundle import Inputs
from torchsketch.features.convolution import RandomConvFeatures
from torchsketch.features.frozen import Frozen
from torchsketch.features.series import TimeSeriesFeatures
from torchsketch.ops.group import Group
from torchsketch.ops.transfers import fetch, send

_SAME_DATA = 0.25  # the share of a calibrating fit's noted rows that a later fit must have too
_LONGER = 8  # times the span of the widest filter
# The targets depend on brightness alone if they explain this share of its variance, and not that of the features'.
_OF_BRIGHTNESS, _OF_FEATURES = 0.5, 0.03
_FEWEST_ROWS, _MOST_ROWS = 12, 1024  # from which that is judged


def _explained(values: Tensor, truth: Tensor) -> float:
    """Return the share of the variance of `values` (n, d) that the labels, or one output, explain beyond chance."""
    if len(values) < _FEWEST_ROWS:
        return 0.0
    columns = one_hot(truth.unique(return_inverse=True)[1]).double() if truth.ndim == 1 else truth.double()
    columns = columns if truth.ndim == 1 else (columns - columns.nanmean(0)).nan_to_num()
    centred = fetch(values)[0].double()
    centred = centred - centred.mean(0)
    parts = ((columns.T @ centred).square().sum(1) / columns.square().sum(0) / centred.square().sum()).nan_to_num()
    chance = (columns.shape[1] - 1 if truth.ndim == 1 else 1) / (len(values) - 1)
    return float(parts.sum() if truth.ndim == 1 else parts.max()) - chance


class InputWatch:
    """Make it before the maps are calibrated, and `add` each block of inputs. A fit that `goes_on` expects new rows."""

    def __init__(self, frozen: Frozen | None, goes_on: bool) -> None:
        maps, self.first_map = (frozen.maps, frozen.first_map) if frozen else ([], None)
        self._fresh = [part for part in maps if not part.calibrated]
        self._inherited = [part for part in maps if not goes_on and part.calibrated and part.origin.any()]
        self.scale = InputScale(self.first_map)
        self.shapes: Counter[tuple[int, ...]] = Counter()
        self._hashes: list[Tensor] = []
        self._means: list[Tensor] = []

    def add(self, raw: Inputs) -> None:
        self.scale.add(raw)
        self.shapes[tuple(raw.shape[1:])] += raw.shape[0]
        is_dense = isinstance(raw, Tensor) and not is_sparse(raw)
        if self._inherited or (self._fresh and not self._hashes):
            some = raw if self._inherited or is_sparse(raw) else raw[:ORIGIN_ROWS]
            self._hashes.append(row_hashes(some.float().nan_to_num() if is_dense else some))  # type: ignore[union-attr]
        if isinstance(self.first_map, RandomConvFeatures) and isinstance(raw, Tensor) and is_dense:
            self._means.append(raw.flatten(1).mean(1, dtype=torch.float32))

    def _keys(self, part: FeatureMap, targets: Targets) -> Tensor:
        """Return the hashes of the noted rows, with their targets for a map that learns from those."""
        hashes = torch.cat([torch.zeros(0, dtype=torch.long, device="cpu"), *self._hashes])
        if not getattr(part, "learns", False) or not len(hashes):
            return hashes
        return hashes + row_hashes(targets.truth[: len(hashes)].reshape(len(hashes), -1).float().nan_to_num())

    def mark_maps(self, targets: Targets, group: Group) -> None:
        """Note in the maps that this fit has calibrated which rows it had."""
        for part in self._fresh:
            keys = torch.cat(group.gather(self._keys(part, targets)[:ORIGIN_ROWS]))
            part.origin = send(keys.repeat(ORIGIN_ROWS)[:ORIGIN_ROWS].clone(), part.origin.device)

    def _brightness_alone_tells(self, targets: Targets, rows: Rows) -> bool:
        """The features are read, in a pass, only if the brightness tells."""
        some = torch.arange(0, rows.n_rows, rows.n_rows // _MOST_ROWS + 1, device="cpu")
        means = fetch(torch.cat(self._means))[0][some, None] if self._means else torch.zeros(0, 1, device="cpu")
        if not any(rows.group.gather(_explained(means, targets.truth[some]) > _OF_BRIGHTNESS)):
            return False
        return all(rows.group.gather(_explained(rows.take(some), targets.truth[some]) < _OF_FEATURES))

    def described(self, encoding: LabelEncoding, group: Group, earlier: LabelEncoding | None = None) -> LabelEncoding:
        """Return the encoding with the scale and the sizes of the inputs, and of any `earlier` ones."""
        shapes = set().union(*group.gather(set(self.shapes)), [tuple(earlier.row_shape or ())] if earlier else [])
        sizes_vary = len({shape[-2:] for shape in shapes}) > 1 or bool(earlier and earlier.sizes_vary)
        return replace(
            encoding, input_scale=next(iter(group.gather_given(self.scale.power)), None), sizes_vary=sizes_vary
        )

    def advice(self, targets: Targets, rows: Rows) -> list[str]:
        advice, group, is_one_shot = [], rows.group, rows.computed.source.one_shot
        for part in self._inherited:
            found = group.host_all_reduce(torch.isin(part.origin.cpu(), self._keys(part, targets)).long())
            if (found > 0).double().mean() < _SAME_DATA:
                advice.append(
                    f"an earlier fit calibrated the {type(part).__name__} on other data, and it stays as it was; to "
                    "suit it to these, call its calibrate(x, y) before the fit, or build a new map"
                )
        first = self.first_map
        if isinstance(first, TimeSeriesFeatures) and first in self._fresh and len(self.shapes) > 1:
            longer = sum(count for shape, count in self.shapes.items() if shape[-1] > _LONGER * first.longest_span)
            if is_one_shot and 2 * longer > self.shapes.total():
                advice.append(
                    "most series are far longer than the first ones, which chose the dilations; shuffle the stream, or "
                    "call the map's calibrate on typical series first"
                )
        if isinstance(first, RandomConvFeatures) and self._brightness_alone_tells(targets, rows):
            advice.append(
                "the targets depend on the images' mean level of brightness, which RandomConvFeatures cannot see; use "
                "ConvKernelFeatures, which can"
            )
        return advice
