"""Factored subsampled Hessians, which precondition the solvers.

The full Hessian of k outputs is km × km and is never formed. Either each output gets its own m × m block, or all share
one. Centring the sampled rows eliminates the bias exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import torch
from torch import Tensor

from torchsketch.ops.devices import Prices, queues_work, sizes
from torchsketch.ops.group import Group
from torchsketch.ops.linalg import cholesky, solve_triangular, unchecked_cholesky
from torchsketch.ops.matrix import Matrix
from torchsketch.ops.memory import allocate
from torchsketch.ops.products import gram
from torchsketch.ops.random import Random
from torchsketch.ops.transfers import send
from torchsketch.solvers.fused_preconditioner import (
    MOST_FACTOR_ENTRIES,
    axes_price,
    hessian_price,
    leading_size,
    rough_size,
)
from torchsketch.solvers.objective import Objective, Preconditioner

_ROWS_A_COLUMN, _FEWEST_ROWS = 4, 1000  # that Newton samples for a Hessian
_MOST_ROWS_A_COLUMN = 12  # which it takes while their arithmetic costs less than launching a step
MOST_BLOCKS = 64
USUAL_STEPS = 14  # that a fit is expected to take

_ANCHOR_ROWS = 64


# What Newton's steps and Hessians cost on a matrix of some size, and so which kind of Hessian it gets.


def block_count(outputs: int, n_columns: int) -> int:
    """Return how many factors a Hessian of this shape has at most."""
    return outputs if outputs <= MOST_BLOCKS and outputs * n_columns**2 <= MOST_FACTOR_ENTRIES else 1


@dataclass(frozen=True)
class Work:
    """The price of Newton's steps and Hessians on a matrix of this size. The solver and the planner both use it."""

    prices: Prices
    n_rows: int
    outputs: int
    n_columns: int
    quadratic: bool
    reused: bool  # whether later solves will keep the Hessian

    @property
    def blocks(self) -> int:
        """One for each output, unless they are too many. With a column for each row they are also far too dear."""
        is_dear = self.n_rows <= self.n_columns and self.outputs * self._block(self.n_rows) > USUAL_STEPS * self.step
        return 1 if self.quadratic or is_dear else block_count(self.outputs, self.n_columns)

    def _block(self, rows: int) -> float:
        prices, ranking = self.prices, self.prices.logit * self.n_rows / 2
        return prices.gram(min(rows, self.n_rows), self.n_columns) + prices.cholesky * self.n_columns**3 + ranking

    @property
    def leading(self) -> int:
        """The principal axes on which each output has a block of its own, if whole blocks are too many; else 0."""
        shared = self.blocks < self.outputs and not self.quadratic
        size = leading_size(self.n_rows, self.n_columns, self.outputs) if shared else 0
        return rough_size(size) if self.reused else size

    @property
    def step(self) -> float:
        prices = self.prices
        products = 2 * prices.product(self.n_rows, self.n_columns, self.outputs)
        return products + prices.logit * self.n_rows * self.outputs + prices.launch

    def hessian(self, rows: int) -> float:
        prices, n_rows, n_columns = self.prices, self.n_rows, self.n_columns
        if self.leading:
            preparing = axes_price(prices, n_rows, n_columns, self.leading)
            return preparing + hessian_price(prices, n_rows, n_columns, self.outputs, self.leading)
        return self.blocks * self._block(rows) + prices.launch

    @property
    def hessian_rows(self) -> int:
        """The rows to sample.

        A quadratic loss whose Hessian is kept takes all, and is then solved in one step a round.
        """
        if self.quadratic and self.reused:
            return self.n_rows
        cheap = int(self.prices.launch / (self.blocks * self.prices.gram(1, self.n_columns)))
        usual = _ROWS_A_COLUMN * self.n_columns * (2 if self.blocks == 1 else 1)
        return max(usual, min(cheap, _MOST_ROWS_A_COLUMN * self.n_columns), _FEWEST_ROWS)


def estimated_gap(objective: Objective, gradient: Tensor, centres: Tensor, masses: Tensor) -> Callable[[], float]:
    """Estimate the duality gap: ‖∇F‖²/(2·l2) for centred columns, plus what the bias could gain.

    The result is for the next read of the device.
    """
    bias = gradient[:, -1:]
    centred = torch.addcmul(gradient[:, :-1], bias, centres, value=-1)
    norm = torch.linalg.vector_norm(centred, dtype=objective.accumulation_dtype)
    parts = [objective.group.later(part) for part in (norm, gradient[:, -1].clone(), masses[:, 0])]

    @cache
    def gap() -> float:
        norm, bias, masses = (part.get().double() for part in parts)
        return float(norm.square() / objective.l2 + (bias.square() / masses).sum()) / 2

    return gap


