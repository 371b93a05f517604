"""Spaces of a linear head's weights: the sketched subspace, and the whole space."""

import torch
from torch import Tensor

from torchsketch.backend.design import Design
from torchsketch.backend.linalg import nystrom_factor, orthonormalise, solve_triangular
from torchsketch.backend.matrix import Matrix, Promoted
from torchsketch.backend.memory import allocate
from torchsketch.backend.products import gram, matmul, rmatmul
from torchsketch.backend.random import Random
from torchsketch.backend.transfers import send
from torchsketch.sketches.subspace import ColumnBudget, GradientPass, Preview, Space, Subspace

_PREVIEW_ROWS = 1024


def range_basis(sketch: Tensor, design: Design, power_iterations: int) -> Tensor:
    """Return Q for (AᵀA)^q S, orthonormalising at each step, one pass each (Algorithm 1, step 2).

    Any orthonormal basis of the range gives the same estimators as the paper's whitened sketch.
    """
    rows = design.rows
    basis = orthonormalise(sketch, group=rows.group, overwrite=True)
    for _ in range(power_iterations if len(basis) else 0):
        basis = orthonormalise(design.gram_matmul(basis), group=rows.group, overwrite=True)
    return basis if len(basis) else torch.eye(1, rows.n_columns, dtype=rows.dtype, device=rows.device)


class LinearSubspace(Subspace):
    """The range of a sketch of A. If the basis is not `orthonormal`, x̂⁽¹⁾ takes its plain form."""

    def __init__(
        self,
        basis: Tensor,
        design: Design,
        capacity: ColumnBudget,
        random: Random,
        *,
        expensive: bool,
        orthonormal: bool,
    ) -> None:
        super().__init__(basis, design.rows.n_rows, capacity, design.rows.group)
        self._design, self._rows, self._orthonormal, self._random = design, design.rows, orthonormal, random
        self.expensive, self.row_norm = expensive, design.row_norm

    def project(self) -> None:
        """Take the pass that gives AQ."""
        self._fill(self.basis, self.matrix.values)

    @property
    def passes(self) -> int:
        return self._rows.passes

    def _fill(self, vectors: Tensor, columns: Tensor) -> None:
        vectors = self._design.scaled(vectors)
        for rows, block in self._rows.operands(len(vectors)):
            place = rows if isinstance(rows, slice) else send(rows, columns.device)
            columns[place] = send(matmul(block, vectors).T, columns.device)

    def coordinates(self, vectors: Tensor) -> Tensor:
        return matmul(self.basis, vectors)

    def matmul(self, vectors: Tensor) -> Tensor:
        return self._design.matmul(vectors)

    def extend(self, vectors: Tensor, logits: Tensor | None = None) -> None:
        fresh = orthonormalise(vectors, self.basis, self._group)
        if len(fresh):
            self._fill(fresh, self._append(fresh))

    def _keep_some(self, rows: slice | Tensor, block: Tensor) -> tuple[Tensor, Tensor]:
        places = torch.arange(rows.start, rows.stop, device=block.device) if isinstance(rows, slice) else rows
        if block.layout != torch.strided:  # sparse blocks are in memory anyway
            return places, block
        picks = self._random.permutation(len(block))[: -(-_PREVIEW_ROWS * len(block) // self._n_rows)]
        return places[picks], block[picks]

    def gradient_pass(
        self, weights: Tensor, dual: Tensor, l2: Tensor, fresh: bool, row_weights: Tensor | None = None
    ) -> GradientPass:
        factors = dual if row_weights is None else torch.cat([dual, row_weights[None]])
        total: Tensor | None = None
        vectors = self._design.scaled(weights)
        logits = allocate(tuple(dual.shape), dual.dtype, dual.device) if fresh else None
        kept = [(torch.empty(0, dtype=torch.long, device=dual.device), weights[:0])]
        for rows, block in self._rows.blocks() if fresh or row_weights is not None else self._rows.operands():
            part = rmatmul(block, factors[:, rows])
            total = part if total is None else total.add_(part)
            if logits is not None:
                logits[:, rows] = matmul(block, vectors)
            if row_weights is not None:
                kept.append(self._keep_some(rows, block))
        total = weights.new_zeros(len(factors), weights.shape[1]) if total is None else total
        total = self._design.scaled(self._group.all_reduce(total))
        gradient = torch.addcmul(total[: len(dual)], weights, l2)
        outside = gradient.addmm(self.coordinates(gradient), self.basis, alpha=-1) if self._orthonormal else gradient
        preview = None
        if row_weights is not None:
            seen = torch.cat([matmul(block, self._design.scaled(outside)) for _, block in kept], 1)
            preview = Preview(torch.cat([places for places, _ in kept]), seen, outside @ total[-1])
        found = self.norms_and_errors(weights, dual, gradient)
        return GradientPass(*found, outside, self.norms(outside, None), logits, preview=preview)


class FullSpace(Space):
    """The space of all weights, where Q = I. `earlier` is the number of passes that were taken before it was made."""

    complete = True

    def __init__(self, matrix: Matrix, earlier: int, row_norm: float) -> None:
        self.matrix, self._earlier, self.row_norm = matrix, earlier, row_norm

    @property
    def passes(self) -> int:
        return self._earlier + self.matrix.passes

    def matmul(self, vectors: Tensor) -> Tensor:
        return self.matrix.matmul(self.coordinates(vectors))

    def gradient_pass(
        self, weights: Tensor, dual: Tensor, l2: Tensor, fresh: bool, row_weights: Tensor | None = None
    ) -> GradientPass:
        gradient = self.matrix.rmatmul(dual).addcmul_(self.coordinates(weights), l2)
        found = self.norms_and_errors(weights, dual, gradient)
        logits = self.matmul(weights) if fresh else None
        return GradientPass(*found, weights[:, :0], torch.zeros_like(found[0]), logits)


class RowSpan(Space):
    """The span of the rows, which holds the optimum. Solvers see n coordinates, and certificates all of A.

    With AAᵀ = LLᵀ in float64, the basis Qᵀ = L⁻¹A is never formed, and AQ is L.
    """

    complete = True

    def __init__(self, whole: FullSpace) -> None:
        self._whole, self.row_norm, self._rows = whole, whole.row_norm, Promoted(whole.matrix).gathered()
        self._factor = nystrom_factor(gram(self._rows))
        self.matrix = Matrix(self._factor.to(whole.matrix.dtype).contiguous())

    @property
    def passes(self) -> int:
        return self._whole.passes

    def weights(self, coef: Tensor) -> Tensor:
        return (solve_triangular(self._factor, coef.double(), upper=False, left=False) @ self._rows).to(coef.dtype)

    def coordinates(self, vectors: Tensor) -> Tensor:
        return solve_triangular(self._factor, self._rows @ vectors.double().T, upper=False).T.to(vectors.dtype)

    def matmul(self, vectors: Tensor) -> Tensor:
        return self._whole.matmul(vectors)

    def gradient_pass(
        self, weights: Tensor, dual: Tensor, l2: Tensor, fresh: bool, row_weights: Tensor | None = None
    ) -> GradientPass:
        return self._whole.gradient_pass(weights, dual, l2, fresh)


class StreamedSpace(FullSpace):
    """The whole space over rows that are not one tensor. It serves a certificate, but no iterative solver."""

    def __init__(self, design: Design) -> None:
        super().__init__(design.rows, 0, design.row_norm)  # type: ignore[arg-type]
        self._design = design

    def matmul(self, vectors: Tensor) -> Tensor:
        return self._design.matmul(vectors)
