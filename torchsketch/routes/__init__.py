"""The ways from a problem to its weights. The planner names one; all but x̂⁽¹⁾ end in the same certificate."""

from torchsketch.fitting.problem import Problem
from torchsketch.planning.plan import Plan
from torchsketch.planning.planner import after_stall, in_float64
from torchsketch.routes import direct, estimator, full, growth, row_gram, sparse
from torchsketch.routes.base import Outcome, Route, Start

ROUTES: dict[str, Route] = {
    "estimator": Route(estimator.follow, growth.sketch_in_first_pass),
    "growth": Route(growth.follow, growth.sketch_in_first_pass),
    "full": Route(full.follow),
    "direct": Route(direct.follow, direct.gather),
    "row_gram": Route(row_gram.follow),
    "sparse": Route(sparse.follow),
}


def follow_plan(problem: Problem, plan: Plan, start: Start) -> Outcome:
    """Follow the plan's route, and if that stalls or overflows, the route of a new plan."""
    shape, settings = problem.shape, problem.settings
    try:
        outcome = ROUTES[plan.route].follow(problem, plan, start)
    except FloatingPointError:
        if plan.float64 or (precise := in_float64(shape, settings, problem.limits)) is None:
            raise
        start.gathered.clear()
        outcome = ROUTES[precise.route].follow(problem, precise, start)
    while outcome.stalled and (other := after_stall(outcome.plan, shape, settings, problem.limits)):
        start.point, start.search = (outcome.estimate.weights, outcome.estimate.bias), outcome.search
        problem.data.rows.passes = outcome.passes
        outcome = ROUTES[other.route].follow(problem, other, start)
    return outcome
