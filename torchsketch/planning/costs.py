"""Every constant of the cost model, and the estimates of memory."""

from dataclasses import dataclass

from torchsketch.planning.plan import Limits, Shape
from torchsketch.planning.settings import Settings
from torchsketch.solvers.corrections import corrected_rows
from torchsketch.solvers.hessian import ROWS_A_COLUMN, block_count

# Columns of a sketch.
SMALLEST_SKETCH = 32  # that the memory budget may force
SPARSE_SKETCH = 64  # for sparse rows, which are small beside a dense basis
KEPT_SKETCH = 256  # when passes only read A
LARGEST_SKETCH = 1280  # when they compute it again
ONE_SHOT_SKETCH = 1024  # for the paper's estimators, and for a kernel
LARGEST_NYSTROM, NYSTROM_SHARE = 2048, 8  # rows that precondition a kernel system; one in so many
SKETCH_PASSES = 3  # that the projection may cost, since a larger sketch saves rounds
SUBSPACE_COLUMNS = 4096  # beyond which compressing beats growing

POWER_ROWS = 2048  # sampled for a power iteration, which makes half the columns as good as all
POWER_SHARE = 4  # the data must have so many times those rows
MANY_OUTPUTS = 32  # beyond which a round is wide enough for all the columns to be worth having

ROUNDS = 12  # of a typical fit
FULL_SHARE = 0.6  # of the width, at which a subspace of kept rows saves nothing
HESSIAN_ROUNDS = 1.5 * ROUNDS  # the Newton steps that a Hessian of A may cost and still pay
HESSIANS = 3  # that a fit on A samples, unless its loss is quadratic
SPARSE_WIDTH = 256  # up to which a sparse A is no larger dense than AQ would be
FEW_OUTPUTS = 2  # up to which a round adds too few columns
STREAMED_GRAM_WIDTH = 4096  # up to which two passes are worth a Gram matrix, whatever a pass costs
SHARED_VALUES = 3  # of l2 that ride on the same passes, when passes are expensive
ROUNDING_SHARE = 0.1  # of tol, that rounding may take before float64 is called for
FLOAT32_TOL = 5e-7  # below which a float32 head cannot be certified, however it is fitted

# What a pass costs, in columns of AQ.
READ_COST = 128
BACKBONE_COST = LARGEST_SKETCH

# Costs in operations of a large matrix product, for a squared loss.
GRAM = 1.15  # for each row and pair of columns
CHOLESKY, EIGH = 0.7, 20  # times the cube of the side
THIN = 32  # outputs, below which a product takes as long as reading A; half that for one
SAMPLED_STEPS = 9  # of Newton, with a Hessian of sampled rows
GROWTH_ROUNDS = 40  # of a subspace
PATH_FITS = 3  # that an iterative search for l2 costs
PATH_LENGTH = 16  # of l2="auto"

# Blocks of rows: enough to run products at full rate or to fill a GPU, and small beside the budget.
BLOCK_BYTES, BLOCK_ROWS = {"cpu": 1 << 25, "gpu": 1 << 28}, {"cpu": 8192, "gpu": 65536}
FEWEST_BLOCK_ROWS, SPARSE_BLOCK_ROWS = 512, 16384
BLOCKS_IN_BUDGET = 16


def values_at_once(settings: Settings, shape: Shape) -> int:
    """Return how many values of l2 are solved together on a path."""
    return SHARED_VALUES if settings.chooses_l2 and (shape.kernel or not shape.kept) else int(settings.chooses_l2)


def path_length(settings: Settings) -> int:
    return len(settings.l2) if isinstance(settings.l2, tuple) else PATH_LENGTH if settings.chooses_l2 else 1


def _rows(shape: Shape) -> int:
    return shape.rows or 10 * shape.width  # a stream of unknown length is taken to be long


def grows_slowly(shape: Shape, settings: Settings) -> bool:
    """A round adds a column an output, and under a squared loss no row ever drops out of the problem."""
    return settings.loss.quadratic and shape.outputs <= FEW_OUTPUTS and shape.width >= 8 * KEPT_SKETCH


def kept_sketch(shape: Shape, settings: Settings) -> int:
    return KEPT_SKETCH * (2 if grows_slowly(shape, settings) else 1)


