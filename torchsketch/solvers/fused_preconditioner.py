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

from torchsketch.ops.devices import Prices, sizes, traits
from torchsketch.ops.group import Group
from torchsketch.ops.linalg import cholesky, eigh, orthonormalise, solve_triangular
from torchsketch.ops.matrix import Design, subdivided
from torchsketch.ops.memory import allocate
from torchsketch.ops.outliers import inlier_indices
from torchsketch.ops.products import gram, matmul
from torchsketch.ops.transfers import fetch
from torchsketch.solvers.duality import BiasHessian
from torchsketch.solvers.fused_passes import Curvature, keeps_edges

PROJECTION_DTYPE = torch.bfloat16  # precise enough for a preconditioner, and it cannot overflow
MOST_AXES = 2048  # beyond which an eigendecomposition is too slow, and a sketch finds the leading ones

SHRINKAGE = 0.03  # of each block towards the shared covariance, since a sample misses some directions
MOST_FACTOR_ENTRIES = 1 << 26  # of all outputs' blocks together
_MOST_PROJECTION_ENTRIES = 3 << 27


# The principal axes of A, and A's rows on the leading ones: the paper's Q and AQ, here used to precondition.


def sample_size(rank: int) -> int:
    """Return how many rows, on all ranks together, estimate so many principal axes."""
    return max(4096, 4 * rank)


def axes_price(prices: Prices, n_rows: int, n_features: int, size: int) -> float:
    """Return the work of finding the axes, and of projecting the rows on `size` of them."""
    rank = min(n_features, MOST_AXES)
    sampled = min(sample_size(rank), n_rows)
    sketching = 4 * prices.product(sampled, n_features, rank) if rank < n_features else 0
    return sketching + prices.gram(sampled, rank) + prices.eigh / 2 * rank**3 + prices.product(n_rows, n_features, size)


@dataclass(frozen=True)
class PrincipalAxes:
    mean: Tensor  # (d,); zero if there is no bias
    vectors: Tensor  # (r, d), orthonormal
    variances: Tensor  # (r,), largest first. If r < d, the last stands for every direction that is left out

    @cached_property
    def rest_and_largest(self) -> list[float]:
        """The variance along all axes but the first, and that along the first."""
        return fetch(torch.stack([self.variances[1:].sum(), self.variances[0]]))[0].tolist()

    @property
    def is_complete(self) -> bool:
        return len(self.vectors) == len(self.mean)


def principal_axes(sample: Tensor, rank: int, centred: bool, group: Group) -> PrincipalAxes:
    """Return up to `rank` axes of all ranks' sampled rows (s, d), which are overwritten.

    Wider rows are first reduced by the paper's adaptive sketch, with one power iteration.
    """
    if len(sample) and (inliers := inlier_indices(sample)) is not None:  # an outlier would be the first axis
        sample = sample[inliers]
    count = max(sum(group.gather(len(sample))), 1)
    mean = group.all_reduce(sample.sum(0)) / count * centred
    sample -= mean
    basis = None
    if sample.shape[1] > rank:
        sketch = sample.new_zeros(rank, sample.shape[1])
        sketch[: len(sample)] = sample[:rank]
        powered = group.all_reduce(group.all_reduce(sketch) @ sample.T @ sample)
        basis = orthonormalise(powered, group=group, overwrite=True)
        basis = basis if len(basis) else torch.eye(1, len(mean), dtype=mean.dtype, device=mean.device)
        sample = sample @ basis.T
    variances, vectors = (group.broadcast(part.flip(-1)) for part in eigh(group.all_reduce(gram(sample.T)) / count))
    variances = variances.clamp_min(torch.finfo(variances.dtype).eps * variances[0].abs())  # below lies rounding
    return PrincipalAxes(mean, vectors.T.contiguous() if basis is None else vectors.T @ basis, variances)


@dataclass(frozen=True)
class Projection:
    axes: PrincipalAxes
    coordinates: Tensor  # (n, m): the centred rows on the first m axes
    squared_norms: Tensor  # (n,) of the centred rows, in all d columns

    @property
    def size(self) -> int:
        return self.coordinates.shape[1]

    def take(self, indices: Tensor) -> Tensor:
        return self.coordinates.index_select(0, indices).to(self.squared_norms.dtype)


def project(design: Design, axes: PrincipalAxes, size: int) -> Projection:
    """Return the coordinates of A's rows on the first `size` axes, from one pass."""
    rows, scale, vectors = design.rows, design.scale, axes.vectors[:size]
    dtype = PROJECTION_DTYPE if traits(rows.device).has_bfloat16 else rows.dtype
    coordinates = allocate((rows.n_rows, len(vectors)), dtype, rows.device)
    norms = vectors.new_empty(rows.n_rows)
    step = max(sizes(rows.device).tile // rows.n_columns, 256)
    for which, block in subdivided(rows.blocks(len(vectors)), step):
        centred = block - axes.mean if scale is None else torch.addcmul(-axes.mean, block, scale)
        coordinates[which] = matmul(centred, vectors).T.to(dtype)
        norms[which] = torch.linalg.vector_norm(centred, dim=1)
    return Projection(axes, coordinates, norms.square_())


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
    lengths = fetch(counts)[0].tolist()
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
    blocks.mul_(1 - SHRINKAGE).diagonal(0, 1, 2).add_(SHRINKAGE * masses * axes.variances[:size] + l2)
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
