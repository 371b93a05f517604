"""How much work each route is expected to take. `backend/prices.py` has what the work costs."""

from torchsketch.planning.plan import Request, Shape
from torchsketch.planning.settings import Settings
from torchsketch.solvers.fused.preconditioner import hessian_price, rough_size
from torchsketch.solvers.fused.projection import axes_price
from torchsketch.solvers.hessian import Work
from torchsketch.solvers.newton import USUAL_STEPS

HESSIANS = 3  # that a fit samples, unless its loss is quadratic
STEPS_A_ROUND = 3
MANY_OUTPUTS = 2  # times the steps, where the outputs have no whole Hessians of their own
INTERIOR_STEPS = 20
FUSED_PASSES = 16
FEWEST_ROUNDS, ROUNDS_A_ROOT, USUAL_ROUNDS = 3, 2.2, 12
NON_SMOOTH = 4  # times the rounds of a smooth loss, and times the steps in each
SATURATED = 0.06  # the mean curvature of a classifier's loss near the optimum
PATH_FITS = 3  # that an iterative search for l2 costs
PATH_VALUES = 12  # that l2="auto" tries


def path_length(settings: Settings) -> int:
    return len(settings.l2) if isinstance(settings.l2, tuple) else PATH_VALUES if settings.chooses_l2 else 0