def iterative_cost(shape: Shape, settings: Settings) -> float:
    """Return the cheaper of Newton on A and growth."""
    rows, width = _rows(shape), shape.width
    product = (
        2
        * rows
        * width
        * max(shape.outputs, (THIN if shape.outputs > 1 else THIN / 2) if shape.kept else shape.pass_cost)
    )
    cost = 2 * GROWTH_ROUNDS * product + 2 * rows * width * kept_sketch(shape, settings)
    if shape.kept:
        hessian = GRAM * min(2 * ROWS_A_COLUMN * width, rows) * width**2 + CHOLESKY * width**3
        cost = min(cost, hessian + 2 * SAMPLED_STEPS * product)
    return cost * (PATH_FITS * shape.folds if settings.chooses_l2 else 1)


def direct_cost(shape: Shape, settings: Settings) -> float:
    return (GRAM * _rows(shape) + (EIGH if settings.chooses_l2 else CHOLESKY) * shape.width) * shape.width**2


def row_gram_cost(shape: Shape, settings: Settings) -> float:
    rows = _rows(shape)
    return (GRAM * shape.width + CHOLESKY * rows * shape.folds * path_length(settings)) * rows**2


@dataclass(frozen=True)
class Footprint:
    """Bytes on the fullest rank, for `solutions` held at once."""

    shape: Shape
    solutions: int
    corrected: bool  # may many outputs get Hessians of their own?

    @classmethod
    def of(cls, shape: Shape, settings: Settings) -> "Footprint":
        return cls(shape, 1 + shape.folds * values_at_once(settings, shape), not settings.loss.quadratic)

    def logits(self) -> int:
        return self.shape.local_rows * (self.shape.outputs * (2 + 2 * self.solutions) + 16) * self.shape.itemsize

    def solver(self, size: int) -> int:
        """The Hessian's factors while they are replaced, the L-BFGS pairs, and the weights."""
        shape = self.shape
        factors = 4 * block_count(shape.outputs, size) * size**2
        if block_count(shape.outputs, size) < shape.outputs and shape.ranks == 1 and self.corrected:
            own = corrected_rows(shape.local_rows, shape.outputs, size)
            factors += shape.outputs * (2 * own * (size + own) + shape.local_rows) + 6 * size**2 * (own > 0)
        return (factors + shape.outputs * (50 * size + 6 * self.solutions * shape.width)) * shape.itemsize

    def basis(self, size: int) -> int:
        return int(3.25 * size * self.shape.width) * self.shape.itemsize  # while it is orthonormalised or moved

    def projection(self, size: int) -> int:
        return int(1.5 * size * self.shape.local_rows) * self.shape.itemsize  # with room to grow

    def subspace(self, size: int) -> int:
        return self.logits() + self.solver(size) + self.basis(size) + self.projection(size)

    def subspace_fits(self, size: int, limits: Limits, place: str) -> bool:
        """Does it fit with AQ on the "device", the "host" or the "disk"?"""
        if place == "device":
            return self.subspace(size) <= limits.device
        elsewhere = limits.disk if place == "disk" else self.projection(size) <= (limits.host or -1)
        return elsewhere and self.subspace(size) - self.projection(size) <= limits.device

    def full(self, copied: bool) -> int:
        shape = self.shape
        return copied * shape.local_rows * shape.width * shape.itemsize + self.logits() + self.solver(shape.width)

    def direct(self, values: int, holds_out: bool) -> int:
        """The sums in two types and the factor, or the eigenvectors in float64; then the logits of every value."""
        shape, side = self.shape, self.shape.width + self.shape.outputs
        logits = shape.local_rows * (shape.outputs * (8 + values * holds_out) + 16 + 2 * values)
        return ((6 if values == 1 else 12) * side**2 + 2048 * side + logits) * shape.itemsize

    def row_gram(self, copied: bool) -> int:
        shape, rows = self.shape, self.shape.local_rows
        weights = 6 * self.solutions * shape.outputs * shape.width
        return (
            copied * rows * shape.width + (2 + 2 * self.solutions) * rows**2 + weights
        ) * shape.itemsize + self.logits()

    def kernel_ridge(self, size: int) -> int:
        return (3 * size * self.shape.width + 3 * size**2) * self.shape.itemsize + 4 * self.logits()

    def sparse(self) -> int:
        """The matrix, its transpose and their sorting; the vectors of conjugate gradients; and the weights."""
        shape = self.shape
        vectors = 12 * min(shape.width, shape.entries or shape.width) + 3 * self.solutions * shape.width
        return 100 * shape.entries + 32 * shape.width + shape.outputs * vectors * shape.itemsize + 2 * self.logits()
