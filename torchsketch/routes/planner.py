"""Choosing a route: at the start of a fit, between its rounds, and after it has stalled or overflowed."""

from dataclasses import replace

from torchsketch.backend.memory import show_size
from torchsketch.fitting.problem import Problem
from torchsketch.planning.plan import Plan, Request
from torchsketch.planning.precision import promoted, rounding_matters
from torchsketch.routes.base import ROUTES, Outcome, Route, Start, Switch
from torchsketch.solvers.stopping import CLEAR_WIN


def _serving(request: Request) -> list[Route]:
    routes = [
        route for name, kind in ROUTES.items() if name not in request.stalled and (route := kind(request)).serves()
    ]
    return [route for route in routes if not any(route.name in other.replaces() for other in routes)]


def best_route(request: Request, exact_only: bool = False) -> Route | None:
    """Return the fastest route that serves within the memory, if there is one.

    The time of an iterative route is a guess, and that of an exact one is not. So the former must win clearly.
    """
    routes = [route for route in _serving(request) if route.fits_in_memory() and (route.is_exact or not exact_only)]
    return min(routes, key=lambda route: route.time() * (1 if route.is_exact else CLEAR_WIN), default=None)


def _best_plan(request: Request | None) -> Plan | None:
    route = None if request is None else best_route(request)
    return None if route is None else route.plan()


def _shortage(request: Request) -> MemoryError:
    shape, routes = request.shape, _serving(request)
    remedies = [*dict.fromkeys(remedy for route in routes for remedy in route.ways_to_save_memory())]
    least = min((route.memory() for route in routes), default=0)
    few = replace(request, shape=replace(shape, rank_rows=min(shape.local_rows, shape.outputs)))
    if shape.kernel or any(route.fits_in_memory() for route in _serving(few)):
        can_share = not shape.kernel and not request.settings.loss.is_non_smooth
        remedies += ["share the rows among ranks", "use fewer rows"] if can_share else ["use fewer rows"]
    else:  # it is not the rows that take the memory
        remedies.append("use fewer features or outputs")
    return MemoryError(
        f"a fit of {shape.local_rows:,} rows, {shape.n_features:,} features and {shape.outputs:,} outputs would take "
        f"at least about {show_size(least)}, and the memory budget leaves {show_size(request.limits.device)}; "
        f"{', '.join(remedies)}, or raise memory="
    )


def make_plan(request: Request) -> Plan:
    """Return the plan with which a fit starts."""
    needs_float64 = rounding_matters(request.shape.rounding_gap, request.settings.tol)
    plan = (_best_plan(promoted(request)) if needs_float64 else None) or _best_plan(request)
    if plan is None:
        raise _shortage(request)
    return plan


def after_a_stall(problem: Problem, plan: Plan, start: Start) -> Plan | None:
    """Return what to try next: float64, or else another route, from the point that this one reached."""
    request = replace(start.request(problem, plan), draft=plan if start.gathered else None)
    if (precise := _best_plan(promoted(request))) is not None:
        return precise
    if not (failed := ROUTES[plan.route](request).ruled_out_by_a_stall()):
        return None
    start.stalled |= failed
    return _best_plan(start.request(problem, plan))


def follow_plan(problem: Problem, plan: Plan, start: Start) -> Outcome | None:
    """Follow the plan's route, and go on under a new plan if that route switches, overflows or stalls."""
    while True:
        try:
            result = ROUTES[plan.route].solve(problem, plan, start)
        except FloatingPointError:
            if (precise := _best_plan(promoted(start.request(problem, plan)))) is None:
                raise
            result = Switch(precise, start.point, start.rounds, problem.data.rows.passes)
        if result is None:
            return None
        if isinstance(result, Outcome):
            if not result.stalled or (other := after_a_stall(problem, result.plan, start)) is None:
                return result
            # Weights of which nothing is proved may lie far out where the loss is flat, and be worse than none.
            is_lost = other.route != plan.route and not result.estimate.bound.gap < 1
            point = None if is_lost else (result.estimate.weights, result.estimate.bias)
            result = Switch(other, point, 0, result.passes)
        if result.plan.route != plan.route:
            start.gathered.clear()
        plan, start.point, start.rounds = result.plan, result.point, result.rounds
        problem.data.rows.passes = result.passes