def _fits(request: Request) -> int:
    """A solve that is slow is expected to go on for as long again, and the others to be like it."""
    return (PATH_FITS * request.shape.folds if request.settings.chooses_l2 else 1) * max(request.steps_done // 8, 1)


def _pass(shape: Shape, vectors: int) -> float:
    return shape.prices.product(shape.likely_rows, shape.width, vectors, shape.fetch)


def _newton(request: Request, width: int, steps: float, fetch: float = 0, reused: bool = False) -> float:
    """Return the cost of so many steps on `width` columns, with their Hessians."""
    shape, sharp = request.shape, 1 if request.settings.loss.smoothness else NON_SMOOTH
    work = Work(shape.prices, shape.likely_rows, shape.outputs, width, shape.quadratic, reused)
    hessians = 1 if shape.quadratic else HESSIANS * sharp**2
    steps *= MANY_OUTPUTS if work.leading else 1
    step = work.step + 2 * shape.likely_rows * width * fetch
    return hessians * work.hessian(work.hessian_rows) + sharp * steps * step


def expected_rounds(request: Request, size: int) -> float:
    """Growth is like conjugate gradients on what the sketch misses: its rounds go as the root of a condition number."""
    loss = request.settings.loss
    curvature = 1.0 if loss.quadratic or (loss.task == "regression" and loss.smoothness) else SATURATED
    rounds = (
        FEWEST_ROUNDS
        + ROUNDS_A_ROOT * (curvature * request.shape.condition(size + FEWEST_ROUNDS * request.shape.outputs)) ** 0.5
    )
    rounds = rounds if request.shape.shows_spectrum else USUAL_ROUNDS
    return rounds * (1 if loss.smoothness else NON_SMOOTH)


def growth(request: Request, size: int, worth: int = 1) -> float:
    """Each of the `size` columns is `worth` so many of a plain sketch."""
    shape = request.shape
    rounds = (
        max(expected_rounds(request, worth * size) - request.rounds_done, 1)
        if request.rounds_left is None
        else request.rounds_left
    )
    width = int(min(size + rounds * shape.outputs / 2, shape.width))
    sketching = 0 if request.grown else _pass(shape, size) + 4 * shape.prices.gram(shape.width, size)
    passes = rounds * 2 * (_pass(shape, shape.outputs) + shape.prices.launch)
    return sketching + _fits(request) * (passes + _newton(request, width, rounds * STEPS_A_ROUND, reused=True))


def full(request: Request, copied: bool) -> float:
    shape, steps = request.shape, USUAL_STEPS * (1 if request.settings.loss.smoothness else NON_SMOOTH)
    fits = _newton(request, shape.width, steps, 0 if copied else shape.fetch)
    return (4 * _pass(shape, 1) if copied else 0) + _fits(request) * fits


def row_span(request: Request) -> float:
    shape, prices, rows = request.shape, request.shape.prices, request.shape.likely_rows
    steps = USUAL_STEPS * (1 if request.settings.loss.smoothness else NON_SMOOTH)
    basis = 8 * prices.gram(shape.width, rows) + prices.eigh / 2 * rows**3
    return basis + _fits(request) * (_newton(request, rows, steps) + 2 * _pass(shape, shape.outputs))


def fused(request: Request, size: int) -> float:
    shape, prices = request.shape, request.shape.prices
    rows, width, outputs = shape.likely_rows, shape.width, shape.outputs
    losses = prices.logit * rows * outputs / 2
    step = prices.product(rows, width, 2 * outputs, shape.fetch) + losses + prices.product(outputs, width, 6 * width)
    preparing = axes_price(prices, rows, width, size) + 2 * (prices.product(rows, size, 2 * outputs) + losses)
    hessians = sum(hessian_price(prices, rows, width, outputs, each) for each in (rough_size(size), size))
    passes = FUSED_PASSES * (step + prices.launch)
    return preparing + 2 * rows * width * shape.fetch + _fits(request) * (hessians + passes)


def leave_one_out(shape: Shape, settings: Settings) -> float:
    side, rows = min(shape.likely_rows, shape.width), shape.likely_rows
    turning = 0 if side == rows else 6 * shape.prices.gram(rows, side)  # and the Gram matrix, in float64
    return (
        turning + shape.prices.eigh * side**3 + path_length(settings) * shape.prices.product(rows, side, shape.outputs)
    )


def factors(shape: Shape, settings: Settings, side: int) -> float:
    """Return the cost of a search with a Cholesky factor for each fold and value."""
    each = shape.prices.cholesky * side**3 + shape.prices.product(side, side, shape.outputs) + shape.prices.launch
    return shape.folds * path_length(settings) * each


def leaves_one_out(shape: Shape, settings: Settings, side: int) -> bool:
    """Where one held-out fold is too few rows, every row can be scored instead, unless that is much dearer."""
    return shape.rows_apart and shape.folds > 1 and leave_one_out(shape, settings) < 2 * factors(shape, settings, side)


def exact(request: Request, side: int, gathered: bool) -> float:
    """Return the cost of a Gram matrix with this `side`, any search, one factor, and the certificate."""
    shape, settings = request.shape, request.settings
    other = shape.width if side != shape.width else shape.likely_rows
    gram = 0 if gathered else shape.prices.gram(other, side) + _pass(shape, shape.outputs)
    search = leave_one_out(shape, settings) if leaves_one_out(shape, settings, side) else factors(shape, settings, side)
    return gram + search + shape.prices.cholesky * side**3 + 2 * _pass(shape, shape.outputs)


def interior(request: Request) -> float:
    shape, prices, side = request.shape, request.shape.prices, min(request.shape.likely_rows, request.shape.width)
    rows = shape.likely_rows * (1 if request.settings.loss.separable else 2)
    step = prices.gram(rows, side) + prices.cholesky * side**3 + prices.launch
    solve = INTERIOR_STEPS * shape.outputs * step + (8 * prices.gram(shape.width, side) if side < shape.width else 0)
    return solve * max(shape.folds * path_length(request.settings), 1) * (8 // shape.itemsize)


def sparse(request: Request) -> float:
    shape = request.shape
    return _fits(request) * USUAL_STEPS * (shape.prices.product(shape.entries, 10, shape.outputs) + shape.prices.launch)


def kernel_system(request: Request, size: int) -> float:
    """Return the cost of conjugate gradients, which take the passes of growth without its solves."""
    shape = request.shape
    return _fits(request) * expected_rounds(request, size) * (_pass(shape, shape.outputs) + shape.prices.launch)
