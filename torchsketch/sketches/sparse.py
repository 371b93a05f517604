"""The space of a sparse A: every direction that its rows reach, in fewer coordinates."""

import torch
from torch import Tensor

from torchsketch.backend.design import Design
from torchsketch.backend.sparse import SparseMatrix, from_entries
from torchsketch.sketches.linear import FullSpace
from torchsketch.sketches.subspace import Probe


class SparseSpace(FullSpace):
    """Feature j is `factors[j]` of coordinate `places[j]`. The factors of one coordinate have unit norm."""

    def __init__(self, matrix: SparseMatrix, places: Tensor, factors: Tensor, earlier: int, row_norm: float) -> None:
        super().__init__(matrix, earlier, row_norm)  # type: ignore[arg-type]
        self._places, self._factors = places, factors

    def weights(self, coef: Tensor) -> Tensor:
        return coef.index_select(1, self._places).mul_(self._factors)

    def coordinates(self, vectors: Tensor) -> Tensor:
        return vectors.new_zeros(len(vectors), self.matrix.width).index_add_(1, self._places, vectors * self._factors)

    def images(self, vectors: Tensor) -> Tensor:
        return self.matrix.times(self.coordinates(vectors))

    def probe(self, weights: Tensor, dual: Tensor, l2: Tensor, fresh: bool, row_weights: Tensor | None = None) -> Probe:
        coef = self.coordinates(weights)
        found = self.findings(weights, dual, self.matrix.combine(dual).addcmul_(coef, l2))
        return Probe(*found, weights[:, :0], torch.zeros_like(found[0]), self.matrix.times(coef))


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
    value, row = value if scale is None else value.mul_(scale[column]), torch.repeat_interleave(lengths)
    uses = rows.group.sum(torch.bincount(column, minlength=rows.width))
    shared = uses > (rows.group.size == 1)  # ranks do not merge, as they would have to agree on the rows' places
    places, factors = shared.cumsum(0).sub_(1).clamp_min_(0), shared.to(value.dtype)
    width, stays = int(shared.sum()), shared.index_select(0, column)

    # A row's first lone entry stays, and stands for them all.
    lone = stays.logical_not().nonzero()[:, 0]
    lone_row, lone_column, lone_value = (part.index_select(0, lone) for part in (row, column, value))
    norms = value.new_zeros(rows.count).index_add_(0, lone_row, lone_value.square()).sqrt_().index_select(0, lone_row)
    firsts = lone_row.diff(prepend=lone_row[:1] - 1) != 0
    places[lone_column], factors[lone_column] = (
        firsts.cumsum(0) + (width - 1),
        (lone_value / norms).nan_to_num_(0, 0, 0),
    )
    value[lone], stays[lone] = norms, firsts
    kept, width = stays.nonzero()[:, 0], max(width + int(firsts.sum()), 1)
    row, column, value = (part.index_select(0, kept) for part in (row, column, value))
    matrix = from_entries(row, places.index_select(0, column), value, (rows.count, width), rows.group)
    return SparseSpace(matrix, places, factors, rows.passes, design.row_norm)
