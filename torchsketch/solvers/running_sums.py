"""What a squared loss needs of all rows so far, and its solution. Sums are merged by Chan's pairwise update."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch.backend.linalg import cholesky, cholesky_solve
from torchsketch.backend.transfers import fetch, send

_CONSTANT = 1e-15  # a spread of this share of the mean is rounding
_HEADER = 3  # the features, the outputs, and a checksum


class Ridge(NamedTuple):
    weights: Tensor
    bias: Tensor
    objective: float
    gap: float


def gram_error(variances: Tensor, dtype: torch.dtype) -> float:
    """Return about the spectral norm of the rounding errors in a covariance matrix that was summed in `dtype`."""
    return 4 * torch.finfo(dtype).eps * float((variances.max() * variances.sum()).sqrt())


@dataclass(frozen=True)
class RunningSums:
    """Weighted means, and covariances about them, in float64. Without a bias the means are zero."""

    rows: float
    mass: float  # the rows' total weight
    error: float  # of `gram`, as `gram_error` gives it
    mean: Tensor
    target_mean: Tensor
    target_variance: Tensor
    cross: Tensor  # (k, d)
    gram: Tensor  # (d, d), of which the lower triangle is valid

    def packed(self) -> Tensor:
        """Return the numbers' bits as integers, which no cast of the head rounds, and which every device can hold."""
        numbers = send(
            torch.tensor([0] * _HEADER + [self.rows, self.mass, self.error], dtype=torch.float64, device="cpu"),
            self.mean.device,
        )
        parts = self.mean, self.target_mean, self.target_variance, self.cross.flatten(), self.gram.flatten()
        bits = torch.cat([numbers, *parts]).view(torch.int64)
        bits[0], bits[1], bits[2] = len(self.mean), len(self.cross), bits.sum()
        return bits

    @staticmethod
    def unpacked(bits: Tensor) -> "RunningSums":
        header, total = fetch(bits[: 2 * _HEADER], bits[_HEADER:].sum())
        if bits.dtype != torch.int64 or header[2] != total:
            raise ValueError("the head's sums have been changed, as by averaging state dicts; begin with a new head")
        d, k = header[:2].tolist()
        *vectors, cross, gram = bits[2 * _HEADER :].view(torch.float64).split([d, k, k, k * d, d * d])
        return RunningSums(*header[_HEADER:].view(torch.float64).tolist(), *vectors, cross.view(k, d), gram.view(d, d))  # type: ignore[call-arg]

    def among(self, places: Tensor, outputs: int) -> "RunningSums":
        """Return the sums with their outputs at these `places` among more. The others' targets have all been zero."""

        def spread(values: Tensor) -> Tensor:
            return values.new_zeros(outputs, *values.shape[1:]).index_copy_(0, send(places, values.device), values)

        mean, variance, cross = map(spread, (self.target_mean, self.target_variance, self.cross))
        return replace(self, target_mean=mean, target_variance=variance, cross=cross)

    def joined_by(self, new: "RunningSums") -> "RunningSums":
        """Return the sums over the rows of both. The `new` Gram matrix is overwritten."""
        mass = self.mass + new.mass
        old, share = self.mass / mass, new.mass / mass
        apart, targets_apart = new.mean - self.mean, new.target_mean - self.target_mean
        return RunningSums(
            self.rows + new.rows,
            mass,
            math.hypot(old * self.error, share * new.error),
            self.mean + share * apart,
            self.target_mean + share * targets_apart,
            self.target_variance.lerp(new.target_variance, share) + old * share * targets_apart.square(),
            self.cross.lerp(new.cross, share).addr_(targets_apart, apart, alpha=old * share),
            new.gram.addr_(apart, apart, beta=share, alpha=old * share).add_(self.gram, alpha=old),
        )

    def solve(self, l2: float, penalties: Tensor, has_bias: bool, dtype: torch.dtype) -> Ridge:
        """Minimise with l2·`penalties` (d,) on the squared weights. The gap covers rounding, to `dtype` too."""
        matrix = self.gram.clone()
        matrix.diagonal().add_(penalties, alpha=l2)
        factor = cholesky(matrix)
        exact = cholesky_solve(factor, self.cross)
        weights = exact.to(dtype)
        best_bias = (self.target_mean - weights.double() @ self.mean) * has_bias
        bias, variance = best_bias.to(dtype), self.target_variance.sum()
        reach = (exact.square() @ penalties).sum().sqrt() + (
            variance / (self.gram.diagonal() / penalties).max().clamp_min(1e-300)
        ).sqrt()
        terms = variance - (exact * self.cross).sum(), ((weights - exact) @ factor).norm(), (bias - best_bias).norm()
        twice_least, moved, shifted, size, level, spread = fetch(
            torch.stack([*terms, reach, self.target_mean.norm(), variance])
        )[0].tolist()
        objective = (max(twice_least, 0) + moved**2 + shifted**2) / 2
        excess = ((moved + self.error * size / l2**0.5) ** 2 + shifted**2) / 2
        floor = level**2 if spread <= (_CONSTANT * level) ** 2 else 0  # constant targets have no objective to go by
        return Ridge(weights, bias, objective, excess / max(objective, floor, 1e-300))
