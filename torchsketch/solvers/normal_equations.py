"""A squared loss through its normal equations, which one pass gathers for every output and every l2."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.backend.group import Group
from torchsketch.backend.linalg import add_lower_gram, cholesky, cholesky_solve, eigh, mirrored
from torchsketch.backend.memory import allocate
from torchsketch.backend.precision import widest

_TILE_ROWS = {"cpu": 2048}
_FLUSH_ROWS = 1 << 16  # summed in the working type before they go into the widest


@dataclass(frozen=True)
class NormalEquations:
    """Weighted covariances of the features (the lower triangle) and of the targets with them, about these means."""

    gram: Tensor
    cross: Tensor
    mean: Tensor
    target_mean: Tensor  # in the widest type

    def scaled(self, scale: Tensor) -> "NormalEquations":
        return NormalEquations(
            self.gram.mul_(scale).mul_(scale[:, None]), self.cross * scale, self.mean * scale, self.target_mean
        )

    def factor(self, l2: float) -> Tensor:
        """Return the Cholesky factor for one l2. It uses up `gram`."""
        self.gram.diagonal().add_(l2)
        return cholesky(self.gram)

    @cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        values, vectors = eigh(mirrored(self.gram).to(widest(self.gram.device)))
        return values.clamp_min(0), vectors

    def solve(self, right: Tensor, l2: float, factor: Tensor | None) -> Tensor:
        """Return right @ (gram + l2·I)⁻¹, by the `factor` if there is one."""
        if factor is not None:
            return cholesky_solve(factor, right.to(factor.dtype))
        values, vectors = self.spectrum
        return (right.to(vectors.dtype) @ vectors / (values + l2)) @ vectors.T


class ProductSums:
    """Gathers the equations block by block, about a row of the first so that offsets do not cancel."""

    def __init__(self, width: int, dtype: torch.dtype, device: torch.device, bias: bool) -> None:
        self._width, self._dtype, self._device, self._bias = width, dtype, device, bias
        self._recent: Tensor | None = None
        self._earlier: Tensor | None = None
        self._rows = 0
        self._by_label: dict[Any, Tensor] = {}  # weighted sums of the rows about the origin, and then of the weights

    def _begin(self, origin: Tensor, target_origin: Tensor) -> Tensor:
        side = self._width + len(target_origin) + 1
        self._origin, self._target_origin = origin * self._bias, target_origin * self._bias
        self._tile = allocate((_TILE_ROWS.get(self._device.type, 1 << 14), side), self._dtype, self._device)
        return allocate((side, side), self._dtype, self._device).zero_()

    def add(self, block: Tensor, targets: Tensor, weights: Tensor | None) -> None:
        """`targets` are (rows, k), in the widest type. No `weights` stand for equal ones."""
        if self._recent is None:
            self._recent = self._begin(block[:64].mean(0), targets[:64].mean(0))
        for start in range(0, len(block), len(self._tile)):
            some = slice(start, start + len(self._tile))
            tile = self._tile[: len(block[some])]
            torch.sub(block[some], self._origin, out=tile[:, : self._width])
            tile[:, self._width : -1], tile[:, -1] = targets[some] - self._target_origin, 1
            add_lower_gram(
                self._recent, (tile if weights is None else tile.mul_(weights[some, None].sqrt().to(tile.dtype))).T
            )
            self._rows += len(tile)
            if self._rows >= _FLUSH_ROWS:
                recent = self._recent.to(widest(self._device), copy=True)
                self._earlier, self._rows = recent if self._earlier is None else self._earlier.add_(recent), 0
                self._recent.zero_()

    def add_labelled(self, block: Tensor, labels: np.ndarray, weights: Tensor) -> None:
        """Add rows with one-hot targets, whose classes are not all known yet."""
        self.add(block, weights.new_zeros(len(block), 0), weights)
        names, places = np.unique(labels, return_inverse=True)
        members = (torch.from_numpy(places) == torch.arange(len(names))[:, None]).to(weights.device) * weights
        sums = torch.cat(
            [(members.to(block.dtype) @ (block - self._origin)).to(weights.dtype), members.sum(1, keepdim=True)], 1
        )
        for place, name in enumerate(names.tolist()):
            self._by_label[name] = sums[place] + self._by_label.get(name, 0)

    def total(self, outputs: int, classes: list[Any] | None, group: Group) -> NormalEquations:
        if classes is None or not any(group.gather(bool(self._by_label))):
            return self._total(outputs, group)
        found, width = self._total(0, group), self._width
        sums = torch.stack([self._by_label.get(name, found.target_mean.new_zeros(width + 1)) for name in classes])
        sums[:, :width] += sums[:, width:] * (self._origin - found.mean)
        sums = group.sum(sums)
        sums = sums / sums[:, width].sum()
        return NormalEquations(found.gram, sums[:, :width].to(self._dtype), found.mean, sums[:, width] * self._bias)

    def _total(self, outputs: int, group: Group) -> NormalEquations:
        wide, width = widest(self._device), self._width
        if self._recent is None:  # a rank without rows
            zeros = torch.zeros(width + outputs, dtype=wide, device=self._device)
            self._recent = self._begin(zeros[:width].to(self._dtype), zeros[width:])
        sums = self._recent if self._earlier is None else self._earlier.add_(self._recent)
        origin, first, own = (
            torch.cat([self._origin.to(wide), self._target_origin]),
            sums[-1, :-1].to(wide),
            sums[-1, -1:].to(wide),
        )
        mass = group.sum(own.clone())
        mean = group.sum(first + own * origin) / mass * self._bias
        moved = mean - origin
        left, right = torch.stack([moved, first], 1), torch.stack([first - own * moved, moved])
        products = sums[:-1, :-1].addmm(left.to(sums.dtype), right.to(sums.dtype), alpha=-1)
        products = group.sum(products.div_(mass).to(self._dtype))
        return NormalEquations(
            products[:width, :width], products[width:, :width], mean[:width].to(self._dtype), mean[width:]
        )
