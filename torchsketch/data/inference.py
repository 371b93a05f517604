"""One pass that applies a fitted head to the user's data, and notices inputs that are unlike those of its fit."""

import math
import statistics
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchsketch.data.feature_blocks import features_of
from torchsketch.data.sources import Source
from torchsketch.data.targets import LabelEncoding
from torchsketch.features.base import FeatureMap
from torchsketch.features.bundle import Inputs
from torchsketch.features.frozen import Frozen
from torchsketch.features.pooling import PooledMap
from torchsketch.ops.devices import HOST, sizes
from torchsketch.ops.transfers import prefetched

_ROWS_A_BLOCK, _MOST_ROWS = 16, 4096
_ENOUGH_ROWS = 8  # fewer may well be unusually small, as a blank image is
_FAR = 5, 7  # powers of two, for enough rows and for fewer: bytes and floats in [0, 1] lie 8 apart


class InputScale:
    """Looks at a few rows of each block on the host, and keeps the largest entry of each."""

    def __init__(self, first_map: FeatureMap | None) -> None:
        self._first_map = first_map
        self._sizes: list[float] = []

    def add(self, raw: Inputs) -> None:
        if (
            isinstance(raw, Tensor)
            and raw.device == HOST
            and raw.layout == torch.strided
            and len(self._sizes) < _MOST_ROWS
        ):
            rows = raw[:: -(-len(raw) // _ROWS_A_BLOCK)]
            rows = self._first_map.usual_part(rows) if isinstance(self._first_map, PooledMap) else rows
            rows = rows.flatten(1).float().nan_to_num()
            self._sizes += [size for size in rows.abs().amax(1).tolist() if size]

    @property
    def power(self) -> int | None:
        return min(max(round(math.log2(statistics.median(self._sizes))), -28), 28) if self._sizes else None

    def warn_if_unlike(self, fitted: int | None) -> None:
        if fitted is None or self.power is None:
            return
        apart = self.power - fitted
        if abs(apart) >= _FAR[0] if len(self._sizes) >= _ENOUGH_ROWS else apart >= _FAR[1]:
            warnings.warn(
                f"the inputs are about {2 ** abs(apart):,} times {'larger' if apart > 0 else 'smaller'} than those of "
                "the fit, as with uint8 pixels against floats in [0, 1]; a head never rescales its inputs",
                stacklevel=2,
            )


def warn_of_another_size(raw: Inputs, features: Frozen | None, encoding: LabelEncoding | None) -> None:
    """The image maps take any size, but their filters see things at one scale."""
    first = features.first_map if features else None
    if not isinstance(first, PooledMap) or first.series_channels or encoding is None or encoding.sizes_vary:
        return
    fitted, given = (encoding.row_shape or [])[-2:], list(raw.shape[1:])[-2:]
    if len(fitted) == len(given) == 2 and fitted != given:
        warnings.warn(
            "the images are {} × {} pixels, but all those of the fit were {} × {}; resize them to that size, unless "
            "things in them are as many pixels across as they were".format(*given, *fitted),
            stacklevel=2,
        )


def apply_to_source(
    source: Source,
    features: Frozen | None,
    head: Callable[[Tensor], Tensor],
    like: Tensor,
    encoding: LabelEncoding,
    reduce: Callable[[Tensor], Tensor],
) -> Tensor:
    """Return `reduce` of every row's logits, block by block. `like` has the logits' device and type."""
    size, start, scale, usual = 64, 0, InputScale(features.first_map if features else None), sizes(like.device)
    parts = [reduce(like.new_empty(0, encoding.outputs))]
    finite = [like.new_empty(0, dtype=torch.bool)]
    blocks = source.blocks(lambda: size)  # the first block tells how large the others can be
    for raw in prefetched(blocks, like.device):
        block, start = features_of(raw, start, features, source, like.device), start + raw.shape[0]
        logits = head(block)
        scale.add(raw)
        warn_of_another_size(raw, features, encoding)
        parts.append(reduce(logits))
        finite.append(torch.isfinite(logits).all(1))
        size = min(max(usual.block // max(block.shape[1], raw.numel() // raw.shape[0]), 64), usual.feature_rows)
    if not (sound := torch.cat(finite)).all():
        raise ValueError(
            f"{source.locate(int(sound.int().argmin()))} gives NaN or infinity; check the inputs, and any masked cells"
        )
    scale.warn_if_unlike(encoding.input_scale)
    return torch.cat(parts)
