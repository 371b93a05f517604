"""Every choice of method: where A is kept, which route a fit takes, and when it changes to another."""

from dataclasses import replace
from typing import Any

from torchsketch.backend.memory import CACHE_SHARE, show_size
from torchsketch.planning import costs
from torchsketch.planning.costs import Footprint
from torchsketch.planning.plan import Limits, Plan, Shape, Storage
from torchsketch.planning.settings import Settings
from torchsketch.solvers.hessian import ROWS_A_COLUMN, block_count, hessian_price
from torchsketch.solvers.newton import Newton


def plan_storage(
    *,
    rows: int | None,
    row_bytes: int,
    input_bytes: int,
    sparse: bool,
    in_place: bool,
    keep: bool,
    limits: Limits,
    on_host: bool = False,
) -> Storage:
    """Choose this rank's store. `in_place` says that the inputs are A already, in one tensor on the device,
    and `on_host` that they are so on the host.
    """
    kind, size = "cpu" if limits.host is None else "gpu", max(row_bytes, input_bytes)
    wanted = min(max(costs.BLOCK_BYTES[kind] // size, costs.FEWEST_BLOCK_ROWS), costs.BLOCK_ROWS[kind])
    block = 1 << min(wanted, max(int(limits.device / costs.BLOCKS_IN_BUDGET / size), 1)).bit_length() - 1
    if sparse:
        return Storage("sparse", costs.SPARSE_BLOCK_ROWS)
    if limits.disk or in_place or (on_host and not (keep and (rows or 0) * row_bytes <= CACHE_SHARE * limits.device)):
        return Storage("disk" if limits.disk else "tensor", block)
    fits = (rows or 0) * row_bytes <= CACHE_SHARE * max(limits.device, limits.host or 0)
    return Storage("memory" if keep and fits else "recomputed", block)


def _plan(route: str, reason: str, shape: Shape, memory: int, **details: Any) -> Plan:
    place = shape.storage.kind if shape.kept or shape.storage.kind != "memory" else "recomputed"
    return Plan(
        route=route, reason=reason, features_in=place, block_rows=shape.storage.block_rows, memory=memory, **details
    )


def _wanted_size(shape: Shape, settings: Settings) -> int:
    """Return the sketch's columns, before the memory budget has its say."""
    if shape.kernel:
        return min(settings.sketch_size or costs.ONE_SHOT_SKETCH, shape.width)
    if settings.sketch_size is not None or not settings.grows:
        size = settings.sketch_size or costs.ONE_SHOT_SKETCH
    elif shape.sparse or shape.kept:
        size = costs.SPARSE_SKETCH if shape.sparse else costs.kept_sketch(shape, settings)
    else:
        affordable = int(costs.SKETCH_PASSES * shape.pass_cost) // 64 * 64
        size = max(min(affordable, costs.LARGEST_SKETCH, shape.width // 4), costs.KEPT_SKETCH)
    # More columns than this add nothing to the range, but leave room for collisions.
    return min(size, 2 * shape.width, 2 * (shape.rows or size)) if settings.sketch.whitened else size


def _full(shape: Shape, settings: Settings, limits: Limits, reason: str, promoted: bool) -> Plan | None:
    """Return the plan for A itself, if it is or can be one tensor and its solver fits."""
    memory = Footprint.of(shape, settings).full(copied=not shape.whole or settings.standardize or promoted)
    return _plan("full", reason, shape, memory) if memory <= limits.device else None


def _why_full(shape: Shape, settings: Settings, size: int) -> str | None:
    """Say why the solver should run on A itself from the start, if it should."""
    if shape.sparse or not shape.kept:
        narrow = shape.width <= (costs.SPARSE_WIDTH if shape.sparse else size)
    else:  # the subspace would end at more than half of the width
        narrow = 2 * (size + costs.ROUNDS * shape.outputs) >= shape.width
    if narrow:
        return f"{shape.width:,} features are too few for a sketch to save anything"
    if (
        shape.kept
        and not shape.sparse
        and settings.automatic_solver
        and shape.outputs <= costs.FEW_OUTPUTS
        and settings.loss.smoothness
    ):
        price = hessian_price(shape.rows or 0, shape.outputs, shape.width, 1, ROWS_A_COLUMN * shape.width)
        if price <= costs.HESSIAN_ROUNDS and not settings.chooses_l2:
            return "with so few outputs a subspace grows slowly, and a Hessian of A is cheap"
    return None


def _capacity(footprint: Footprint, limits: Limits, place: str, ceiling: int) -> int:
    low, high = 0, ceiling
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if footprint.subspace_fits(middle, limits, place) else (low, middle - 1)
    return low


def _sketched(shape: Shape, settings: Settings, limits: Limits, size: int, power_rows: int) -> Plan:
    """Fit the sketch to the budget, unless the user fixed its size. AQ goes to the nearest place that holds it."""
    footprint, fixed = Footprint.of(shape, settings), settings.sketch_size is not None
    growth = 4 * shape.outputs * footprint.solutions if settings.grows else 0
    least = min((size if fixed else min(size, costs.SMALLEST_SKETCH)) + growth, max(shape.width, size) + growth // 2)
    place = next((place for place in ("device", "host", "disk") if footprint.subspace_fits(least, limits, place)), None)
    if place is None:
        remedies = ["lower sketch_size"] if fixed else []
        if not (shape.kernel or limits.disk or shape.sparse):
            remedies.append("pass cache=FOLDER to keep AQ on disk")
        if not shape.kernel and settings.loss.smoothness is not None:
            remedies.append("share the rows among ranks")
        raise MemoryError(
            f"a subspace of {least:,} columns for {shape.local_rows:,} rows, {shape.width:,} features and "
            f"{shape.outputs:,} outputs would take about {show_size(footprint.subspace(least))}, and the memory "
            f"budget leaves {show_size(limits.device)}; {', '.join([*remedies, 'use fewer rows'])}, or raise memory="
        )
    ceiling = max(size + 8 * growth, costs.SUBSPACE_COLUMNS) if settings.grows else size
    capacity = _capacity(footprint, limits, place, ceiling)
    if not fixed:
        size = max(min(size, capacity - min(3 * growth, capacity // 2), capacity - growth), 1)
    if not settings.grows:
        route, reason = "estimator", f"recovery={settings.recovery!r} takes one sketch, of {size:,} columns"
    elif settings.automatic_sketch:
        route, reason = "growth", f"{size:,} of {shape.width:,} columns are enough to start from"
    else:
        route, reason = "growth", f"a sketch was asked for; it has {size:,} columns"
    return _plan(
        route,
        reason,
        shape,
        footprint.subspace(min(size + 3 * growth, capacity)),
        sketch=settings.sketch_name,
        sketch_size=size,
        power_rows=power_rows,
        capacity=capacity,
        projection_in=place,
    )


def _sparse(shape: Shape, settings: Settings, limits: Limits) -> Plan | None:
    memory = Footprint.of(shape, settings).sparse()
    if shape.width <= costs.SPARSE_WIDTH or settings.loss.smoothness is None or memory > limits.device:
        return None
    return _plan("sparse", "a dense basis would be larger than the sparse rows", shape, memory)


def _direct(shape: Shape, settings: Settings, limits: Limits, gathered: bool) -> Plan | None:
    """Return the plan for a Gram matrix of the smaller side, if that fits and costs less than iterating."""
    footprint, rows, width = Footprint.of(shape, settings), shape.rows, shape.width
    if (
        not gathered
        and rows is not None
        and rows < width
        and shape.kept
        and shape.ranks == 1
        and shape.on_device
        and not shape.checkpointed
    ):
        memory = footprint.row_gram(copied=not shape.whole or settings.standardize)
        cheaper = costs.row_gram_cost(shape, settings) <= costs.iterative_cost(shape, settings)
        reason = f"a squared loss on {rows:,} rows, fewer than the features, is solved exactly"
        return _plan("row_gram", reason, shape, memory) if cheaper and memory <= limits.device else None
    if shape.checkpointed or (shape.holds_out and (shape.ranks > 1 or shape.resampled)):
        return None  # it has no rounds to save, and its leave-one-out scores need a row's copies at hand and equal
    memory = footprint.direct(costs.path_length(settings), shape.holds_out)
    cheaper = gathered or costs.direct_cost(shape, settings) <= costs.iterative_cost(shape, settings)
    if memory > limits.device or not (
        cheaper or (not (shape.kept and shape.whole) and width <= costs.STREAMED_GRAM_WIDTH)
    ):
        return None
    return _plan("direct", f"a squared loss on {width:,} features is solved exactly, from one pass", shape, memory)


def _choose(
    shape: Shape, settings: Settings, limits: Limits, draft: Plan | None, promoted: bool, exact: bool = True
) -> Plan:
    size = (draft and draft.sketch_size) or _wanted_size(shape, settings)
    free = settings.automatic_sketch and not shape.kernel
    if shape.kernel and exact and settings.automatic_sketch and settings.automatic_solver and settings.loss.quadratic:
        rank = max(size, min(shape.width // costs.NYSTROM_SHARE, costs.LARGEST_NYSTROM))
        memory = Footprint.of(shape, settings).kernel_ridge(rank)
        # Conjugate gradients start each l2 afresh and resume nothing, where a subspace is shared and saved.
        if memory <= limits.device and not (settings.chooses_l2 or shape.checkpointed):
            reason = f"a squared loss is a linear system in the kernel, preconditioned by {rank:,} of its rows"
            return _plan("row_gram", reason, shape, memory, sketch=settings.sketch_name, sketch_size=rank)
    if free and settings.automatic_solver:
        if shape.sparse and (plan := _sparse(shape, settings, limits)):
            return plan
        may_solve = exact and settings.loss.quadratic and not (shape.sparse or promoted)
        if may_solve and (plan := _direct(shape, settings, limits, draft is not None and draft.route == "direct")):
            return plan
    if free and (why := _why_full(shape, settings, size)) and (plan := _full(shape, settings, limits, why, promoted)):
        return plan
    sampled = (
        settings.automatic_sketch
        and shape.whole
        and not (shape.kernel or promoted or costs.grows_slowly(shape, settings))
    )
    if draft is None or not sampled or (shape.rows or 0) < costs.POWER_SHARE * costs.POWER_ROWS:
        return _sketched(shape, settings, limits, size, 0)
    halved = not settings.chooses_l2 and shape.outputs <= costs.MANY_OUTPUTS
    return _sketched(shape, settings, limits, min(size, costs.KEPT_SKETCH // 2) if halved else size, costs.POWER_ROWS)


def in_float64(shape: Shape, settings: Settings, limits: Limits) -> Plan | None:
    """Return the plan for a fit that float32 arithmetic cannot certify, if float64 could and fits.

    A kernel head is left alone: its float32 logits would lose all that was gained.
    """
    if (
        not (settings.grows and settings.tol > costs.FLOAT32_TOL and shape.has_float64 and shape.itemsize == 4)
        or shape.kernel
    ):
        return None
    try:
        return replace(_choose(replace(shape, itemsize=8), settings, limits, None, True), float64=True)
    except MemoryError:
        return None


def after_stall(spent: Plan, shape: Shape, settings: Settings, limits: Limits) -> Plan | None:
    """Return what to try when progress has ended short of tol: float64, or iterating where an exact solve failed."""
    if spent.float64:
        return None
    precise = in_float64(shape, settings, limits)
    if precise is not None or spent.route not in ("direct", "row_gram"):
        return precise
    try:
        return _choose(shape, settings, limits, None, False, exact=False)
    except MemoryError:
        return None


def make_plan(shape: Shape, settings: Settings, limits: Limits, draft: Plan | None = None) -> Plan:
    """Plan a fit. The `draft` is the plan from before the first pass, whose sketch has been taken."""
    if shape.rounding_gap > costs.ROUNDING_SHARE * settings.tol and (precise := in_float64(shape, settings, limits)):
        return precise
    return _choose(shape, settings, limits, draft, False)


def outgrown(
    plan: Plan, shape: Shape, settings: Settings, limits: Limits, size: int, far: bool, left: float = 0
) -> Plan | None:
    """Return the plan for A itself, if a subspace of `size` columns saves nothing.

    `far` says that many rounds are to come, and `left` how many, once their rate is known.
    """
    if shape.sparse or shape.kernel:
        return None
    price = hessian_price(
        shape.rows or 0,
        shape.outputs,
        shape.width,
        block_count(shape.outputs, shape.width),
        ROWS_A_COLUMN * shape.width,
    )
    whole = price * (1 if settings.loss.quadratic else costs.HESSIANS) + costs.ROUNDS
    pays = (far and price <= costs.HESSIAN_ROUNDS) or whole <= left
    if size >= costs.FULL_SHARE * shape.width if shape.kept else size >= shape.width and not settings.sketch_size:
        reason = f"the subspace grew to {size:,} of {shape.width:,} columns"
    elif shape.kept and settings.sketch_size is None and settings.solver == Newton() and pays:
        reason = "the subspace was far from tol, and a Hessian of A costs less than the rounds to come"
    else:
        return None
    full = _full(replace(shape, itemsize=8) if plan.float64 else shape, settings, limits, reason, plan.float64)
    return full and replace(full, float64=plan.float64, sketch=plan.sketch, sketch_size=plan.sketch_size)
