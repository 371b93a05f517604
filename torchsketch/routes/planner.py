"""Choosing a route: at the start of a fit, between its rounds, and after it has stalled or overflowed."""

from dataclasses import replace

from torchsketch.backend.memory import show_size
from torchsketch.fitting.problem import Problem
from torchsketch.planning.plan import Plan, Request
from torchsketch.planning.precision import promoted, rounding_matters
from torchsketch.routes.base import ROUTES, Outcome, Route, Start, Switch
from torchsketch.solvers.stopping import CLEAR_WIN


def _serving(request: Request) -> list[Route]:
    return [route for kind in ROUTES.values() if (route := kind(request)).serves()]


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
    if not shape.kernel and request.settings.loss.smoothness is not None:
        remedies.append("share the rows among ranks")
    least = min((route.memory() for route in routes), default=0)
    return MemoryError(
        f"a fit of {shape.local_rows:,} rows, {shape.n_features:,} features and {shape.outputs:,} outputs would take "
        f"at least about {show_size(least)}, and the memory budget leaves {show_size(request.limits.device)}; "
        f"{', '.join([*remedies, 'use fewer rows'])}, or raise memory="
    )


def make_plan(request: Request) -> Plan:
    """Return the plan with which a fit starts."""
    needs_float64 = rounding_matters(request.shape.rounding_gap, request.settings.tol)
    plan = (_best_plan(promoted(request)) if needs_float64 else None) or _best_plan(request)
    if plan is None:
        raise _shortage(request)
    return plan


def _after_a_stall(problem: Problem, outcome: Outcome, start: Start) -> Plan | None:
    """Return what to try next: float64, or else an iterative route if a Gram matrix was too inexact."""
    request = replace(start.request(problem, outcome.plan), draft=outcome.plan if start.gathered else None)
    if (plan := _best_plan(promoted(request))) is not None:
        return plan
    route = ROUTES[outcome.plan.route](request)
    if not (route.is_exact and route.may_use_a_gram_matrix):
        return None
    start.gram_failed = True
    return _best_plan(start.request(problem, outcome.plan))


def follow_plan(problem: Problem, plan: Plan, start: Start) -> Outcome:
    """Follow the plan's route, and go on under a new plan if that route switches, overflows or stalls."""
    while True:
        try:
            result = ROUTES[plan.route].solve(problem, plan, start)
        except FloatingPointError:
            if (precise := _best_plan(promoted(start.request(problem, plan)))) is None:
                raise
            result = Switch(precise, start.point, start.rounds, problem.data.rows.passes)
        if isinstance(result, Outcome):
            if not result.stalled or (other := _after_a_stall(problem, result, start)) is None:
                return result
            result = Switch(other, (result.estimate.weights, result.estimate.bias), 0, result.passes)
        if result.plan.route != plan.route:
            start.gathered.clear()
        plan, start.point, start.rounds = result.plan, result.point, result.rounds
        problem.data.rows.passes = result.passes
