"""Random Fourier features (Rahimi and Recht)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsketch.features.kernel_learning import CalibrationTargets
from torchsketch.features.kernels import MATERN, RADIAL, Gamma
from torchsketch.features.row_map import RowMap
from torchsketch.ops.checks import one_of
from torchsketch.ops.devices import queues_work, sizes
from torchsketch.ops.memory import allocate
from torchsketch.ops.outliers import typical_row
from torchsketch.ops.products import is_capturing, linear, pieces, write_linear
from torchsketch.ops.random import Random, Stream

ROUNDS = 3
_FACTOR_BITS = 5  # larger factors cost more arithmetic than they save in passes over the values
_SMALLEST = 256  # transform; a shorter one is too far from a random rotation

_FAR = 256  # length scales from the origin, beyond which float32 blurs an angle


# Structured frequencies (Yu et al., Orthogonal Random Features): rounds of signs and a Hadamard transform.


def padded_size(inputs: int) -> int:
    return max(1 << (inputs - 1).bit_length(), _SMALLEST)


def factor_sizes(size: int) -> list[int]:
    """Return the sides of the Hadamard matrices whose Kronecker product has this `size`, largest first."""
    bits = size.bit_length() - 1
    count = -(-bits // _FACTOR_BITS)
    return [1 << (bits + count - 1 - place) // count for place in range(count)]


def hadamard(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the Hadamard matrix, with entries ±1, of a size that is a power of two."""
    matrix = torch.ones(1, 1, dtype=dtype, device=device)
    while len(matrix) < size:
        matrix = torch.cat([torch.cat([matrix, matrix], 1), torch.cat([matrix, -matrix], 1)])
    return matrix


def walsh_hadamard(values: Tensor, size: int, inner: int, factor: Tensor) -> Tensor:
    """Return H @ values in O(size·log size) a vector, for `values` laid out as (…, size, inner). H has entries ±1.

    H is a Kronecker product of small Hadamard matrices, and each stage applies one as a matrix product. `factor` is the
    largest of those, and holds the others as its corners.
    """
    for side in factor_sizes(size):
        corner, values = factor[:side, :side].contiguous(), values.reshape(-1, side, inner)
        values = values[..., 0] @ corner if inner == 1 else torch.bmm(corner.expand(values.shape[0], -1, -1), values)
        inner *= side
    return values


def rotate(rows: Tensor, signs: Tensor, factor: Tensor) -> Tensor:
    """Return HDHDHD of each row (n, p), for each block of `signs` (rounds, blocks, size): (n, blocks·size).

    The result is size^(3/2) times a rotation.
    """
    values = torch.nn.functional.pad(rows, (0, signs.shape[2] - rows.shape[1]))[:, None] * signs[0]
    for number in range(ROUNDS):
        values = values.view(-1, *signs.shape[1:]).mul_(signs[number]) if number else values
        values = walsh_hadamard(values, int(signs.shape[2]), 1, factor)
    return values.view(-1, signs.shape[1] * signs.shape[2])


