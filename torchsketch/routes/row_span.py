"""Fewer rows than features: the optimal weights lie in the rows' span, so the solver works on n columns."""

from torchsketch.fitting.problem import Problem
from torchsketch.planning.plan import Plan
from torchsketch.routes.base import Outcome, Start, full_space, start_run
from torchsketch.routes.certified import solve_to_tol
from torchsketch.sketches.linear import RowSpan


def follow(problem: Problem, plan: Plan, start: Start) -> Outcome:
    with problem.data.rows.monitor.stage("project"):
        space = RowSpan(full_space(problem, plan))
    return solve_to_tol(problem, plan, start, start_run(problem, space, start))
