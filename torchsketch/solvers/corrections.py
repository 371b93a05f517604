"""Low-rank corrections that give each of many outputs its own Hessian, from one shared factor.

An output curves mainly on a few rows of its own. The shared factor covers the other rows, and Woodbury's identity adds
those few exactly.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.backend.linalg import cholesky, gram
from torchsketch.backend.matrix import Matrix
from torchsketch.backend.memory import allocate

_MOST_ROWS = 512  # of an output
_ROWS_A_SHARE = 1.5  # times an output's even share of the rows
_SHARED = 0.02  # of their curvature stays in the shared factor too, so that the identity does not cancel
_WORTHWHILE = 0.25  # of all curvature must be on those rows
_GATHER = 1 << 22  # entries whitened at a time


def corrected_rows(count: int, outputs: int, width: int) -> int:
    """Return how many rows of each output are added exactly."""
    return min(int(_ROWS_A_SHARE * count / outputs), _MOST_ROWS, width // 2) // 16 * 16


@dataclass(frozen=True)
class OwnRows:
    """Each output's rows of largest curvature (k, r), and the mean curvature (1, n) that is left to share."""

    indices: Tensor
    curvature: Tensor
    rest: Tensor


def own_rows(curvature: Tensor, rows: int) -> OwnRows | None:
    """Split the `curvature` (k, n); None if it is spread too evenly for that to pay."""
    top, indices = curvature.topk(rows, sorted=False)
    if top.sum() < _WORTHWHILE * curvature.sum():
        return None
    return OwnRows(indices, top * (1 - _SHARED), curvature.scatter(1, indices, top * _SHARED).mean(0, keepdim=True))


@dataclass(frozen=True)
class Corrections:
    """In whitened coordinates an output's Hessian is I + UᵀU, and its inverse I − VᵀV. `rows` are V, (k, r, m + 1)."""

    rows: Tensor

    def apply(self, whitened: Tensor) -> Tensor:
        """Return the inverse's product with each output's vectors, (k, c, m + 1)."""
        return torch.baddbmm(whitened, whitened @ self.rows.mT, self.rows, alpha=-1)


def correct(matrix: Matrix, own: OwnRows, factor: Tensor, centre: Tensor, bias_scale: Tensor) -> Corrections:
    """Whiten the `own` rows by the shared Hessian's `factor` and `centre`, and factor their products."""
    (outputs, count), width = own.indices.shape, matrix.width
    rows, roots = allocate((outputs, count, width + 1), matrix.dtype, matrix.device), own.curvature.sqrt()[:, :, None]
    rows[:, :, -1:] = roots * bias_scale
    step = max(_GATHER // (count * width), 1)
    for start in range(0, outputs, step):
        some = slice(start, start + step)
        centred = matrix.take(own.indices[some].flatten()).sub_(centre)
        whitened = torch.linalg.solve_triangular(factor, centred.T, upper=False).T
        rows[some, :, :-1] = whitened.view(-1, count, width).mul_(roots[some])
        products = gram(rows[some])
        products.diagonal(0, 1, 2).add_(1)
        rows[some] = torch.linalg.solve_triangular(cholesky(products).mT, rows[some].mT, upper=True, left=False).mT
    return Corrections(rows)