@dataclass(frozen=True)
class Hessian(Preconditioner):
    """The Cholesky factors of j blocks, where j is k or 1. Each block comes from s sampled rows."""

    curvature: Tensor  # (j, n) at the point where it was sampled
    indices: Tensor  # (j, s)
    shares: Tensor  # (j, s), summing to one over the ranks
    masses: Tensor  # (j, 1), the curvature along the bias
    centres: Tensor  # (j, m)
    factors: Tensor  # (j, m, m)
    l2: float
    rows: int  # sampled, over all ranks
    is_sound: Callable[[], bool] = lambda: True  # whether the factorisation succeeded, which a GPU tells later

    def serves(self, objective: Objective, blocks: int, n_columns: int) -> bool:
        """Return whether it is still of use, once it has been `widened` to so many columns."""
        return (len(self.factors), self.l2) == (blocks, objective.l2)

    def solve(self, objective: Objective, gradients: Tensor) -> Tensor:
        """Return H⁻¹ of each of `gradients`, (c, k, m + 1) with the bias last."""
        apply = self._by_products if queues_work(gradients.device) else self._by_solves
        if not objective.loss.shift_invariant:
            return apply(gradients)
        # The one direction that only l2 curves is never taken.
        return objective.less_the_mean(apply(objective.less_the_mean(gradients)))

    def _by_solves(self, gradients: Tensor) -> Tensor:
        bias, shared = gradients[..., -1:], len(self.factors) == 1
        centred = torch.addcmul(gradients[..., :-1], bias, self.centres, value=-1)
        right = centred.view(1, -1, centred.shape[2]).mT if shared else centred.permute(1, 2, 0)
        coef = solve_triangular(self.factors.mT, solve_triangular(self.factors, right, upper=False), upper=True)
        coef = coef.mT.view_as(centred) if shared else coef.permute(2, 0, 1)
        return torch.cat([coef, (bias / self.masses).sub_((coef * self.centres).sum(2, keepdim=True))], 2)

    def _by_products(self, gradients: Tensor) -> Tensor:
        """A triangular solve with a few vectors is a chain of small steps, which a GPU takes slowly."""
        root = self.inverse_root
        if len(root) == 1:
            return gradients @ root[0].T @ root[0]
        return (gradients.transpose(0, 1) @ root.mT @ root).transpose(0, 1)

    @cached_property
    def inverse_root(self) -> Tensor:
        """R (j, m + 1, m + 1) with RᵀR = H⁻¹, the bias included."""
        blocks, size = self.centres.shape
        right = self.centres.new_zeros(blocks, size + 1, size + 1)
        right.diagonal(0, 1, 2).fill_(1)
        torch.neg(self.centres, out=right[:, :size, size])
        right[:, :size] = torch.linalg.solve_triangular(self.factors, right[:, :size], upper=False)
        torch.rsqrt(self.masses, out=right[:, size, size:])
        return right

    def residual(self, objective: Objective, gradient: Tensor) -> Callable[[], float]:
        return estimated_gap(objective, gradient, self.centres, self.masses)

    def drift(self, objective: Objective, curvature: Tensor) -> float:
        """Return how far the curvature has moved since sampling, from 0 to 1."""
        sums = torch.stack([torch.dist(curvature, self.curvature, 1), (curvature + self.curvature).sum()])
        moved, total = objective.group.read(objective.group.all_reduce(sums))
        return moved / total if total else 0.0

    def checked(self, objective: Objective, matrix: Matrix) -> "Hessian":
        """Return this Hessian, or if its factorisation has failed, one from the same rows that is sure to be sound."""
        if self.is_sound():
            return self
        products, centres = self._moments(objective, matrix, 0)
        products.diagonal(0, 1, 2).abs_().add_(self.l2)
        factors = objective.group.broadcast(cholesky(products).mT).mT
        return replace(self, centres=centres, factors=factors, is_sound=lambda: True)

    def widened(self, objective: Objective, matrix: Matrix) -> "Hessian":
        """Extend the Cholesky factors by the columns that `matrix` has gained, using the same sampled rows."""
        known = self.centres.shape[1]
        if known == matrix.n_columns:
            return self
        products, centres = self._moments(objective, matrix, known)
        products.diagonal(known, 1, 2).abs_().add_(self.l2)
        if not known:
            factors, is_sound = unchecked_cholesky(products, objective.group)
            factors = objective.group.broadcast(factors.mT).mT  # column-major, as LAPACK leaves and takes them
            return replace(self, centres=centres, factors=factors, is_sound=is_sound)
        border = solve_triangular(self.factors, products[:, :, :known].mT, upper=False).mT
        corner = torch.baddbmm(products[:, :, known:], border, border.mT, alpha=-1)
        floor = torch.finfo(corner.dtype).eps * products.diagonal(known, 1, 2) + self.l2
        corner.diagonal(0, 1, 2).clamp_(min=floor)
        factors = allocate((len(corner), matrix.n_columns, matrix.n_columns), corner.dtype, corner.device).mT
        factors[:, :known, :known], factors[:, :known, known:] = self.factors, 0
        corner, is_sound = unchecked_cholesky(corner, objective.group)
        factors[:, known:] = objective.group.broadcast(torch.cat([border, corner], 2))
        return replace(self, centres=centres, factors=factors, is_sound=is_sound)

    def at_l2(self, l2: float, group: Group) -> "Hessian":
        """Return the same sampled rows' Hessian for another l2."""
        products = gram(self.factors)
        products.diagonal(0, 1, 2).sub_(self.l2).abs_().add_(l2)
        return replace(self, factors=group.broadcast(cholesky(products).mT).mT, l2=l2)

    def _near_the_centre(self, objective: Objective, matrix: Matrix) -> Tensor:
        """Return the weighted mean (m,) of a few sampled rows."""
        top, places = self.shares[0].topk(min(self.shares.shape[1], _ANCHOR_ROWS))
        total = objective.group.all_reduce(torch.cat([top @ matrix.take(self.indices[0, places]), top.sum()[None]]))
        return total[:-1] / total[-1].clamp_min(torch.finfo(total.dtype).tiny) * objective.bias

    def _moments(self, objective: Objective, matrix: Matrix, first: int) -> tuple[Tensor, Tensor]:
        """Return each block's rows from `first` on, (j, m − first, m), and the blocks' centres (j, m)."""
        group, n_columns, (blocks, count) = objective.group, matrix.n_columns, self.indices.shape
        if first and blocks == 1 and self.rows >= objective.n_rows:  # all rows, in order: one product, and no copy
            fresh = send(matrix.values[:, first:].T, matrix.device)
            means = group.all_reduce(fresh @ self.shares.T) * objective.bias
            products = matrix.rmatmul((fresh - means) * (self.shares * self.masses))
            return products[None], torch.cat([self.centres, means.T], 1)
        at_once = sizes(matrix.device).block
        if group.size == 1 and blocks * count * n_columns <= at_once:  # one gather, which can be centred exactly
            sample = matrix.take(self.indices.flatten()).view(blocks, count, n_columns)
            centres = self.shares[:, None] @ sample if objective.bias else torch.zeros_like(sample[:, :1])
            sample.sub_(centres).mul_((self.shares * self.masses).sqrt_()[:, :, None])
            return sample[:, :, first:].mT @ sample if first else gram(sample.mT), centres[:, 0]
        products = allocate((blocks, n_columns - first, n_columns), matrix.dtype, matrix.device).zero_()
        means = self.shares.new_zeros(blocks, n_columns)
        # A point among the rows is taken off first, so that a large offset does not cancel.
        anchor = self._near_the_centre(objective, matrix)
        run = max(min(count, at_once // n_columns), 1)
        batch = max(at_once // (run * n_columns), 1)
        for block in range(0, blocks, batch):
            for start in range(0, count, run):
                which = (slice(block, block + batch), slice(start, start + run))
                roots = self.shares[which].sqrt()
                sample = matrix.take(self.indices[which].flatten()).view(*roots.shape, n_columns)
                sample = sample.sub_(anchor).mul_(roots[:, :, None])
                products[which[0]].add_(sample[:, :, first:].mT @ sample if first else gram(sample.mT))
                means[which[0]].add_((roots[:, None] @ sample)[:, 0])
        products, means = group.all_reduce(products), group.all_reduce(means) * objective.bias
        products.baddbmm_(means[:, first:, None], means[:, None], alpha=-1).mul_(self.masses[:, :, None])
        return products, means + anchor


def sample_rows(masses: Tensor, count: int, random: Random, uniform: bool = False) -> tuple[Tensor, Tensor]:
    """Pick about `count` entries of each row of `masses`, with weights that keep weighted sums unbiased.

    Priority sampling (Duffield, Lund and Thorup): large entries are certain to be kept, none is drawn
    twice, and the sample is exact when at most `count` are non-zero.
    """
    total = masses.shape[1]
    if count >= total:
        return torch.arange(total, device=masses.device).expand_as(masses), masses
    if uniform:
        indices = random.permutation(total)[:count].expand(len(masses), -1)
        return indices, masses.gather(1, indices) * (total / count)
    priorities, indices = (masses / random.uniform(total, dtype=masses.dtype)).topk(count + 1, sorted=False)
    threshold, last = priorities.min(1, keepdim=True)
    return indices, torch.maximum(masses.gather(1, indices), threshold).scatter_(1, last, 0.0)


def sample_hessian(
    objective: Objective, matrix: Matrix, curvature: Tensor, rows: int, random: Random, uniform: bool = False
) -> Hessian:
    """Factor one block for each row of `curvature`, from about `rows` rows over all ranks."""
    group = objective.group
    mine = -(-rows * matrix.n_rows // objective.n_rows)
    indices, weights = sample_rows(curvature, mine, random, uniform)
    masses = group.all_reduce(weights.sum(1, keepdim=True))
    masses = masses.masked_fill_(masses == 0, 1)  # where nothing curves, the line search finds the step
    nothing = curvature.new_empty(len(curvature), 0)
    empty = Hessian(curvature, indices, weights / masses, masses, nothing, nothing[:, :0, None], objective.l2, rows)
    return empty.widened(objective, matrix)
