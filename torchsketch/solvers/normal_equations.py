"""A squared loss through its normal equations, which one pass gathers for every output and every l2."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsketch.ops.devices import sizes
from torchsketch.ops.group import Group
from torchsketch.ops.linalg import cholesky, cholesky_solve, try_cholesky
from torchsketch.ops.memory import allocate
from torchsketch.ops.precision import accumulation_dtype
from torchsketch.ops.products import add_lower_gram
from torchsketch.ops.transfers import fetch, send
from torchsketch.solvers.conjugate_gradients import Operator

_FLUSH_ROWS = 1 << 16  # rows summed in the working type before the sum moves to the accumulation dtype

_CONSTANT = 1e-15  # a spread of this share of the mean is rounding
_HEADER = 3  # the features, the outputs, and a checksum


@dataclass(frozen=True)
class NormalEquations:
    """The weighted covariances: `gram` (d, d), of which the lower triangle is valid, and `cross` (k, d)."""

    gram: Tensor
    cross: Tensor
    mean: Tensor
    target_mean: Tensor
    has_bias: bool  # without one, the means are zero

    def scaled(self, scale: Tensor) -> "NormalEquations":
        return replace(
            self, gram=self.gram.mul_(scale).mul_(scale[:, None]), cross=self.cross * scale, mean=self.mean * scale
        )

    def without(self, rows: Tensor, targets: Tensor, sample_weight: Tensor, group: Group) -> "NormalEquations":
        """Return the equations without some `rows` (r, d), given their `targets` (k, r) and `sample_weight` (r,)."""
        roots = sample_weight.sqrt().to(self.gram.dtype)
        rows = (rows - self.mean).mul_(roots[:, None])
        targets = (targets - self.target_mean[:, None]).to(roots.dtype) * roots
        products = group.all_reduce(add_lower_gram(torch.zeros_like(self.gram), rows.T))
        cross = group.all_reduce(targets @ rows)
        rest = 1 - group.all_reduce((roots @ roots)[None])
        moved, level = (group.all_reduce(part) * self.has_bias / -rest for part in (roots @ rows, targets @ roots))
        gram = products.neg_().add_(self.gram).div_(rest).addmm_(moved[:, None], moved[None], alpha=-1)
        cross = (self.cross - cross) / rest - level[:, None] * moved
        return replace(self, gram=gram, cross=cross, mean=self.mean + moved, target_mean=self.target_mean + level)

    def bias(self, weights: Tensor) -> Tensor:
        return self.target_mean.to(weights.dtype) - weights @ self.mean.to(weights.dtype)

    @cached_property
    def rounding(self) -> float:
        """About how far rounding in `gram` and in its factor moves an eigenvalue."""
        return torch.finfo(self.gram.dtype).eps * len(self.gram) ** 0.5 * float(self.gram.diagonal().mean())

    def _factor(self, l2: float) -> Tensor:
        """Return the Cholesky factor of gram + l2·I. If rounding has made that indefinite, its diagonal is raised."""
        diagonal = self.gram.diagonal()
        before, unit = diagonal.clone(), torch.finfo(diagonal.dtype).eps * len(diagonal) ** 0.5
        try:
            for lift in (0, 1, 4, 16):
                diagonal.copy_(before * (1 + lift * unit) + l2)
                factor, sound = try_cholesky(self.gram)
                if sound:
                    return factor
            return cholesky(self.gram)
        finally:
            diagonal.copy_(before)

    def inverse(self, l2: Sequence[float]) -> Operator:
        """Return the product of rows with (gram + l2·I)⁻¹, for one l2 or one for each row."""
        factor = lru_cache(1)(self._factor)

        def matmul(rows: Tensor) -> Tensor:
            result = torch.empty_like(rows)
            for value in set(l2):
                which: Any = ... if len(l2) == 1 else [row for row, own in enumerate(l2) if own == value]
                result[which] = cholesky_solve(factor(value), rows[which].to(self.gram.dtype)).to(rows.dtype)
            return result

        return matmul


class ProductSums:
    """Accumulates the equations block by block, about the mean of the first rows to avoid cancellation."""

    def __init__(self, n_features: int, dtype: torch.dtype, device: torch.device, bias: bool) -> None:
        self._n_features, self.dtype, self._device, self._bias = n_features, dtype, device, bias
        self._recent: Tensor | None = None
        self._earlier: Tensor | None = None
        self._rows = 0
        self._by_label: dict[Any, Tensor] = {}  # weighted sums of the rows about the origin, and then of the weights

    def _begin(self, origin: Tensor, target_origin: Tensor) -> Tensor:
        side = self._n_features + len(target_origin) + 1
        self._origin = origin.to(self.dtype) * self._bias
        self._target_origin = target_origin * self._bias
        self._tile = allocate((sizes(self._device).gram_rows, side), self.dtype, self._device)
        self._last = target_origin.new_zeros(len(target_origin) + 1)  # the sums of the targets, and of the weights
        return allocate((side, self._n_features), self.dtype, self._device).zero_()

    def add(self, block: Tensor, targets: Tensor, sample_weight: Tensor | None) -> None:
        """Add a `block` (rows, d) with its `targets` (rows, k). A `sample_weight` of None means equal weights."""
        if self._recent is None:
            self._recent = self._begin(block[:64].mean(0), targets[:64].mean(0))
        for start in range(0, len(block), len(self._tile)):
            some = slice(start, start + len(self._tile))
            tile = self._tile[: len(block[some])]
            torch.sub(block[some], self._origin, out=tile[:, : self._n_features])
            tile[:, self._n_features : -1], tile[:, -1] = targets[some] - self._target_origin, 1
            tile = tile if sample_weight is None else tile.mul_(sample_weight[some, None].sqrt().to(tile.dtype))
            add_lower_gram(self._recent[: self._n_features], tile[:, : self._n_features].T)
            self._recent[self._n_features :] += tile[:, self._n_features :].T @ tile[:, : self._n_features]
            self._last += (tile[:, -1] @ tile[:, self._n_features :]).to(self._last.dtype)
            self._rows += len(tile)
            if self._rows >= _FLUSH_ROWS:
                recent = self._recent.to(accumulation_dtype(self._device), copy=True)
                self._earlier = recent if self._earlier is None else self._earlier.add_(recent)
                self._rows = 0
                self._recent.zero_()

    def add_labelled(self, block: Tensor, labels: np.ndarray, sample_weight: Tensor) -> None:
        """Add rows with one-hot targets, whose classes are not all known yet."""
        self.add(block, sample_weight.new_zeros(len(block), 0), sample_weight)
        names, places = np.unique(labels, return_inverse=True)
        members = (
            send(torch.from_numpy(places) == torch.arange(len(names))[:, None], sample_weight.device) * sample_weight
        )
        sums = torch.cat(
            [(members.to(block.dtype) @ (block - self._origin)).to(sample_weight.dtype), members.sum(1, keepdim=True)],
            1,
        )
        for place, name in enumerate(names.tolist()):
            self._by_label[name] = sums[place] + self._by_label.get(name, 0)

    def total(self, outputs: int, classes: list[Any] | None, group: Group) -> NormalEquations:
        if classes is None or not any(group.gather(bool(self._by_label))):
            return self._total(outputs, group)
        found, n_features = self._total(0, group), self._n_features
        sums = torch.stack([self._by_label.get(name, found.target_mean.new_zeros(n_features + 1)) for name in classes])
        sums[:, :n_features] += sums[:, n_features:] * (self._origin - found.mean)
        sums = group.all_reduce(sums)
        sums = sums / sums[:, n_features].sum()
        return replace(found, cross=sums[:, :n_features].to(self.dtype), target_mean=sums[:, n_features] * self._bias)

    def _total(self, outputs: int, group: Group) -> NormalEquations:
        sum_dtype, n_features = accumulation_dtype(self._device), self._n_features
        if self._recent is None:  # a rank without rows
            zeros = torch.zeros(n_features + outputs, dtype=sum_dtype, device=self._device)
            self._recent = self._begin(zeros[:n_features].to(self.dtype), zeros[n_features:])
        sums = self._recent if self._earlier is None else self._earlier.add_(self._recent)
        origin = torch.cat([self._origin.to(sum_dtype), self._target_origin])
        first, own = torch.cat([sums[-1].to(sum_dtype), self._last[:-1]]), self._last[-1:]
        mass = group.all_reduce(own.clone())
        mean = group.all_reduce(first + own * origin) / mass * self._bias
        moved = mean - origin
        left, right = torch.stack([moved, first], 1), torch.stack([first - own * moved, moved])
        products = sums[:-1].addmm_(left.to(sums.dtype), right[:, :n_features].to(sums.dtype), alpha=-1)
        products = group.all_reduce(products.div_(mass.to(sums.dtype)).to(self.dtype))
        return NormalEquations(
            products[:n_features],
            products[n_features:],
            mean[:n_features].to(self.dtype),
            mean[n_features:],
            self._bias,
        )


# What a squared loss needs of all rows so far, and its solution. Sums are merged by Chan's pairwise update.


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