class RandomFourierFeatures(RowMap):
    """ψ with ⟨ψ(a), ψ(a′)⟩ ≈ kernel(a, a′), a function of r² = Σⱼ γⱼ(aⱼ − a′ⱼ)².

    Each frequency gives a cosine and a sine, which halves the matrix product and lowers the variance.

    Args:
        in_features: The values in one input, which is flattened.
        out_features: The width.
        gamma: A number; one for each column; "scale", which is 1 over the sum of the columns' variances; or
            "learned", which finds one for each column from a sample of rows and their targets. After calibration the
            values are in the buffer `gamma`.
        seed: Of the frequencies and of the learning.
        structure: "dense", or "hadamard" for structured orthogonal frequencies, which are faster for hundreds of
            inputs or more, and take almost no memory.
        kernel: "gaussian", exp(−r²); or "matern12", "matern32" or "matern52", at the distance √2·r.
    """

    frequencies: Tensor
    signs: Tensor
    factor: Tensor
    lengths: Tensor
    phases: Tensor

    structure = "dense"  # for a map that was pickled without one

    def __init__(
        self,
        in_features: int,
        out_features: int,
        gamma: Gamma = "scale",
        seed: int = 0,
        *,
        structure: str = "dense",
        kernel: str = "gaussian",
    ) -> None:
        structure = one_of("structure", structure, ("dense", "hadamard"))
        kernel = one_of("kernel", kernel, RADIAL)
        super().__init__(in_features, out_features, kernel, gamma, seed, needs_rows=False, structure=structure)
        self.structure = structure
        random = Random(seed, Stream.FOURIER)
        pairs = (self.out_features + 1) // 2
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
        if kernel in MATERN:  # its frequencies follow Student's t, with 2ν degrees of freedom
            stretch = random.normal(pairs, MATERN[kernel], dtype=dtype).square().mean(1).clamp_min(1e-8).rsqrt()
            (self.frequencies.T if structure == "dense" else self.lengths).mul_(stretch)
        self.to(self.gamma.device)  # the default device: the draws are the host's

    def cost(self, shape: Sequence[int]) -> float:
        dense = self.structure == "dense"
        return self.out_features * (self.in_features / 2 if dense else 2 * sum(factor_sizes(self.signs.shape[2])))

    def _calibrate(self, sample: Tensor, sample_targets: CalibrationTargets | None) -> None:
        if isinstance(self.settings["gamma"], str):
            self._choose_gamma(sample, sample_targets)

    def _scaled(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the scaled rows, and the phases that go with them.

        A map whose γ is given has seen no data, and has no centre. If precise rows lie far from the origin, their
        offset is moved into the phases, in float64, before they are rounded.
        """
        self._require_calibration()
        rows, units = self._flat(inputs) - self.centre, (2 * self.gamma).sqrt()
        if rows.dtype == self.centre.dtype or is_capturing() or not len(rows):
            return rows.to(self.centre.dtype).mul_(units), self.phases
        offset = typical_row(rows.detach()) * units
        offset *= offset.abs() > _FAR
        if not offset.any():
            return rows.to(self.centre.dtype).mul_(units), self.phases
        if self.structure == "dense":
            turned = self.frequencies.to(rows.dtype) @ offset
        else:
            turned = rotate(offset[None], self.signs.to(rows.dtype), self.factor.to(rows.dtype))[0]
            turned = turned[: len(self.phases)] * self.lengths
        phases = (turned + self.phases) % (2 * math.pi)
        return (rows * units - offset).to(self.centre.dtype), phases.to(self.phases.dtype)

    def _structured_angles(self, rows: Tensor, phases: Tensor) -> Tensor:
        return torch.addcmul(phases, rotate(rows, self.signs, self.factor)[:, : len(phases)], self.lengths)

    def forward(self, inputs: Tensor) -> Tensor:
        if self.structure == "dense":
            rows, phases = self._scaled(inputs)
            angles = linear(rows, self.frequencies, phases)
        elif is_capturing() or inputs.requires_grad or queues_work(inputs.device):
            angles = self._structured_angles(*self._scaled(inputs))
        else:
            return self.write(inputs, allocate((len(inputs), self.out_features), self.phases.dtype, inputs.device))
        waves = torch.cat([angles.cos(), angles[:, : self.out_features // 2].sin()], 1)
        return waves * math.sqrt(2 / self.out_features)

    def write(self, inputs: Tensor, out: Tensor) -> Tensor:
        (rows, phases) = self._scaled(inputs)
        pairs = len(self.phases)
        dense = self.structure == "dense"
        step = max(len(rows) if dense else sizes(rows.device).small_tile // self.signs[0].numel(), 1)
        for some, part in zip(pieces(rows, step), pieces(out, step), strict=True):
            if dense:
                angles = write_linear(some, self.frequencies, phases, part[:, :pairs])
            else:
                angles = self._structured_angles(some, phases)
            torch.sin(angles[:, : self.out_features // 2], out=part[:, pairs:])
            torch.cos(angles, out=part[:, :pairs])
            part.mul_(math.sqrt(2 / self.out_features))
        return out
