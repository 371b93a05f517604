"""Certified growth: sketch, solve, and add the gradient to the subspace until the gap is within tol."""

from dataclasses import replace

from torchsketch.fitting.problem import Problem
from torchsketch.planning.plan import Plan
from torchsketch.planning.planner import cheapest
from torchsketch.routes.base import Handover, Outcome, Start, sketched_space, start_run
from torchsketch.routes.certified import solve_to_tol


def follow(problem: Problem, plan: Plan, start: Start) -> Outcome:
    request = problem.request().promoted() if plan.float64 else problem.request()

    def reconsider(columns: int, done: int, left: float | None) -> None:
        settings = request.settings.changed(chooses_l2=False) if start.search.chosen else request.settings
        other = cheapest(replace(request, settings=settings, grown=columns, rounds_done=done, rounds_left=left))
        if other is not None and other.route != plan.route:
            raise Handover(replace(other, sketch=plan.sketch, sketch_size=plan.sketch_size))

    run = start_run(problem, sketched_space(problem, plan, start), start)
    return solve_to_tol(problem, plan, start, run, None if problem.shape.kernel else reconsider)
