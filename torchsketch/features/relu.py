"""Random ReLU features, as RanPAC (McDonnell et al.) puts them behind a frozen backbone."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsketch.features.kernel_learning import CalibrationTargets
from torchsketch.features.kernels import warn_of_wide_columns
from torchsketch.features.row_map import FlatMap
from torchsketch.ops.checks import check_int
from torchsketch.ops.products import linear
from torchsketch.ops.random import Random, Stream


class RandomReLUFeatures(FlatMap):
    """relu(G·(a − centre)) for a Gaussian G, scaled so that it keeps a row's distance from the centre on average.

    Args:
        in_features: The values in one input, which is flattened.
        out_features: The width.
        seed: Of G.
    """

    projection: Tensor
    centre_rest: Tensor  # what rounding took off the centre

    def __init__(self, in_features: int, out_features: int, seed: int = 0) -> None:
        width, height = check_int("in_features", in_features), check_int("out_features", out_features)
        super().__init__(False, width, in_features=width, out_features=height, seed=check_int("seed", seed, 0))
        self.in_features, self.out_features = width, height
        gaussian = Random(seed, Stream.RELU).normal(height, width, dtype=self.centre.dtype)
        self.register_buffer("projection", gaussian.mul_(math.sqrt(2 / height)).to(self.centre.device))
        self.register_buffer("centre_rest", torch.zeros(width))

    def cost(self, shape: Sequence[int]) -> float:
        return self.in_features * self.out_features

    def _calibrate(self, sample: Tensor, sample_targets: CalibrationTargets | None) -> None:
        rows, dtype = self._flat(sample), self.centre.dtype
        variances, moved = torch.var_mean(rows - rows[0], 0, correction=0)
        warn_of_wide_columns(variances.to(dtype), "standardise the map's inputs")
        self.centre = (rows[0] + moved).to(dtype)
        self.centre_rest = (rows[0] - self.centre + moved).to(dtype)

    def forward(self, inputs: Tensor) -> Tensor:
        self._require_calibration()
        centred = (self._flat(inputs) - self.centre - self.centre_rest).to(self.centre.dtype)
        return linear(centred, self.projection, relu=True)
