"""How much memory each route is expected to take."""

from dataclasses import dataclass

from torchsketch.planning.plan import MOST_HELD_ROWS, Limits, Shape
from torchsketch.planning.settings import Settings
from torchsketch.solvers.fused.passes import tile_rows
from torchsketch.solvers.fused.preconditioner import BATCH_ENTRIES, leading_size, rows_per_output
from torchsketch.solvers.fused.projection import MOST_AXES, sample_size
from torchsketch.solvers.fused.solver import MEMORY
from torchsketch.solvers.hessian import block_count

_SHARED_VALUES = 3


def values_at_once(shape: Shape) -> int:
    """Return how many values of l2 ride on the same passes."""
    return _SHARED_VALUES if shape.kernel or not shape.kept else 1


@dataclass(frozen=True)
class Footprint:
    """Bytes on the fullest rank, for `solutions` held at once."""

    shape: Shape
    solutions: int
    corrected: bool  # may many outputs get Hessians of their own?

    @classmethod
    def of(cls, shape: Shape, settings: Settings) -> "Footprint":
        return cls(shape, 1 + (shape.folds * values_at_once(shape) if settings.chooses_l2 else 0), not shape.quadratic)

    def logits(self) -> int:
        return self.shape.local_rows * (self.shape.outputs * (2 + 2 * self.solutions) + 16) * self.shape.itemsize

    def solver(self, size: int) -> int:
        """The Hessian's factors while they are replaced, the L-BFGS pairs, and the weights."""
        shape = self.shape
        factors = 4 * block_count(shape.outputs, size) * size**2 * shape.itemsize
        if block_count(shape.outputs, size) < shape.outputs and self.corrected:
            leading = leading_size(shape.local_rows, size, shape.outputs)
            curvature = 2 * shape.outputs * shape.local_rows * shape.itemsize
            factors = 2 * self._class_hessians(size, leading) + self._axes(size, min(size, MOST_AXES)) + curvature
        return factors + shape.outputs * (50 * size + 6 * self.solutions * shape.width) * shape.itemsize

    def _axes(self, width: int, rank: int) -> int:
        """The sampled rows and the eigendecomposition's work space."""
        sampled = min(sample_size(rank), self.shape.local_rows)
        return (2 * sampled * width + 5 * rank * width) * self.shape.itemsize

    def _class_hessians(self, width: int, size: int) -> int:
        """AQ in half precision, the blocks, the sampled entries with their sorting, and the classes' graph."""
        shape, outputs = self.shape, self.shape.outputs
        entries = outputs * min(rows_per_output(size) * 5 // 4, shape.local_rows)
        dense = outputs * (size**2 + 4 * width + 6 * outputs) + min(width, MOST_AXES) * width
        return 2 * shape.local_rows * size + 64 * entries + dense * shape.itemsize

    def fused(self, size: int, rank: int, on_cpu: bool) -> int:
        """Nothing here grows with rows times outputs: a search keeps logits only for its held-out rows."""
        shape, outputs, width = self.shape, self.shape.outputs, self.shape.width
        rows = min(tile_rows(outputs, on_cpu), shape.local_rows)
        tile = rows * (10 * outputs + 3 * width)
        batch = 4 * min(BATCH_ENTRIES["cpu" if on_cpu else "gpu"], outputs * rows_per_output(size) * size)
        vectors = (4 * MEMORY + 16 + 3 * (self.solutions - 1)) * outputs * width
        held = min(shape.local_rows * shape.folds // 5, 2 * MOST_HELD_ROWS) * outputs * (self.solutions > 1)
        solving = self._class_hessians(width, size) + (max(tile, batch) + vectors + held) * shape.itemsize
        return max(self._axes(width, rank), solving) + 64 * shape.local_rows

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

    def direct(self, searches: bool) -> int:
        """The sums in two types and a factor, the logits, and for a search the held-out rows and each fold's sum."""
        shape = self.shape
        held = min(shape.local_rows, shape.folds * 2 * MOST_HELD_ROWS) if shape.rows_apart else shape.local_rows
        search = (
            (4 * held + (shape.folds + 6) * shape.width) * shape.width + 6 * held * shape.outputs if searches else 0
        )
        logits = shape.local_rows * (8 * shape.outputs + 16)
        return ((6 * shape.width + 12 * shape.outputs + 2048) * shape.width + logits + search) * shape.itemsize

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
