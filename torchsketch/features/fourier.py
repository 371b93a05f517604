"""Random Fourier features (Rahimi and Recht)."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.backend.checks import one_of, positive, whole
from torchsketch.backend.memory import allocate
from torchsketch.backend.products import is_capturing, pieces
from torchsketch.backend.random import Random, Stream
from torchsketch.features.base import FeatureMap, scale_gamma, warn_of_wide_columns
from torchsketch.features.lesson import Lesson
from torchsketch.features.structured import ROUNDS, factor_sizes, hadamard, padded_size, rotate

_TILE = {"cpu": 1 << 18}  # angles transformed at a time, so that they stay in cache


def check_gamma(gamma: float | str) -> float | str:
    return one_of("gamma", gamma, ("scale",)) if isinstance(gamma, str) else positive("gamma", gamma)


class RandomFourierFeatures(FeatureMap):
    """ψ with ⟨ψ(a), ψ(a′)⟩ ≈ exp(−gamma·‖a − a′‖²). Inputs are flattened to (n, in_features).

    Each frequency gives a cosine and a sine, which halves the matrix product and lowers the variance.
    `gamma="scale"` is 1 over the sum of the columns' variances, measured when the map is calibrated.
    `structure="hadamard"` takes time and memory in proportion to the features, not to that times the inputs.
    """

    frequencies: Tensor
    signs: Tensor
    factor: Tensor
    lengths: Tensor
    phases: Tensor
    gamma: Tensor

    structure = "dense"  # for a map that was pickled without one

    def __init__(
        self,
        in_features: int,
        out_features: int,
        gamma: float | str = "scale",
        seed: int = 0,
        *,
        structure: str = "dense",
    ) -> None:
        gamma, seed = check_gamma(gamma), whole("seed", seed, 0)
        sizes = whole("in_features", in_features), whole("out_features", out_features)
        structure = one_of("structure", structure, ("dense", "hadamard"))
        super().__init__(
            gamma != "scale",
            sizes[0],
            in_features=sizes[0],
            out_features=sizes[1],
            gamma=gamma,
            seed=seed,
            structure=structure,
        )
        self.in_features, self.out_features, self.structure = *sizes, structure
        random, pairs = Random(seed, Stream.FOURIER), (self.out_features + 1) // 2
        dtype, size = torch.get_default_dtype(), padded_size(self.in_features)
        if structure == "dense":
            self.register_buffer("frequencies", random.normal(pairs, self.in_features, dtype=dtype))
        else:
            self.register_buffer("signs", (2 * random.integers(2, ROUNDS, -(-pairs // size), size) - 1).to(dtype))
            self.register_buffer("factor", hadamard(factor_sizes(size)[0], dtype, random.device))
            # A Gaussian vector's length, by Wilson and Hilferty's cube, over the gain of the transforms.
            cubes = (1 - 2 / (9 * size) + random.normal(pairs, dtype=dtype) * math.sqrt(2 / (9 * size))) ** 3
            self.register_buffer("lengths", cubes.sqrt() / size)
        self.register_buffer("phases", random.uniform(pairs, dtype=dtype) * (2 * math.pi))
        self.register_buffer("gamma", torch.tensor(math.nan if gamma == "scale" else gamma))
        self.to(self.gamma.device)  # the default device: the draws are the host's

    @property
    def products_a_feature(self) -> float:
        """About how many multiplications one feature costs."""
        return self.in_features / 2 if self.structure == "dense" else 2 * sum(factor_sizes(self.signs.shape[2]))

    def _flat(self, inputs: Tensor) -> Tensor:
        if inputs.ndim < 2 or math.prod(inputs.shape[1:]) != self.in_features:
            raise ValueError(
                f"RandomFourierFeatures takes {self.in_features} values a row, "
                f"but the batch has shape {tuple(inputs.shape)}"
            )
        return inputs.flatten(1).to(self.phases.dtype)

    def _calibrate(self, sample: Tensor, lesson: Lesson | None) -> None:
        if self.settings["gamma"] != "scale":
            return
        rows = self._flat(sample)
        variances = (rows - rows[0]).var(0, correction=0)
        warn_of_wide_columns(variances, "standardise the map's inputs, as standardize=True applies to its outputs")
        self.centre, self.gamma = rows[0] + (rows - rows[0]).mean(0), scale_gamma(variances)

    def _scaled(self, inputs: Tensor) -> Tensor:
        self._require_calibration()
        return (self._flat(inputs) - self.centre).mul_((2 * self.gamma).sqrt())

    def _structured_angles(self, rows: Tensor) -> Tensor:
        return torch.addcmul(self.phases, rotate(rows, self.signs, self.factor)[:, : len(self.phases)], self.lengths)

    def forward(self, inputs: Tensor) -> Tensor:
        if self.structure == "dense":
            angles = F.linear(self._scaled(inputs), self.frequencies, self.phases)
        elif is_capturing() or inputs.requires_grad or inputs.device.type != "cpu":
            angles = self._structured_angles(self._scaled(inputs))
        else:
            return self.write(inputs, allocate((len(inputs), self.out_features), self.phases.dtype, inputs.device))
        waves = torch.cat([angles.cos(), angles[:, : self.out_features // 2].sin()], 1)
        return waves * math.sqrt(2 / self.out_features)

    def write(self, inputs: Tensor, out: Tensor) -> Tensor:
        """Compute `forward` inside `out`, without large temporaries or gradients."""
        rows, pairs, dense = self._scaled(inputs), len(self.phases), self.structure == "dense"
        step = max(len(rows) if dense else _TILE.get(rows.device.type, 1 << 26) // self.signs[0].numel(), 1)
        for some, part in zip(pieces(rows, step), pieces(out, step), strict=True):
            if dense:
                angles = torch.addmm(self.phases, some, self.frequencies.T, out=part[:, :pairs])
            else:
                angles = self._structured_angles(some)
            torch.sin(angles[:, : self.out_features // 2], out=part[:, pairs:])
            torch.cos(angles, out=part[:, :pairs])
            part.mul_(math.sqrt(2 / self.out_features))
        return out
