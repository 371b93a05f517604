"""Certified growth: sketch, solve, and add the gradient to the subspace until the gap is within tol."""

from torchsketch.fitting.problem import Problem
from torchsketch.planning.plan import Plan
from torchsketch.routes.base import Outcome, Start, sketched_space, start_run
from torchsketch.routes.certified import solve_to_tol


def follow(problem: Problem, plan: Plan, start: Start) -> Outcome:
    return solve_to_tol(problem, plan, start, start_run(problem, sketched_space(problem, plan, start), start))
