"""The space of a sparse A: every direction that its rows reach, in fewer coordinates."""

import torch
from torch import Tensor

from torchsketch.backend.design import Design
from torchsketch.backend.sparse import SparseMatrix, from_entries
from torchsketch.sketches.linear import FullSpace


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
