"""Truncated Newton on a sparse A itself: a dense basis would be far larger than the data."""

from torchsketch.fitting.linear import LinearModel
from torchsketch.fitting.problem import Problem
from torchsketch.planning.plan import Plan
from torchsketch.routes.base import Outcome, Start, start_run
from torchsketch.routes.certified import solve_to_tol
from torchsketch.sketches.sparse import sparse_space
from torchsketch.solvers.dual import Dual
from torchsketch.solvers.newton_cg import NewtonCG


def follow(problem: Problem, plan: Plan, start: Start) -> Outcome:
    model = problem.model
    assert isinstance(model, LinearModel)
    with model.rows.monitor.stage("project"):
        space = sparse_space(model.working_rows(plan), model.scale, model.row_norm)
    solver = NewtonCG() if problem.settings.loss.smoothness else Dual(newton=NewtonCG())
    return solve_to_tol(problem, plan, start, start_run(problem, space, start, solver))
