"""Estimates of memory that several routes share."""

from torchsketch.planning.plan import Request, Shape
from torchsketch.solvers.fused.curvature import keeps_edges
from torchsketch.solvers.fused.preconditioner import leading_size, rows_per_output
from torchsketch.solvers.fused.projection import MOST_AXES, sample_size
from torchsketch.solvers.newton_work import block_count

_SHARED_VALUES = 3


def values_at_once(shape: Shape) -> int:
    """Return how many values of l2 share each pass. Sharing pays only if a pass has to compute A again."""
    return _SHARED_VALUES if shape.kernel or not shape.kept else 1


class Footprint:
    """Each method returns bytes on the rank that has most rows."""

    def __init__(self, request: Request) -> None:
        shape = self._shape = request.shape
        self.solutions = 1 + (shape.folds * values_at_once(shape) if request.searches else 0)  # held at once

    def logits(self) -> int:
        """The n × k arrays of a solver that caches its logits."""
        shape = self._shape
        return shape.local_rows * (shape.outputs * (2 + 2 * self.solutions) + 16) * shape.itemsize

    def newton(self, size: int) -> int:
        """The Hessian's factors on `size` columns while they are replaced, the L-BFGS history, and the weights."""
        shape = self._shape
        factors = 4 * block_count(shape.outputs, size) * size**2 * shape.itemsize
        if block_count(shape.outputs, size) < shape.outputs and not shape.quadratic:
            leading = leading_size(shape.local_rows, size, shape.outputs)
            curvature = 2 * shape.outputs * shape.local_rows * shape.itemsize
            factors = 2 * self.class_hessians(size, leading) + self.axes(size, min(size, MOST_AXES)) + curvature
        return factors + shape.outputs * (50 * size + 6 * self.solutions * shape.n_features) * shape.itemsize

    def axes(self, columns: int, rank: int) -> int:
        """The rows that are sampled for `rank` principal axes, and the eigendecomposition's work space."""
        sampled = min(sample_size(rank), self._shape.local_rows)
        return (2 * sampled * columns + 5 * rank * columns) * self._shape.itemsize

    def class_hessians(self, columns: int, size: int) -> int:
        """AQ in half precision, each output's block, the sampled entries with their sorting, and the classes' graph."""
        shape, outputs = self._shape, self._shape.outputs
        entries = outputs * min(rows_per_output(size) * 5 // 4, shape.local_rows)
        each = size**2 + 4 * columns + 6 * outputs * keeps_edges(outputs, columns)
        dense = outputs * each + min(columns, MOST_AXES) * columns
        return 2 * shape.local_rows * size + 64 * entries + dense * shape.itemsize

    def projection(self, size: int) -> int:
        """AQ, with room to grow."""
        return int(1.5 * size * self._shape.local_rows) * self._shape.itemsize

    def subspace(self, size: int) -> int:
        """All that a fit in a subspace of `size` columns holds. Q counts as it is while it is orthonormalised."""
        basis = int(3.25 * size * self._shape.n_features) * self._shape.itemsize
        return self.logits() + self.newton(size) + basis + self.projection(size)
