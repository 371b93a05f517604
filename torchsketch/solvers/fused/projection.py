"""The principal axes of A, and A's rows on the leading ones: the paper's Q and AQ, here used to precondition."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.backend.design import Design
from torchsketch.backend.devices import sizes, traits
from torchsketch.backend.group import Group
from torchsketch.backend.linalg import eigh, orthonormalise
from torchsketch.backend.matrix import subdivided
from torchsketch.backend.memory import allocate
from torchsketch.backend.prices import Prices
from torchsketch.backend.products import gram, matmul
from torchsketch.backend.spread import inlier_indices

PROJECTION_DTYPE = torch.bfloat16  # precise enough for a preconditioner, and it cannot overflow
MOST_AXES = 2048  # beyond which an eigendecomposition is too slow, and a sketch finds the leading ones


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
