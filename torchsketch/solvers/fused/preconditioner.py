"""An inverse Hessian for many outputs, in k·m² numbers.

It has three parts:

1. On the m leading principal axes, each output has its own subsampled Hessian.
2. On the other axes, each has the covariance of the rows times its total curvature.
3. Under a softmax, classes that are confused with each other move together, which no block for one class can see.
   The Kronecker product of the bias's Hessian and the covariance supplies those directions. This part takes
   k × k numbers, so it is left out where the classes far outnumber the features.

The first two are taken about each output's curvature-weighted centre, which eliminates its bias exactly.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.backend.devices import sizes
from torchsketch.backend.group import Group
from torchsketch.backend.linalg import cholesky, eigh, solve_triangular
from torchsketch.backend.memory import allocate
from torchsketch.backend.prices import Prices
from torchsketch.backend.products import gram
from torchsketch.solvers.bias import BiasHessian
from torchsketch.solvers.fused.curvature import Curvature, keeps_edges
from torchsketch.solvers.fused.projection import PrincipalAxes, Projection

_SHRINKAGE = 0.03  # of each block towards the shared covariance, since a sample misses some directions
MOST_FACTOR_ENTRIES = 1 << 26  # of all outputs' blocks together
_MOST_PROJECTION_ENTRIES = 3 << 27


def leading_size(n_rows: int, n_features: int, outputs: int) -> int:
    """Return m: as many axes as make the blocks cost about two passes, within a cap on their memory and AQ's.

    The blocks take 3·k·m³ operations and a pass 4·n·d·k, so the number of outputs cancels.
    """
    size = min((2.5 * n_rows * n_features) ** (1 / 3), (MOST_FACTOR_ENTRIES / outputs) ** 0.5)
    size = min(size, max(_MOST_PROJECTION_ENTRIES / max(n_rows, 1), 64))
    return min(max(int(size) // 32 * 32, 32), n_features)


def rough_size(size: int) -> int:
    """Return the axes of a Hessian that will soon be out of date. LAPACK factors a side of 128 far more slowly."""
    return min(size, 112)


def rows_per_output(size: int) -> int:
    """Few rows will do, since each output curves mainly on a few."""
    return max(2 * size, 256)


def hessian_price(prices: Prices, n_rows: int, n_features: int, outputs: int, size: int) -> float:
    """Return the work of gathering the curvature during a pass, and of the blocks."""
    coupled = outputs if keeps_edges(outputs, n_features) else 0
    gathering = prices.product(n_rows, n_features + coupled / 2, outputs) + prices.logit * n_rows * outputs
    block = prices.gram(min(rows_per_output(size), n_rows), size) + prices.cholesky * size**3
    return gathering + outputs * block + prices.eigh * coupled**3 / 2


def _sampled_blocks(curvature: Curvature, projection: Projection, centres: Tensor) -> Tensor:
    """Return this rank's part (k, m, m) of each output's Hessian about its centre (k, m).

    Outputs with like numbers of sampled rows are padded to one length, and share a batched product.
    """
    (outputs, size), device = centres.shape, centres.device
    order = curvature.outputs.argsort(stable=True)
    rows, roots = curvature.rows[order], curvature.weights[order].sqrt()
    bounds = torch.searchsorted(curvature.outputs[order], torch.arange(outputs + 1, device=device))
    counts, by_count = (bounds[1:] - bounds[:-1]).sort(descending=True)
    blocks = allocate((outputs, size, size), centres.dtype, device).zero_()
    lengths = counts.cpu().tolist()
    done = 0
    while done < outputs and (length := lengths[done]):
        batch = slice(done, done + max(sizes(device).tile // (length * size), 2))
        places, some = torch.arange(length, device=device), by_count[batch]
        entries = (bounds[some, None] + places).clamp_max_(len(rows) - 1)
        sample = projection.take(rows[entries].flatten()).view(len(some), length, size)
        sample.sub_(centres[some, None]).mul_((roots[entries] * (places < counts[batch, None]))[:, :, None])
        blocks[some] = gram(sample.mT)
        done = batch.stop
    return blocks


def _joint_directions(hessian: BiasHessian) -> tuple[Tensor, Tensor]:
    """Return directions among the classes (c, k), and the Hessian along each as a share of its diagonal's (c, 1)."""
    floor = (1e-6 * hessian.diagonal.mean()).clamp_min(1e-20)
    units, laplacian = (hessian.diagonal + floor).rsqrt(), hessian.laplacian()
    laplacian.diagonal().add_(floor)
    values, vectors = eigh(laplacian * units * units[:, None])
    kept = slice(1, max(len(values) // 2, 2))  # the first moves all classes alike, which changes no probability
    return vectors[:, kept].T * units, values[kept, None].clamp_min(1e-3)


def class_hessians(
    curvature: Curvature, projection: Projection, size: int, l2: float, bias: bool, group: Group
) -> "ClassHessians":
    """Return the preconditioner at the point where `curvature` was gathered, with blocks on `size` axes."""
    axes, masses, centres = projection.axes, curvature.masses[:, None], curvature.centres * bias
    leading = replace(projection, coordinates=projection.coordinates[:, :size])
    blocks = group.all_reduce(_sampled_blocks(curvature, leading, (centres - axes.mean) @ axes.vectors[:size].T))
    blocks.mul_(1 - _SHRINKAGE).diagonal(0, 1, 2).add_(_SHRINKAGE * masses * axes.variances[:size] + l2)
    step = max(sizes(blocks.device).tile // size**2, 1)
    for start in range(0, len(blocks), step):
        blocks[start : start + step] = cholesky(blocks[start : start + step]).mT
    joint = None if curvature.bias_hessian.edges is None else _joint_directions(curvature.bias_hessian)
    return ClassHessians(axes, masses, centres, blocks, joint, l2, bias, curvature.is_softmax)


@dataclass(frozen=True)
class ClassHessians:
    axes: PrincipalAxes
    masses: Tensor  # (k, 1) each output's total curvature
    centres: Tensor  # (k, d)
    factors: Tensor  # (k, m, m) upper Cholesky factors of the blocks
    joint: tuple[Tensor, Tensor] | None  # from `_joint_directions`, under a softmax
    l2: float
    bias: bool
    is_softmax: bool

    @cached_property
    def _offsets(self) -> Tensor:
        """The centres on the axes, (k, r)."""
        return (self.centres - self.axes.mean) @ self.axes.vectors.T

    @cached_property
    def _diagonal(self) -> Tensor:
        """Part 2, (k, r)."""
        return self.masses * self.axes.variances + self.l2

    @cached_property
    def _gains(self) -> Tensor:
        """What part 3 adds to the inverse, for each joint direction and each axis or the bias, (c, r + 1)."""
        assert self.joint is not None
        variances = F.pad(self.axes.variances, (0, 1), value=1.0)
        ridge = F.pad(torch.ones_like(self.axes.variances), (0, 1)) * (self.l2 / self.masses.mean())
        return (1 / (self.joint[1] * variances + ridge) - 1 / (variances + ridge)).clamp_min_(0)

    def centred(self, gradients: Tensor) -> Tensor:
        """Return about what the weights' gradients (…, k, d) would be, had the bias been at its optimum."""
        return torch.addcmul(gradients[..., :-1], gradients[..., -1:], self.centres, value=-1)

    def solve(self, gradients: Tensor) -> Tensor:
        """Return the product of the inverse with each of `gradients`, (c, k, d + 1)."""
        axes, size, shares = self.axes, self.factors.shape[1], self.masses / self.masses.sum()
        if self.is_softmax:  # adding one vector to every class's weights changes only the penalty
            # The classes' gradients for the bias sum to mere rounding, which would swamp a class of little weight.
            shifts = gradients[..., -1:] - gradients[..., -1:].sum(1, keepdim=True) * shares
            gradients = torch.cat([gradients[..., :-1] - gradients[..., :-1].mean(1, keepdim=True), shifts], 2)
        centred, shifts = self.centred(gradients), gradients[..., -1:]
        coordinates = centred @ axes.vectors.T
        inside = coordinates / self._diagonal
        half = solve_triangular(self.factors.mT, coordinates[..., :size].permute(1, 2, 0), upper=False)
        inside[..., :size] = solve_triangular(self.factors, half, upper=True).permute(2, 0, 1)
        bias = shifts / self.masses - (inside * self._offsets).sum(2, keepdim=True)  # for rows less their mean
        if self.joint is not None:
            directions, gains = self.joint[0], self._gains
            about_the_mean = torch.cat([torch.addcmul(coordinates, shifts, self._offsets), shifts], 2)
            joint = directions.T @ (directions @ about_the_mean).mul_(gains)
            inside, bias = inside + joint[..., :-1], bias + joint[..., -1:]
        coef = inside @ axes.vectors
        if not axes.is_complete:
            outside = (centred - coordinates @ axes.vectors) / self._diagonal[:, -1:]
            coef = coef + outside
            bias = bias - (outside * (self.centres - axes.mean)).sum(2, keepdim=True)
        bias = (bias - (coef @ axes.mean)[..., None]) * self.bias
        if self.is_softmax:
            coef, bias = coef - coef.mean(1, keepdim=True), bias - (bias * shares).sum(1, keepdim=True)
        return torch.cat([coef, bias], 2)
