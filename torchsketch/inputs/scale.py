"""The typical size of inputs, by which a head notices that they come on another scale than they did in its fit."""

import math
import statistics
import warnings

import torch
from torch import Tensor

from torchsketch.backbones.bundle import Inputs
from torchsketch.features.base import FeatureMap
from torchsketch.features.pooling import PooledMap

_ROWS_A_BLOCK, _MOST_ROWS = 16, 4096
_ENOUGH_ROWS = 8  # fewer may well be unusually small, as a blank image is
_FAR = 5, 7  # powers of two, for enough rows and for fewer: bytes and floats in [0, 1] lie 8 apart


class InputScale:
    """Looks at a few rows of each block on the host, and keeps the largest entry of each."""

    def __init__(self, first_map: FeatureMap | None) -> None:
        self._first_map = first_map
        self._sizes: list[float] = []

    def add(self, raw: Inputs) -> None:
        if isinstance(raw, Tensor) and raw.is_cpu and raw.layout == torch.strided and len(self._sizes) < _MOST_ROWS:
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
