"""The space of a sparse A: every direction that its rows reach, in fewer coordinates."""

import torch
from torch import Tensor

from torchsketch.backend.matrix import RowBlocks
from torchsketch.backend.sparse import SparseMatrix, entry_rows, from_entries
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


def sparse_space(rows: RowBlocks, scale: Tensor | None, row_norm: float) -> SparseSpace:
    """Drop the empty columns, and merge those that only one row has into one column for that row.

    The optimal weights of such columns are in proportion to that row's values, so nothing is lost. In text they
    are most of the columns.
    """
    parts = [
        (torch.zeros(0, dtype=torch.long, device=rows.device),) * 2
        + (torch.zeros(0, dtype=rows.dtype, device=rows.device),)
    ]
    for which, block in rows.blocks():
        assert isinstance(which, slice)
        parts.append((entry_rows(block).add_(which.start), block.col_indices().long(), block.values()))
    row, column, value = (torch.cat(part) for part in zip(*parts, strict=True))
    value, count = value if scale is None else value * scale[column], rows.count
    uses = rows.group.sum(torch.bincount(column, minlength=rows.width))
    shared = uses > (rows.group.size == 1)  # ranks do not merge, as they would have to agree on the rows' places
    places, factors = shared.cumsum(0).sub_(1).clamp_min_(0), shared.to(value.dtype)
    width, stays = int(shared.sum()), shared.index_select(0, column)
    lone, stays = stays.logical_not().nonzero()[:, 0], stays.nonzero()[:, 0]
    lone_row, lone_column, lone_value = (part.index_select(0, lone) for part in (row, column, value))
    norms = value.new_zeros(count).index_add_(0, lone_row, lone_value.square()).sqrt_()
    owners, every = norms.nonzero()[:, 0], torch.arange(count, device=row.device)
    places[lone_column] = ((norms > 0).cumsum(0) + (width - 1)).clamp_min_(0)[lone_row]
    factors[lone_column] = (lone_value / norms[lone_row]).nan_to_num_(0, 0, 0)
    merged = torch.arange(width, width + len(owners), device=row.device)
    width = max(width + len(owners), 1)
    row = torch.cat([row.index_select(0, stays), owners, every])
    column = torch.cat([places.index_select(0, column.index_select(0, stays)), merged, torch.full_like(every, width)])
    value = torch.cat([value.index_select(0, stays), norms[owners], torch.ones_like(norms)])
    matrix = SparseMatrix(
        from_entries(row, column, value, (count, width + 1)),
        from_entries(column, row, value, (width + 1, count)),
        rows.group,
    )
    return SparseSpace(matrix, places, factors, rows.passes, row_norm)
