"""Random Fourier features (Rahimi and Recht)."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.backend.checks import one_of, positive, whole
from torchsketch.backend.random import Random, Stream
from torchsketch.features.base import FeatureMap, pooled_gamma, scale_gamma, warn_of_wide_columns


def check_gamma(gamma: float | str) -> float | str:
    return one_of("gamma", gamma, ("scale",)) if isinstance(gamma, str) else positive("gamma", gamma)


class RandomFourierFeatures(FeatureMap):
    """ψ with ⟨ψ(a), ψ(a′)⟩ ≈ exp(−gamma·‖a − a′‖²). Inputs are flattened to (n, in_features).

    Each frequency gives a cosine and a sine, which halves the matrix product and lowers the variance.
    `gamma="scale"` is 1 over the sum of the columns' variances, measured when the map is calibrated.
    """

    frequencies: Tensor
    phases: Tensor
    gamma: Tensor

    def __init__(self, in_features: int, out_features: int, gamma: float | str = "scale", seed: int = 0) -> None:
        gamma, seed = check_gamma(gamma), whole("seed", seed, 0)
        sizes = whole("in_features", in_features), whole("out_features", out_features)
        super().__init__(
            gamma != "scale", sizes[0], in_features=sizes[0], out_features=sizes[1], gamma=gamma, seed=seed
        )
        self.in_features, self.out_features = sizes
        random, pairs = Random(seed, Stream.FOURIER), (self.out_features + 1) // 2
        dtype = torch.get_default_dtype()
        self.register_buffer("frequencies", random.normal(pairs, self.in_features, dtype=dtype))
        self.register_buffer("phases", random.uniform(pairs, dtype=dtype) * (2 * math.pi))
        self.register_buffer("gamma", torch.tensor(math.nan if gamma == "scale" else gamma))
        self.to(self.gamma.device)  # the default device: the draws are the host's

    def _flat(self, inputs: Tensor) -> Tensor:
        if inputs.ndim < 2 or math.prod(inputs.shape[1:]) != self.in_features:
            raise ValueError(
                f"RandomFourierFeatures takes {self.in_features} values a row, "
                f"but the batch has shape {tuple(inputs.shape)}"
            )
        return inputs.flatten(1).to(self.frequencies.dtype)

    def _calibrate(self, sample: Tensor, centred: bool) -> None:
        if self.settings["gamma"] != "scale":
            return
        rows = self._flat(sample)
        if not centred:
            self.gamma = pooled_gamma(rows)
            return
        variances = (rows - rows[0]).var(0, correction=0)
        warn_of_wide_columns(variances, "standardise the map's inputs, as standardize=True applies to its outputs")
        self.centre, self.gamma = rows[0] + (rows - rows[0]).mean(0), scale_gamma(variances)

    def _scaled(self, inputs: Tensor) -> Tensor:
        self._require_calibration()
        return (self._flat(inputs) - self.centre).mul_((2 * self.gamma).sqrt())

    def forward(self, inputs: Tensor) -> Tensor:
        angles = F.linear(self._scaled(inputs), self.frequencies, self.phases)
        waves = torch.cat([angles.cos(), angles[:, : self.out_features // 2].sin()], 1)
        return waves * math.sqrt(2 / self.out_features)

    def write(self, inputs: Tensor, out: Tensor) -> Tensor:
        """Compute `forward` inside `out`, without temporaries or gradients."""
        pairs = len(self.frequencies)
        angles = torch.addmm(self.phases, self._scaled(inputs), self.frequencies.T, out=out[:, :pairs])
        torch.sin(angles[:, : self.out_features // 2], out=out[:, pairs:])
        angles.cos_()
        return out.mul_(math.sqrt(2 / self.out_features))
