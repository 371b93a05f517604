"""Factored subsampled Hessians, which precondition the solvers.

The full Hessian of k outputs is km × km and is never formed. Either each output gets its own m × m block, or all share
one. Centring the sampled rows eliminates the bias exactly.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchsketch.backend.design import Design
from torchsketch.backend.group import Group
from torchsketch.backend.linalg import cholesky, solve_triangular
from torchsketch.backend.matrix import Matrix
from torchsketch.backend.memory import allocate, send
from torchsketch.backend.prices import Prices
from torchsketch.backend.products import gram
from torchsketch.backend.random import Random
from torchsketch.solvers.fused.curvature import CurvatureSums
from torchsketch.solvers.fused.passes import Tile
from torchsketch.solvers.fused.preconditioner import (
    MOST_FACTOR_ENTRIES,
    ClassHessians,
    class_hessians,
    hessian_price,
    leading_size,
    rough_size,
    rows_per_output,
)
from torchsketch.solvers.fused.projection import (
    MOST_AXES,
    axes_price,
    principal_axes,
    project,
    sample_size,
    uniform_sample,
)
from torchsketch.solvers.objective import Objective

_ROWS_A_COLUMN, _FEWEST_ROWS = 4, 1000  # that Newton samples for a Hessian
_GATHER = 1 << 22  # entries of sampled rows held at a time
_ANCHOR_ROWS = 64
MOST_BLOCKS = 64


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
        return 1 if self.quadratic else block_count(self.outputs, self.n_columns)

    @property
    def leading(self) -> int:
        """The principal axes on which each output has a block of its own, if whole blocks are too many; else 0."""
        shared = self.blocks < self.outputs and not self.quadratic
        size = leading_size(self.n_rows, self.n_columns, self.outputs) if shared else 0
        return rough_size(size) if self.reused else size

    @property
    def step(self) -> float:
        prices = self.prices
        return (
            2 * prices.product(self.n_rows, self.n_columns, self.outputs)
            + prices.logit * self.n_rows * self.outputs
            + prices.launch
        )

    def hessian(self, rows: int) -> float:
        prices, n_rows, n_columns = self.prices, self.n_rows, self.n_columns
        if self.leading:
            preparing = axes_price(prices, n_rows, n_columns, self.leading)
            return preparing + hessian_price(prices, n_rows, n_columns, self.outputs, self.leading)
        ranking = prices.logit * n_rows / 2
        return self.blocks * (prices.gram(min(rows, n_rows), n_columns) + prices.cholesky * n_columns**3 + ranking)

    @property
    def hessian_rows(self) -> int:
        """The rows to sample.

        A quadratic loss whose Hessian is kept takes all, and is then solved in one step a round.
        """
        if self.quadratic and self.reused:
            return self.n_rows
        return max(_ROWS_A_COLUMN * self.n_columns * (2 if self.blocks == 1 else 1), _FEWEST_ROWS)


@dataclass(frozen=True)
class Hessian:
    """The Cholesky factors of j blocks, where j is k or 1. Each block comes from s sampled rows."""

    curvature: Tensor  # (j, n) at the point where it was sampled; empty if there are `classes`
    indices: Tensor  # (j, s)
    shares: Tensor  # (j, s), summing to one over the ranks
    masses: Tensor  # (j, 1), the curvature along the bias
    centres: Tensor  # (j, m)
    factors: Tensor  # (j, m, m)
    l2: float
    rows: int  # sampled, over all ranks
    classes: ClassHessians | None = None  # with many outputs, these take the place of the factors

    @cached_property
    def bias_scale(self) -> Tensor:
        return (2 * self.masses).rsqrt()

    def _centred(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        bias = gradient[..., -1:]
        return torch.addcmul(gradient[..., :-1], bias, self.centres, value=-1), bias

    def solve(self, objective: Objective, gradients: Tensor) -> Tensor:
        """Return H⁻¹ of each of `gradients`, (c, k, m + 1) with the bias last."""
        if self.classes is not None:
            return self.classes.solve(gradients)
        if objective.loss.shift_invariant:  # the one direction that only l2 curves is never taken
            gradients = gradients - gradients.mean(1, keepdim=True)
        (centred, bias), shared = self._centred(gradients), len(self.factors) == 1
        right = centred.view(1, -1, centred.shape[2]).mT if shared else centred.permute(1, 2, 0)
        half, bias = solve_triangular(self.factors, right, upper=False), bias / self.masses
        coef = solve_triangular(self.factors.mT, half, upper=True)
        coef = coef.mT.view_as(centred) if shared else coef.permute(2, 0, 1)
        step = torch.cat([coef, bias - (coef * self.centres).sum(2, keepdim=True)], 2)
        return step - step.mean(1, keepdim=True) if objective.loss.shift_invariant else step

    def inverse(self) -> Tensor:
        """Return H⁻¹ (m + 1, m + 1) of a shared block, so that a step is one product."""
        identity = torch.eye(self.factors.shape[1] + 1, dtype=self.factors.dtype, device=self.factors.device)
        centred, bias = self._centred(identity)
        half = torch.cat([solve_triangular(self.factors[0], centred.T, upper=False), bias.T * self.masses.rsqrt()])
        return gram(half.T)

    def residual(self, objective: Objective, gradient: Tensor) -> Tensor:
        """Estimate the duality gap: ‖∇F‖²/(2·l2) for centred columns, plus what the bias could gain."""
        centred, bias = self._centred(gradient)
        whole = torch.cat([centred.mul_((2 * objective.l2) ** -0.5), bias * self.bias_scale], 1)
        return torch.linalg.vector_norm(whole, dtype=objective.accumulation_dtype).square_()

    def drift(self, objective: Objective, curvature: Tensor) -> float:
        """Return how far the curvature has moved since sampling, from 0 to 1."""
        sums = objective.group.all_reduce(
            torch.stack([(curvature - self.curvature).abs_().sum(), (curvature + self.curvature).sum()])
        )
        return objective.group.read(sums[0] / sums[1].clamp_min(torch.finfo(sums.dtype).tiny))[0]

    def widened(self, objective: Objective, matrix: Matrix) -> "Hessian":
        """Extend the Cholesky factors by the columns that `matrix` has gained, using the same sampled rows."""
        known = self.centres.shape[1]
        if known == matrix.n_columns:
            return self
        products, centres = self._moments(objective, matrix, known)
        products.diagonal(known, 1, 2).abs_().add_(self.l2)
        if not known:
            factors = objective.group.broadcast(
                cholesky(products).mT
            ).mT  # column-major, as LAPACK leaves and takes them
            return replace(self, centres=centres, factors=factors)
        border = solve_triangular(self.factors, products[:, :, :known].mT, upper=False).mT
        corner = products[:, :, known:] - border @ border.mT
        floor = torch.finfo(corner.dtype).eps * products.diagonal(known, 1, 2) + self.l2
        corner.diagonal(0, 1, 2).clamp_(min=floor)
        factors = allocate((len(corner), matrix.n_columns, matrix.n_columns), corner.dtype, corner.device).mT
        factors[:, :known, :known], factors[:, :known, known:] = self.factors, 0
        factors[:, known:] = objective.group.broadcast(torch.cat([border, cholesky(corner)], 2))
        return replace(self, centres=centres, factors=factors)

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
        products = allocate((blocks, n_columns - first, n_columns), matrix.dtype, matrix.device).zero_()
        means = self.shares.new_zeros(blocks, n_columns)
        # A point among the rows is taken off first, so that a large offset does not cancel.
        anchor = self._near_the_centre(objective, matrix)
        run = max(min(count, _GATHER // n_columns), 1)
        batch = max(_GATHER // (run * n_columns), 1)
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


def sample_rows(sizes: Tensor, count: int, random: Random, uniform: bool = False) -> tuple[Tensor, Tensor]:
    """Pick about `count` entries of each row of `sizes`, with weights that keep weighted sums unbiased.

    Priority sampling (Duffield, Lund and Thorup): large entries are certain to be kept, none is drawn
    twice, and the sample is exact when at most `count` are non-zero.
    """
    total = sizes.shape[1]
    if count >= total:
        return torch.arange(total, device=sizes.device).expand_as(sizes), sizes
    if uniform:
        indices = random.permutation(total)[:count].expand(len(sizes), -1)
        return indices, sizes.gather(1, indices) * (total / count)
    priorities, indices = (sizes / random.uniform(total, dtype=sizes.dtype)).topk(count + 1, sorted=False)
    threshold, last = priorities.min(1, keepdim=True)
    return indices, torch.maximum(sizes.gather(1, indices), threshold).scatter_(1, last, 0.0)


def sample_hessian(
    objective: Objective, matrix: Matrix, curvature: Tensor, rows: int, random: Random, uniform: bool = False
) -> Hessian:
    """Factor one block for each row of `curvature`, from about `rows` rows over all ranks."""
    group = objective.group
    mine = -(-rows * matrix.n_rows // objective.n_rows)
    indices, weights = sample_rows(curvature, mine, random, uniform)
    masses = group.all_reduce(weights.sum(1, keepdim=True))
    masses = torch.where(masses > 0, masses, 1)  # where nothing curves, the line search finds the step
    nothing = curvature.new_zeros(len(curvature), 0)
    empty = Hessian(
        curvature,
        indices,
        weights / masses,
        masses,
        nothing,
        nothing[:, :, None][:, :, :0],
        objective.l2,
        rows,
    )
    return empty.widened(objective, matrix)


def many_output_hessian(objective: Objective, matrix: Matrix, logits: Tensor, size: int, random: Random) -> Hessian:
    """Return the fused route's preconditioner, on `size` principal axes of the matrix, from cached logits."""
    group, loss, rank = objective.group, objective.loss, min(matrix.n_columns, MOST_AXES)
    sample = uniform_sample(matrix, -(-sample_size(rank) * matrix.n_rows // objective.n_rows), random)
    projection = project(Design(matrix), principal_axes(sample, rank, objective.bias, group), size)
    curvature = objective.curvature(logits, pooled=False)
    sums = CurvatureSums(
        loss, group.all_reduce(curvature.sum(1)), matrix.n_columns, rows_per_output(size), objective.n_rows, random
    )
    for rows in objective.chunks() if matrix.n_rows else ():
        part = logits[:, rows], objective.targets[..., rows], objective.sample_weight[rows]
        sums(Tile(loss, rows, matrix.read(matrix.values[rows]), *part, *loss.evaluate(*part)))
    found = class_hessians(sums.total(group, None), projection, projection.size, objective.l2, objective.bias, group)
    none = curvature.new_zeros(1, 0)
    return Hessian(none, none, none, found.masses, found.centres, none[:, :, None], found.l2, objective.n_rows, found)
