"""The solver on A itself, for when a sketch has nothing to save."""

from torchsketch.fitting.problem import Problem
from torchsketch.planning.plan import Plan
from torchsketch.routes.base import Outcome, Start, full_space, start_run
from torchsketch.routes.certified import solve_to_tol


def follow(problem: Problem, plan: Plan, start: Start) -> Outcome:
    return solve_to_tol(problem, plan, start, start_run(problem, full_space(problem, plan), start))
