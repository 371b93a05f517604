"""The table of routes. Each says whether it can serve a request within the memory, and what that would cost."""

import bisect
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torchsketch.backend.memory import show_size
from torchsketch.planning import costs
from torchsketch.planning.footprint import Footprint
from torchsketch.planning.plan import Plan, Request
from torchsketch.solvers.fused.preconditioner import leading_size
from torchsketch.solvers.fused.projection import MOST_AXES
from torchsketch.solvers.hessian import MOST_BLOCKS

# Columns of a sketch.
SMALLEST_SKETCH = 64  # for sparse rows, which are small beside a dense basis; the budget may force half of it
KEPT_SKETCH = 256  # when passes only read A; up to this width, a dense copy of A is no larger than AQ
LARGEST_SKETCH = 1280  # when they compute it again
ONE_SHOT_SKETCH = 1024  # for the paper's estimators, and for a kernel
SUBSPACE_COLUMNS = 4096  # beyond which compressing beats growing
FEWEST_FUSED_OUTPUTS = 17  # with fewer, logits take little room, and whole Hessians little time
POWER_ROWS = 2048  # sampled for a power iteration, which makes half the columns as good as all


@dataclass(frozen=True)
class Offer:
    cost: float
    plan: Plan


def _offer(request: Request, route: str, reason: str, cost: float, memory: int, **details: Any) -> Offer | None:
    shape = request.shape
    if memory > request.limits.device and "projection_in" not in details:
        return None
    place = shape.storage.kind if shape.kept or shape.storage.kind != "memory" else "recomputed"
    details |= {"features_in": place, "block_rows": shape.storage.block_rows, "float64": request.float64}
    return Offer(cost, Plan(route=route, reason=reason, memory=memory, **details))


def _may_skip_the_sketch(request: Request) -> bool:
    """Not if the user named one. In mid-fit it has been taken, and only a size that they named still binds."""
    return request.settings.automatic_sketch or (request.grown > 0 and request.settings.sketch_size is None)


def _may_solve_exactly(request: Request) -> bool:
    """An exact solve has no rounds for a checkpoint to save."""
    shape, free = request.shape, _may_skip_the_sketch(request) and request.settings.automatic_solver
    return free and request.exact and shape.quadratic and not (shape.sparse or shape.checkpointed)


