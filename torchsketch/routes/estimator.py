"""The paper's estimators, from one fixed sketch."""

from functools import partial

from torchsketch.fitting.problem import Problem
from torchsketch.planning.plan import Plan
from torchsketch.recovery.estimators import first_order, iterative, zero_order
from torchsketch.routes.base import Outcome, Start, sketched_space, start_run


def follow(problem: Problem, plan: Plan, start: Start) -> Outcome:
    settings, objective = problem.settings, problem.objective(plan)
    run = start_run(problem, sketched_space(problem, plan, start), start)
    if settings.recovery == "first_order":
        estimate = first_order(run, objective, settings.tol, plain=not settings.sketch.whitened)
    elif settings.recovery == "zero_order":
        estimate = zero_order(run, objective, settings.tol)
    else:
        estimate = iterative(run, objective, settings.tol, settings.max_rounds)
    estimate = problem.as_stored(estimate, partial(run.revalued, objective, estimate))
    return Outcome(
        estimate=estimate,
        plan=plan,
        l2=problem.l2,
        passes=run.space.passes,
        columns=run.space.matrix.width,
    )
