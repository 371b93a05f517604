"""A squared loss through its normal equations, which one pass gathers for every output and every l2."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.backend.group import Group
from torchsketch.backend.linalg import add_lower_gram, cholesky, cholesky_solve, try_cholesky
from torchsketch.backend.memory import allocate
from torchsketch.backend.precision import widest
from torchsketch.solvers.conjugate_gradients import Operator

_TILE_ROWS = {"cpu": 2048}
_FLUSH_ROWS = 1 << 16  # summed in the working type before they go into the widest


@dataclass(frozen=True)
class NormalEquations:
    """Weighted covariances of the features (the lower triangle) and of the targets with them, about these means."""

    gram: Tensor
    cross: Tensor
    mean: Tensor
    target_mean: Tensor
    has_bias: bool  # without one, the means are zero

    def scaled(self, scale: Tensor) -> "NormalEquations":
        return replace(
            self, gram=self.gram.mul_(scale).mul_(scale[:, None]), cross=self.cross * scale, mean=self.mean * scale
        )

    def without(self, rows: Tensor, targets: Tensor, weights: Tensor, group: Group) -> "NormalEquations":
        """Return the equations of the other rows. `weights` are the shares of these, and `targets` (k, rows)."""
        roots = weights.sqrt().to(self.gram.dtype)
        rows, targets = (
            (rows - self.mean).mul_(roots[:, None]),
            (targets - self.target_mean[:, None]).to(roots.dtype) * roots,
        )
        products, cross = group.sum(add_lower_gram(torch.zeros_like(self.gram), rows.T)), group.sum(targets @ rows)
        rest = 1 - group.sum((roots @ roots)[None])
        moved, level = (group.sum(part) * self.has_bias / -rest for part in (roots @ rows, targets @ roots))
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
        """If rounding has made the matrix indefinite, its diagonal is raised until it factors."""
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

        def times(rows: Tensor) -> Tensor:
            result = torch.empty_like(rows)
            for value in set(l2):
                which: Any = ... if len(l2) == 1 else [row for row, own in enumerate(l2) if own == value]
                result[which] = cholesky_solve(factor(value), rows[which].to(self.gram.dtype)).to(rows.dtype)
            return result

        return times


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
        self._origin, self._target_origin = origin.to(self._dtype) * self._bias, target_origin * self._bias
        self._tile = allocate((_TILE_ROWS.get(self._device.type, 1 << 14), side), self._dtype, self._device)
        self._last = target_origin.new_zeros(len(target_origin) + 1)  # the sums of the targets, and of the weights
        return allocate((side, self._width), self._dtype, self._device).zero_()

    def add(self, block: Tensor, targets: Tensor, weights: Tensor | None) -> None:
        """`targets` are (rows, k), in the widest type. No `weights` stand for equal ones."""
        if self._recent is None:
            self._recent = self._begin(block[:64].mean(0), targets[:64].mean(0))
        for start in range(0, len(block), len(self._tile)):
            some = slice(start, start + len(self._tile))
            tile = self._tile[: len(block[some])]
            torch.sub(block[some], self._origin, out=tile[:, : self._width])
            tile[:, self._width : -1], tile[:, -1] = targets[some] - self._target_origin, 1
            tile = tile if weights is None else tile.mul_(weights[some, None].sqrt().to(tile.dtype))
            add_lower_gram(self._recent[: self._width], tile[:, : self._width].T)
            self._recent[self._width :] += tile[:, self._width :].T @ tile[:, : self._width]
            self._last += (tile[:, -1] @ tile[:, self._width :]).to(self._last.dtype)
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
        return replace(found, cross=sums[:, :width].to(self._dtype), target_mean=sums[:, width] * self._bias)

    def _total(self, outputs: int, group: Group) -> NormalEquations:
        wide, width = widest(self._device), self._width
        if self._recent is None:  # a rank without rows
            zeros = torch.zeros(width + outputs, dtype=wide, device=self._device)
            self._recent = self._begin(zeros[:width].to(self._dtype), zeros[width:])
        sums = self._recent if self._earlier is None else self._earlier.add_(self._recent)
        origin = torch.cat([self._origin.to(wide), self._target_origin])
        first, own = torch.cat([sums[-1].to(wide), self._last[:-1]]), self._last[-1:]
        mass = group.sum(own.clone())
        mean = group.sum(first + own * origin) / mass * self._bias
        moved = mean - origin
        left, right = torch.stack([moved, first], 1), torch.stack([first - own * moved, moved])
        products = sums[:-1].addmm_(left.to(sums.dtype), right[:, :width].to(sums.dtype), alpha=-1)
        products = group.sum(products.div_(mass).to(self._dtype))
        return NormalEquations(
            products[:width], products[width:], mean[:width].to(self._dtype), mean[width:], self._bias
        )
