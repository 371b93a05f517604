"""A sparse matrix with its transpose built once, so that both products read rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.ops.checks import silenced
from torchsketch.ops.group import Group
from torchsketch.ops.matrix import Blocks, RowBlocks

# Torch gives each once a process. Version 2.11 gives the second even if the checks are turned off explicitly.
SPARSE_NOTICES = "Sparse (CSR tensor support|invariant checks)"


def csr(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    with silenced(SPARSE_NOTICES):
        return torch.sparse_csr_tensor(starts, columns, values, shape, check_invariants=False)


def with_values(block: Tensor, values: Tensor) -> Tensor:
    """Return a CSR block with other values in the same places."""
    return csr(block.crow_indices(), block.col_indices(), values, block.shape)


def shifted(block: Tensor, offset: Tensor) -> Tensor:
    """Return block + offset. A sparse block gains entries only in the columns that move."""
    if block.layout == torch.strided:
        return block + offset
    columns, count = offset.nonzero()[:, 0].to(block.col_indices().dtype), block.shape[0]
    starts = torch.arange(count + 1, dtype=columns.dtype, device=columns.device) * len(columns)
    return block + csr(starts, columns.repeat(count), offset[columns].repeat(count), block.shape)


def entry_rows(block: Tensor) -> Tensor:
    """Return the row of each stored entry of a CSR block."""
    return torch.repeat_interleave(block.crow_indices().diff().long())


def product(matrix: Tensor, columns: Tensor) -> Tensor:
    """Return matrix @ columns."""
    if columns.shape[1] == 1:
        return (matrix @ columns.reshape(-1))[:, None]
    return torch.addmm(columns.new_empty(()), matrix, columns.contiguous(), beta=0)


@dataclass(eq=False)
class SparseMatrix(RowBlocks):
    """`transposed` has a last row of ones, for a bias."""

    values: Tensor
    transposed: Tensor
    group: Group

    def __post_init__(self) -> None:
        (self.n_rows, self.n_columns) = self.values.shape
        self.dtype = self.values.dtype
        self.device = self.values.device

    def blocks(self, vectors: int = 1) -> Blocks:
        raise NotImplementedError("a sparse matrix is multiplied whole")

    def forward(self, columns: Tensor) -> Tensor:
        """Return the logits (n, c) of coefficients (width + 1, c), the bias last."""
        self.passes += 1
        return product(self.values, columns[:-1]).add_(columns[-1])

    def backward(self, columns: Tensor) -> Tensor:
        self.passes += 1
        return self.group.all_reduce(product(self.transposed, columns))

    def matmul(self, vectors: Tensor) -> Tensor:
        return self.forward(torch.nn.functional.pad(vectors, (0, 1)).T).T.contiguous()

    def rmatmul(self, factors: Tensor) -> Tensor:
        return self.backward(factors.T)[:-1].T.contiguous()


def from_entries(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int], group: Group) -> SparseMatrix:
    """Return the matrix of these entries, which are in the order of their `rows`."""
    (count, n_columns), device = shape, values.device
    index = torch.int32 if max(len(values) + count, n_columns) < 1 << 31 else torch.int64  # as MKL and cuSPARSE prefer
    rows = rows.to(index)
    columns = columns.to(index)
    every = torch.arange(count + 1, dtype=index, device=device)
    by_column, order = columns.sort(stable=True)
    starts = torch.searchsorted(by_column, torch.arange(n_columns + 1, dtype=index, device=device))
    transposed = csr(
        torch.cat([starts, starts[-1:] + count]).to(index),
        torch.cat([rows.index_select(0, order), every[:-1]]),
        torch.cat([values.index_select(0, order), values.new_ones(count)]),
        (n_columns + 1, count),
    )
    return SparseMatrix(csr(torch.searchsorted(rows, every).to(index), columns, values, shape), transposed, group)
