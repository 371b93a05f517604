"""A squared loss through its normal equations, which one pass gathers for every output and every l2."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.backend.devices import sizes
from torchsketch.backend.group import Group
from torchsketch.backend.linalg import cholesky, cholesky_solve, try_cholesky
from torchsketch.backend.memory import allocate
from torchsketch.backend.precision import accumulation_dtype
from torchsketch.backend.products import add_lower_gram
from torchsketch.backend.transfers import send
from torchsketch.solvers.conjugate_gradients import Operator

_FLUSH_ROWS = 1 << 16  # rows summed in the working type before the sum moves to the accumulation dtype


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