def _sketch(request: Request) -> tuple[int, int]:
    """Return the sketch's columns, before the memory budget has its say, and the rows of its power iteration."""
    shape, settings = request.shape, request.settings
    if settings.sketch_size or shape.kernel or not settings.grows:
        size = settings.sketch_size or ONE_SHOT_SKETCH
    elif shape.sparse:
        size = SMALLEST_SKETCH
    elif not shape.kept:  # the projection may cost as much as three passes, since a larger sketch saves rounds
        size = max(min(int(1.5 * shape.fetch) // 64 * 64, LARGEST_SKETCH, shape.width // 4), KEPT_SKETCH)
    else:
        size = min((KEPT_SKETCH << twice for twice in range(3)), key=partial(costs.growth, request))
    if settings.sketch.whitened:  # more columns than this add nothing to the range, but leave room for collisions
        size = min(size, shape.width if shape.kernel else 2 * min(shape.width, shape.rows or size))
    if request.draft is not None and request.draft.sketch_size and not shape.whole:  # another would cost a pass
        size = request.draft.sketch_size
    sampled = settings.automatic_sketch and shape.whole and not (shape.kernel or request.float64)
    if sampled and size <= KEPT_SKETCH and (shape.rows or 0) >= 4 * POWER_ROWS:
        return size if settings.chooses_l2 else min(size, KEPT_SKETCH // 2), POWER_ROWS
    return size, 0


def _least_subspace(request: Request) -> tuple[int, int]:
    """Return the fewest columns that will do, and those of them that are room to grow."""
    shape, settings, size = request.shape, request.settings, _sketch(request)[0]
    room = 4 * shape.outputs * Footprint.of(shape, settings).solutions if settings.grows else 0
    least = ((settings.sketch_size and size) or min(size, SMALLEST_SKETCH // 2)) + room
    return min(least, max(shape.width, size) + room // 2), room


def shortage(request: Request) -> MemoryError:
    shape, settings, least = request.shape, request.settings, _least_subspace(request)[0]
    remedies = ["lower sketch_size"] if settings.sketch_size else []
    if not (shape.kernel or request.limits.disk or shape.sparse):
        remedies.append("pass cache=FOLDER to keep AQ on disk")
    if not shape.kernel and settings.loss.smoothness is not None:
        remedies.append("share the rows among ranks")
    return MemoryError(
        f"a subspace of {least:,} columns for {shape.local_rows:,} rows, {shape.width:,} features and "
        f"{shape.outputs:,} outputs would take about {show_size(Footprint.of(shape, settings).subspace(least))}, and "
        f"the memory budget leaves {show_size(request.limits.device)}; {', '.join([*remedies, 'use fewer rows'])}, or "
        "raise memory="
    )


def _sketched(request: Request, route: str, reason: str) -> Offer | None:
    """Fit the sketch to the budget, unless the user fixed its size. AQ goes to the nearest place that holds it."""
    shape, settings, limits = request.shape, request.settings, request.limits
    (size, power_rows), (least, room), footprint = (
        _sketch(request),
        _least_subspace(request),
        Footprint.of(shape, settings),
    )
    place = next((place for place in ("device", "host", "disk") if footprint.subspace_fits(least, limits, place)), None)
    if place is None:
        return None
    sizes = range(1, 1 + (max(size + 8 * room, SUBSPACE_COLUMNS) if settings.grows else size))
    capacity = bisect.bisect(sizes, False, key=lambda columns: not footprint.subspace_fits(columns, limits, place))
    if settings.sketch_size is None:
        size = max(min(size, capacity - min(3 * room, capacity // 2), capacity - room), 1)
    cost = costs.growth(request, request.grown or size, 2 if power_rows else 1)
    memory = footprint.subspace(min(size + 3 * room, capacity))
    sketch = {"sketch": settings.sketch_name, "sketch_size": size, "power_rows": power_rows}
    return _offer(request, route, reason.format(size), cost, memory, capacity=capacity, projection_in=place, **sketch)


def estimator(request: Request) -> Offer | None:
    if request.settings.grows:
        return None
    return _sketched(
        request, "estimator", f"recovery={request.settings.recovery!r} takes one sketch, of {{:,}} columns"
    )


def growth(request: Request) -> Offer | None:
    if not request.settings.grows:
        return None
    if request.settings.automatic_sketch:
        return _sketched(request, "growth", f"{{:,}} of {request.shape.width:,} columns are enough to start from")
    return _sketched(request, "growth", "a sketch was asked for; it has {:,} columns")


def _may_fuse(request: Request) -> bool:
    shape, settings = request.shape, request.settings
    if shape.kernel or shape.sparse or settings.l2_per_output or shape.outputs < FEWEST_FUSED_OUTPUTS:
        return False
    smooth_classifier = settings.loss.task != "regression" and settings.loss.smoothness is not None
    return smooth_classifier and _may_skip_the_sketch(request) and settings.automatic_solver


def fused(request: Request) -> Offer | None:
    """A tight budget gets fewer axes."""
    shape, limits = request.shape, request.limits
    if not _may_fuse(request):
        return None
    size, footprint = leading_size(shape.likely_rows, shape.width, shape.outputs), Footprint.of(shape, request.settings)
    rank = min(shape.width, MOST_AXES if shape.width <= MOST_AXES else MOST_AXES // 2)
    while (memory := footprint.fused(size, rank, limits.host is None)) > limits.device and size > 16:
        size, rank = size * 3 // 4, min(rank, max(4 * size, 512))
    reason = f"{shape.outputs:,} outputs share each pass, and each has its own Hessian on {size} principal axes"
    return _offer(request, "fused", reason, costs.fused(request, size), memory, sketch_size=size, capacity=rank)


def full(request: Request) -> Offer | None:
    shape, settings = request.shape, request.settings
    if shape.kernel or not _may_skip_the_sketch(request):
        return None
    if (shape.sparse or not shape.kept) and shape.width > max(KEPT_SKETCH, request.grown):
        return None
    if shape.outputs > MOST_BLOCKS and _may_fuse(request) and not shape.quadratic:
        return None  # the fused route has the same preconditioner, and keeps no logits
    copied = shape.needs_copy or settings.standardize or request.float64
    reason = f"Newton steps on all {shape.width:,} features cost less than the rounds of a subspace"
    return _offer(request, "full", reason, costs.full(request, copied), Footprint.of(shape, settings).full(copied))


def row_span(request: Request) -> Offer | None:
    shape, settings = request.shape, request.settings
    if shape.kernel or shape.sparse or shape.ranks > 1 or not (shape.kept and _may_skip_the_sketch(request)):
        return None
    if shape.rows is None or shape.rows >= shape.width or shape.quadratic:
        return None
    footprint, reason = Footprint.of(shape, settings), f"the weights lie in the span of the {shape.rows:,} rows"
    memory = footprint.subspace(shape.rows) + shape.rows * shape.width * shape.itemsize
    return _offer(request, "row_span", reason, costs.row_span(request), memory)


def direct(request: Request) -> Offer | None:
    shape, settings = request.shape, request.settings
    if shape.kernel or not _may_solve_exactly(request) or (shape.rows is None and shape.kept):
        return None  # kept rows can wait until it is known how many there are
    gathered = request.draft is not None and request.draft.route == "direct"
    reason = f"a squared loss on {shape.width:,} features is solved exactly, by their Gram matrix"
    memory = Footprint.of(shape, settings).direct(settings.chooses_l2)
    return _offer(request, "direct", reason, costs.exact(request, shape.width, gathered), memory)


def row_gram(request: Request) -> Offer | None:
    shape, settings = request.shape, request.settings
    if not _may_solve_exactly(request):
        return None
    if shape.kernel:
        if settings.chooses_l2 or settings.l2_per_output:  # a subspace would be shared among the values
            return None
        rank = max(min(ONE_SHOT_SKETCH, shape.width), min(shape.width // 8, 2 * ONE_SHOT_SKETCH))
        reason = f"a squared loss is a linear system in the kernel, preconditioned by {rank:,} of its rows"
        cost, memory = costs.kernel_system(request, rank), Footprint.of(shape, settings).kernel_ridge(rank)
        return _offer(request, "row_gram", reason, cost, memory, sketch=settings.sketch_name, sketch_size=rank)
    if shape.rows is None or shape.rows >= shape.width or shape.fetch or shape.ranks > 1:
        return None
    reason = f"a squared loss on {shape.rows:,} rows, fewer than the features, is solved exactly"
    memory = Footprint.of(shape, settings).row_gram(copied=shape.needs_copy or settings.standardize or request.float64)
    return _offer(request, "row_gram", reason, costs.exact(request, shape.rows, False), memory)


def sparse(request: Request) -> Offer | None:
    shape, settings = request.shape, request.settings
    if not (shape.sparse and not shape.kernel and settings.automatic_sketch and settings.automatic_solver):
        return None
    if shape.width <= KEPT_SKETCH or not settings.loss.separable:
        return None
    cost, memory = costs.sparse(request), Footprint.of(shape, settings).sparse()
    return _offer(request, "sparse", "a dense basis would be larger than the sparse rows", cost, memory)


def interior(request: Request) -> Offer | None:
    shape, settings = request.shape, request.settings
    if not (_may_skip_the_sketch(request) and settings.automatic_solver and shape.has_float64 and shape.ranks == 1):
        return None
    if settings.loss.bend is None or shape.kernel or shape.rows is None:
        return None
    if (shape.sparse or not shape.kept) and min(shape.rows, shape.width) > 2 * KEPT_SKETCH:
        return None
    reason = "the loss is sharp, and an interior-point method's whole Hessians are cheap"
    wide = replace(request.promoted(), float64=request.float64 or shape.itemsize < 8)
    return _offer(wide, "interior", reason, costs.interior(request), 8 * 10 * shape.rows * shape.width)


OFFERS = {
    offer.__name__: offer for offer in (estimator, growth, fused, full, row_span, direct, row_gram, sparse, interior)
}
