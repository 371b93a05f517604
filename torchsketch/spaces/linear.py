"""Spaces of a linear head's weights: the sketched subspace, and the whole space of dense or sparse rows."""

import torch
from torch import Tensor

from torchsketch.ops.linalg import nystrom_factor, orthonormalise, solve_triangular
from torchsketch.ops.matrix import Design, Matrix, Promoted
from torchsketch.ops.memory import allocate
from torchsketch.ops.products import gram, matmul, rmatmul
from torchsketch.ops.random import Random
from torchsketch.ops.sparse import SparseMatrix, from_entries
from torchsketch.ops.transfers import send
from torchsketch.spaces.subspace import ColumnBudget, GradientPass, Preview, Space, Subspace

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
        columns: ColumnBudget,
        random: Random,
        *,
        expensive: bool,
        orthonormal: bool,
    ) -> None:
        super().__init__(basis, design.rows.n_rows, columns, design.rows.group)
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


class SparseSpace(FullSpace):
    """The weight of feature j is `factors[j]` times coordinate `places[j]`. One coordinate's factors have unit norm."""

    def __init__(self, matrix: SparseMatrix, places: Tensor, factors: Tensor, earlier: int, row_norm: float) -> None:
        super().__init__(matrix, earlier, row_norm)  # type: ignore[arg-type]
        self._places, self._factors = places, factors

    def weights(self, coef: Tensor) -> Tensor:
        return coef.index_select(1, self._places).mul_(self._factors)

    def coordinates(self, vectors: Tensor) -> Tensor:
        coef = vectors.new_zeros(len(vectors), self.matrix.n_columns)
        return coef.index_add_(1, self._places, vectors * self._factors)


def sparse_space(design: Design) -> SparseSpace:
    """Drop the empty columns, and merge those that only one row has into one column for that row.

    The optimal weights of such columns are in proportion to that row's values, so nothing is lost. In text they
    are most of the columns.
    """
    rows, scale = design.rows, design.scale
    blocks = [block for _, block in rows.blocks()]
    whole = torch.zeros(0, dtype=torch.long, device=rows.device)
    lengths = torch.cat([whole, *(block.crow_indices().diff() for block in blocks)])
    column = torch.cat([whole, *(block.col_indices() for block in blocks)])
    value = torch.cat([whole.to(rows.dtype), *(block.values() for block in blocks)])
    value = value if scale is None else value.mul_(scale[column])
    row = torch.repeat_interleave(lengths)
    uses = rows.group.all_reduce(torch.bincount(column, minlength=rows.n_columns))
    shared = uses > (rows.group.size == 1)  # ranks do not merge, as they would have to agree on the rows' places
    places, factors = shared.cumsum(0).sub_(1).clamp_min_(0), shared.to(value.dtype)
    n_columns, stays = int(shared.sum()), shared.index_select(0, column)

    # A row's first lone entry stays, and stands for them all.
    lone = stays.logical_not().nonzero()[:, 0]
    lone_row, lone_column, lone_value = (part.index_select(0, lone) for part in (row, column, value))
    norms = value.new_zeros(rows.n_rows).index_add_(0, lone_row, lone_value.square()).sqrt_().index_select(0, lone_row)
    firsts = lone_row.diff(prepend=lone_row[:1] - 1) != 0
    places[lone_column] = firsts.cumsum(0) + (n_columns - 1)
    factors[lone_column] = (lone_value / norms).nan_to_num_(0, 0, 0)
    value[lone], stays[lone] = norms, firsts
    kept, n_columns = stays.nonzero()[:, 0], max(n_columns + int(firsts.sum()), 1)
    row, column, value = (part.index_select(0, kept) for part in (row, column, value))
    matrix = from_entries(row, places.index_select(0, column), value, (rows.n_rows, n_columns), rows.group)
    return SparseSpace(matrix, places, factors, rows.passes, design.row_norm)
