"""The ways from a problem to its weights. The planner names one; all but x̂⁽¹⁾ end in the same certificate."""

from torchsketch.fitting.problem import Problem
from torchsketch.planning.plan import Plan
from torchsketch.planning.planner import after_stall, in_float64
from torchsketch.routes import direct, estimator, full, fused, growth, interior, row_gram, row_span, sparse
from torchsketch.routes.base import Handover, Outcome, Route, Start, sketch_in_first_pass

ROUTES: dict[str, Route] = {
    "estimator": Route(estimator.follow, sketch_in_first_pass),
    "growth": Route(growth.follow, sketch_in_first_pass),
    "full": Route(full.follow),
    "fused": Route(fused.follow),
    "row_span": Route(row_span.follow),
    "direct": Route(direct.follow, direct.gather),
    "row_gram": Route(row_gram.follow),
    "sparse": Route(sparse.follow),
    "interior": Route(interior.follow),
}


def follow_plan(problem: Problem, plan: Plan, start: Start) -> Outcome:
    """Follow the plan's route, and a new plan's if that one hands over, overflows or stalls."""
    while True:
        try:
            outcome = ROUTES[plan.route].follow(problem, plan, start)
        except Handover as handover:
            plan = handover.plan
        except FloatingPointError:
            if plan.float64 or (precise := in_float64(problem.request(chosen=start.search.chosen))) is None:
                raise
            plan = precise
        else:
            if (
                not outcome.stalled
                or (other := after_stall(problem.request(chosen=start.search.chosen), outcome.plan)) is None
            ):
                return outcome
            plan, start.point, start.rounds = other, (outcome.estimate.weights, outcome.estimate.bias), 0
            problem.data.rows.passes = outcome.passes
        start.gathered.clear()
