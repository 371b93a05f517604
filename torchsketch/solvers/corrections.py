"""Low-rank corrections that give each of many outputs its own Hessian, from one shared block.

An output curves mainly on a few rows of its own. A multiple of the shared block covers its other rows, and Woodbury's
identity adds those few exactly.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.backend.linalg import cholesky, eigh, gram, triangular_inverse
from torchsketch.backend.matrix import Matrix
from torchsketch.backend.memory import allocate

_MOST_ROWS = 512  # of an output
_ROWS_A_SHARE = 1.5  # times an output's even share of the rows
_SHARED = 0.02  # of their curvature stays in the shared block too, so that the identity does not cancel
_WORTHWHILE = 0.25  # of all curvature must be on those rows
_LEAST_MASS = 1e-3  # of the mean, that an output is taken to have
_GATHER = 1 << 22  # entries whitened at a time


def corrected_rows(count: int, outputs: int, width: int) -> int:
    """Return how many rows of each output are added exactly."""
    return min(int(_ROWS_A_SHARE * count / outputs), _MOST_ROWS, width // 2) // 16 * 16


@dataclass(frozen=True)
class OwnRows:
    """Each output's rows of largest curvature (k, r), and the curvature (k, n) that is left to share."""

    indices: Tensor
    curvature: Tensor
    rest: Tensor


def own_rows(curvature: Tensor, rows: int) -> OwnRows:
    """Split the `curvature` (k, n). No row is an output's own if it is spread too evenly for that to pay."""
    top, indices = curvature.topk(rows, sorted=False)
    if top.sum() < _WORTHWHILE * curvature.sum():
        return OwnRows(indices[:, :0], top[:, :0], curvature)
    return OwnRows(indices, top * (1 - _SHARED), curvature.scatter(1, indices, top * _SHARED))


@dataclass(frozen=True)
class Corrections:
    """The shared block is diagonal in `basis`, and `scales` (k, m + 1) whiten each output's multiple of it.

    So whitened, an output's Hessian is I + UᵀU, and its inverse I − VᵀV. `rows` are V, (k, r, m + 1).
    """

    basis: Tensor
    scales: Tensor
    rows: Tensor

    def solve(self, centred: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inverses' products with gradients (c, k, m) and (c, k, 1)."""
        whitened = torch.cat([centred @ self.basis, bias], 2).mul_(self.scales).transpose(0, 1)
        if self.rows.shape[1]:
            whitened = torch.baddbmm(whitened, whitened @ self.rows.mT, self.rows, alpha=-1)
        step = whitened.transpose(0, 1) * self.scales
        return step[..., :-1] @ self.basis.T, step[..., -1:]


def correct(matrix: Matrix, own: OwnRows, covariance: Tensor, centre: Tensor, l2: float, bias: bool) -> Corrections:
    """Whiten the `own` rows by the `covariance` about `centre` of the others, and factor their products."""
    (outputs, count), width = own.indices.shape, matrix.width
    values, basis = eigh(covariance)
    masses = own.rest.sum(1, keepdim=True)
    masses = masses.clamp_min(masses.mean() * _LEAST_MASS).clamp_min(torch.finfo(masses.dtype).tiny)
    scales = torch.cat([(masses * values.clamp_min(0)).add_(l2).rsqrt_(), masses.rsqrt() * bias], 1)
    rows, roots = allocate((outputs, count, width + 1), matrix.dtype, matrix.device), own.curvature.sqrt()[:, :, None]
    step = max(_GATHER // max(count * width, 1), 1)
    for start in range(0, outputs if count else 0, step):
        some = slice(start, start + step)
        part = rows[some]
        part[:, :, :-1] = (matrix.take(own.indices[some].flatten()).sub_(centre) @ basis).view(-1, count, width)
        part[:, :, -1] = 1
        products = gram(part.mul_(roots[some]).mul_(scales[some, None]))
        products.diagonal(0, 1, 2).add_(1)
        part.copy_(triangular_inverse(cholesky(products)) @ part)
    return Corrections(basis, scales, rows)
