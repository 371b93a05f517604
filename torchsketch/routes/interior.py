"""An interior-point method on A itself, for a sharp loss on a problem so small that whole Hessians are cheap."""

from torchsketch.fitting.problem import Problem
from torchsketch.planning.plan import Plan
from torchsketch.routes.base import Outcome, Start, full_space, start_run
from torchsketch.routes.certified import solve_to_tol
from torchsketch.solvers.interior import InteriorPoint


def follow(problem: Problem, plan: Plan, start: Start) -> Outcome:
    return solve_to_tol(problem, plan, start, start_run(problem, full_space(problem, plan), start, InteriorPoint()))
