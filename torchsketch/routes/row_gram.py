"""A squared loss through the Gram matrix of the rows: AAᵀ for few rows of many features, or a kernel's."""

from functools import partial

from torchsketch.backend.linalg import gram
from torchsketch.backend.random import Stream
from torchsketch.fitting.kernel import KernelModel
from torchsketch.fitting.problem import Problem
from torchsketch.planning import costs
from torchsketch.planning.plan import Plan
from torchsketch.routes.base import Outcome, Start, full_space, start_run
from torchsketch.routes.certified import solve_to_tol
from torchsketch.selection.leave_one_out import spectrum_by_rows
from torchsketch.sketches.kernel import KernelSpace, nystrom_features
from torchsketch.solvers.dual_ridge import DualRidge, exact_inverse, nystrom_inverse


def follow(problem: Problem, plan: Plan, start: Start) -> Outcome:
    model, monitor = problem.model, problem.data.rows.monitor
    if isinstance(model, KernelModel):
        with monitor.stage("sketch"):
            features = nystrom_features(model.matrix, plan.sketch_size or 1, problem.random(Stream.SKETCH))
        solver = DualRidge(
            model.matrix.times, partial(nystrom_inverse, features, model.matrix.diagonal), combines=False
        )
        return solve_to_tol(problem, plan, start, start_run(problem, KernelSpace(model.matrix), start, solver))
    space = full_space(problem, plan)
    rows, searches = space.matrix.values, problem.settings.chooses_l2 and start.search.chosen is None
    leaves_out = searches and costs.leaves_one_out(problem.shape, problem.settings, len(rows))
    with monitor.stage("gram"):
        # Weak values need float64, which costs little beside the eigendecomposition unless the rows are very wide.
        products = gram(rows.to(problem.data.wide) if leaves_out and rows.shape[1] < 16 * len(rows) else rows)
        space.matrix.passes += 1
    if leaves_out:
        with monitor.stage("solve"):
            start.search = problem.search_leaving_one_out(plan, partial(spectrum_by_rows, products))
    products = products.to(rows.dtype)
    solver = DualRidge(lambda factors: factors @ products, partial(exact_inverse, products), combines=True)
    return solve_to_tol(problem, plan, start, start_run(problem, space, start, solver))
