"""Estimates of work and of memory that several routes share. Work is in the units of `Prices`."""

from torchsketch.fit.plan import Request, Shape
from torchsketch.solvers.fused_passes import keeps_edges
from torchsketch.solvers.fused_preconditioner import MOST_AXES, leading_size, rows_per_output, sample_size
from torchsketch.solvers.hessian import USUAL_STEPS, Work, block_count

_HESSIANS = 3  # that a fit samples, unless its loss is quadratic
_MANY_OUTPUTS = 2  # times the steps, where the outputs have no whole Hessians of their own
_FEWEST_ROUNDS, _ROUNDS_PER_ROOT, _USUAL_ROUNDS = 3, 2.2, 12
_NON_SMOOTH = 4  # times the rounds of a smooth loss, and times the steps in each
_SATURATED = 0.06  # the mean curvature of a softmax near the optimum; a squared hinge has four times as much
_PATH_FITS = 3  # an iterative search for l2 costs as much as so many fits
_PATH_VALUES = 12  # that l2="auto" tries

_SHARED_VALUES = 3


def path_length(request: Request) -> int:
    """Return how many values of l2 are still to be tried."""
    if not request.searches:
        return 0
    return len(request.settings.l2) if isinstance(request.settings.l2, tuple) else _PATH_VALUES


def fits(request: Request) -> int:
    """Return how many single fits an iterative route's work amounts to."""
    return _PATH_FITS * request.shape.folds if request.searches else 1


def one_pass(shape: Shape, vectors: int) -> float:
    """Return the work of multiplying A by so many vectors."""
    return shape.prices.product(shape.likely_rows, shape.n_features, vectors, shape.fetch)


def newton(request: Request, columns: int, steps: float | None = None, fetch: float = 0, reused: bool = False) -> float:
    """Return the work of Newton steps on so many columns, with their Hessians. By default they make up a whole fit."""
    shape, sharpness = request.shape, _NON_SMOOTH if request.settings.loss.is_non_smooth else 1
    work = Work(shape.prices, shape.likely_rows, shape.outputs, columns, shape.quadratic, reused)
    hessians = 1 if shape.quadratic else _HESSIANS * sharpness**2
    steps = (USUAL_STEPS * sharpness if steps is None else steps) * (_MANY_OUTPUTS if work.leading else 1)
    step = work.step + 2 * shape.likely_rows * columns * fetch
    return hessians * work.hessian(work.hessian_rows) + sharpness * steps * step


def expected_rounds(request: Request, size: int) -> float:
    """Return the rounds that a subspace of `size` columns is expected to take.

    Growth acts like conjugate gradients on what the sketch misses, so its rounds go as the square root of the
    condition number there.
    """
    shape, loss = request.shape, request.settings.loss
    is_curved = loss.quadratic or (loss.task == "regression" and not loss.is_non_smooth)
    curvature = 1.0 if is_curved else _SATURATED * max(2 * (loss.smoothness or 0), 1)
    condition = curvature * shape.condition(size + _FEWEST_ROUNDS * shape.outputs)
    rounds = _FEWEST_ROUNDS + _ROUNDS_PER_ROOT * condition**0.5 if shape.shows_spectrum else _USUAL_ROUNDS
    return rounds * (_NON_SMOOTH if loss.is_non_smooth else 1)


def _search_by_eigenvectors(request: Request) -> float:
    shape, prices = request.shape, request.shape.prices
    side, rows = min(shape.likely_rows, shape.n_features), shape.likely_rows
    rotating = 0 if side == rows else 6 * prices.gram(rows, side)  # with the Gram matrix, all in float64
    return rotating + prices.eigh * side**3 + path_length(request) * prices.product(rows, side, shape.outputs)


def _search_by_factors(request: Request, side: int) -> float:
    shape, prices = request.shape, request.shape.prices
    each = prices.cholesky * side**3 + prices.product(side, side, shape.outputs) + prices.launch
    return shape.folds * path_length(request) * each


def leaves_one_out(request: Request, side: int) -> bool:
    """Return whether to search by leave-one-out: if one fold is too few rows, and folds are not much cheaper."""
    is_possible = request.shape.allows_leave_one_out and request.shape.folds > 1
    return is_possible and _search_by_eigenvectors(request) < 2 * _search_by_factors(request, side)


def gram_solve(request: Request, side: int, is_gathered: bool) -> float:
    """Return the work of a Gram matrix with this `side`, any search for l2, a Cholesky factor and the certificate."""
    shape = request.shape
    other_side = shape.n_features if side != shape.n_features else shape.likely_rows
    gram = 0 if is_gathered else shape.prices.gram(other_side, side) + one_pass(shape, shape.outputs)
    search = _search_by_eigenvectors(request) if leaves_one_out(request, side) else _search_by_factors(request, side)
    return gram + search + shape.prices.cholesky * side**3 + 2 * one_pass(shape, shape.outputs)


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
