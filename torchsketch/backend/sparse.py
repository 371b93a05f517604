"""A sparse matrix with its transpose built once, so that both products read rows."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.backend.group import Group
from torchsketch.backend.matrix import Blocks, RowBlocks


def csr(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support")
        return torch.sparse_csr_tensor(starts, columns, values, shape, check_invariants=False)


def with_values(block: Tensor, values: Tensor) -> Tensor:
    """Return a CSR block with other values in the same places."""
    return csr(block.crow_indices(), block.col_indices(), values, block.shape)


def entry_rows(block: Tensor) -> Tensor:
    """Return the row of each stored entry of a CSR block."""
    return torch.repeat_interleave(block.crow_indices().diff().long())


def from_entries(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """Return the CSR matrix of these entries. Those of one row keep their order."""
    index = torch.int32 if max(len(values), *shape) < 1 << 31 else torch.int64  # what MKL and cuSPARSE prefer
    rows = rows.to(index)
    order = rows.argsort(stable=True)
    starts = torch.nn.functional.pad(torch.bincount(rows, minlength=shape[0]).cumsum(0), (1, 0))
    return csr(starts.to(index), columns.to(index).index_select(0, order), values.index_select(0, order), shape)


def product(matrix: Tensor, columns: Tensor) -> Tensor:
    """Return matrix @ columns."""
    if columns.shape[1] == 1:
        return (matrix @ columns.reshape(-1))[:, None]
    return torch.addmm(columns.new_empty(()), matrix, columns.contiguous(), beta=0)


@dataclass(eq=False)
class SparseMatrix(RowBlocks):
    """`values` has a last column of ones, for a bias, which `width` leaves out."""

    values: Tensor
    transposed: Tensor
    group: Group

    def __post_init__(self) -> None:
        self.count, self.width = self.values.shape[0], self.values.shape[1] - 1
        self.dtype, self.device = self.values.dtype, self.values.device

    def blocks(self, vectors: int = 1) -> Blocks:
        raise NotImplementedError("a sparse matrix is multiplied whole")

    def forward(self, columns: Tensor) -> Tensor:
        """Return the logits (n, c) of coefficients (width + 1, c)."""
        self.passes += 1
        return product(self.values, columns)

    def backward(self, columns: Tensor) -> Tensor:
        self.passes += 1
        return self.group.sum(product(self.transposed, columns))

    def times(self, vectors: Tensor) -> Tensor:
        return self.forward(torch.nn.functional.pad(vectors, (0, 1)).T).T.contiguous()

    def combine(self, factors: Tensor) -> Tensor:
        return self.backward(factors.T)[:-1].T.contiguous()
