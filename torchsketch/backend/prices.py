"""What each kind of work costs on a device. The unit is one floating-point operation of a large matrix product."""

from dataclasses import dataclass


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


CPU_PRICES = Prices(read=36, logit=800, launch=1e8, cholesky=0.7, eigh=25, triangle=1.15)

# Not measured; `torchsketch check` prints a device's own beside these. NVIDIA's data sheet gives an H100 67 TFLOP/s in
# float32, 3.35 TB/s from its memory and 64 GB/s each way over PCIe 5, which makes `read` and BUS. The others are
# guesses: sixty operators of 7 µs, factorisations that fill a GPU badly, and a Gram matrix computed whole.
GPU_PRICES = Prices(read=80, logit=1600, launch=3e10, cholesky=6, eigh=200, triangle=2)
BUS = 4200  # an entry that is held on the host
