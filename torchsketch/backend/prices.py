"""What each kind of work costs on a device. The unit is one floating-point operation of a large matrix product."""

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Prices:
    read: float  # reading one entry of a matrix in a product with one vector; twice that with several
    logit: float  # evaluating the loss at one logit
    launch: float  # the fixed overhead of the operators in one step of a solver
    cholesky: float  # a Cholesky factorisation, over the cube of the matrix's side
    eigh: float  # the same for an eigendecomposition in float64
    triangle: float  # a Gram matrix, for each row and pair of columns

    def product(self, rows: float, n_columns: float, vectors: int, fetch: float = 0) -> float:
        """`fetch` is the price of an entry that has to be brought or computed first."""
        return rows * n_columns * (fetch + max(2 * vectors, self.read * min(vectors, 2)))

    def sparse_product(self, entries: float, vectors: int) -> float:
        """A stored entry costs about as much as ten dense ones."""
        return self.product(entries, 10, vectors)

    def gram(self, rows: float, n_columns: float) -> float:
        return rows * n_columns * (self.triangle * n_columns + 4 * self.read)  # the rows are copied and centred


CPU = Prices(read=36, logit=800, launch=1e8, cholesky=0.7, eigh=25, triangle=1.15)

# Not measured. NVIDIA's data sheet gives an A100 19.5 TFLOP/s in float32, 1,555 GB/s from its memory and 32 GB/s each
# way over PCIe 4, which makes `read` and BUS. The others are guesses: a hundred operators of 5 µs, factorisations that
# fill a GPU badly, and a Gram matrix computed whole.
GPU = Prices(read=50, logit=1000, launch=1e10, cholesky=3, eigh=100, triangle=2)
BUS = 2400  # an entry that is held on the host


def prices_on(device: torch.device) -> Prices:
    return CPU if device.type == "cpu" else GPU
