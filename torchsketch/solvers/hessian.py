"""Factored subsampled Hessians, which precondition the solvers.

The full Hessian of k outputs is km × km and is never formed. Either each output gets its own m × m block, or all share
one. Centring the sampled rows eliminates the bias exactly.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsketch.backend.group import Group
from torchsketch.backend.linalg import cholesky, solve_triangular
from torchsketch.backend.matrix import Matrix
from torchsketch.backend.memory import allocate, send
from torchsketch.backend.products import gram
from torchsketch.backend.random import Random
from torchsketch.solvers.objective import Objective, Preconditioner

_GATHER = 1 << 22  # entries of sampled rows held at a time
_ANCHOR_ROWS = 64


def estimated_gap(objective: Objective, gradient: Tensor, centres: Tensor, masses: Tensor) -> Tensor:
    """Estimate the duality gap: ‖∇F‖²/(2·l2) for centred columns, plus what the bias could gain."""
    bias = gradient[..., -1:]
    centred = torch.addcmul(gradient[..., :-1], bias, centres, value=-1)
    whole = torch.cat([centred.mul_((2 * objective.l2) ** -0.5), bias * (2 * masses).rsqrt()], 1)
    return torch.linalg.vector_norm(whole, dtype=objective.accumulation_dtype).square_()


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

    def serves(self, objective: Objective, blocks: int, n_columns: int) -> bool:
        """Return whether it is still of use, once it has been `widened` to so many columns."""
        return (len(self.factors), self.l2) == (blocks, objective.l2)

    def _centred(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        bias = gradient[..., -1:]
        return torch.addcmul(gradient[..., :-1], bias, self.centres, value=-1), bias

    def solve(self, objective: Objective, gradients: Tensor) -> Tensor:
        """Return H⁻¹ of each of `gradients`, (c, k, m + 1) with the bias last."""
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
        return estimated_gap(objective, gradient, self.centres, self.masses)

    def drift(self, objective: Objective, curvature: Tensor) -> float:
        """Return how far the curvature has moved since sampling, from 0 to 1."""
        moved, total = (curvature - self.curvature).abs_().sum(), (curvature + self.curvature).sum()
        sums = objective.group.all_reduce(torch.stack([moved, total]))
        return objective.group.read(sums[0] / sums[1].clamp_min(torch.finfo(sums.dtype).tiny))[0]

    def widened(self, objective: Objective, matrix: Matrix) -> "Hessian":
        """Extend the Cholesky factors by the columns that `matrix` has gained, using the same sampled rows."""
        known = self.centres.shape[1]
        if known == matrix.n_columns:
            return self
        products, centres = self._moments(objective, matrix, known)
        products.diagonal(known, 1, 2).abs_().add_(self.l2)
        if not known:
            # The factors stay column-major, as LAPACK leaves and takes them.
            return replace(self, centres=centres, factors=objective.group.broadcast(cholesky(products).mT).mT)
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
    empty = Hessian(curvature, indices, weights / masses, masses, nothing, nothing[:, :0, None], objective.l2, rows)
    return empty.widened(objective, matrix)
