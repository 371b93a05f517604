"""The solver on A itself, for when a sketch has nothing to save."""

from torchsketch.backend.matrix import Matrix
from torchsketch.fitting.linear import LinearModel
from torchsketch.fitting.problem import Problem
from torchsketch.planning.plan import Plan
from torchsketch.routes.base import Outcome, Start, start_run
from torchsketch.routes.certified import solve_to_tol
from torchsketch.sketches.linear import FullSpace


def full_space(problem: Problem, plan: Plan) -> FullSpace:
    model = problem.model
    assert isinstance(model, LinearModel)
    matrix = model.rows.matrix
    if matrix is None or not problem.shape.whole or model.scale is not None or plan.float64:
        values = model.working_rows(plan).gathered()
        matrix = Matrix(values if model.scale is None else values.mul_(model.scale), group=model.rows.group)
    return FullSpace(matrix, model.rows.passes, model.row_norm)


def follow(problem: Problem, plan: Plan, start: Start) -> Outcome:
    return solve_to_tol(problem, plan, start, start_run(problem, full_space(problem, plan), start))
