"""A squared loss through the Gram matrix of the rows: AAᵀ for few rows of many features, or a kernel's."""

from dataclasses import replace
from functools import partial

from torchsketch.backend.linalg import gram
from torchsketch.backend.random import Stream
from torchsketch.fitting.kernel import KernelModel
from torchsketch.fitting.problem import Problem
from torchsketch.planning.plan import Plan
from torchsketch.routes.base import Outcome, Start, start_run
from torchsketch.routes.certified import solve_to_tol
from torchsketch.routes.full import full_space
from torchsketch.sketches.kernel import KernelSpace, nystrom_features
from torchsketch.sketches.subspace import Space
from torchsketch.solvers.dual_ridge import DualRidge, exact_inverse, nystrom_inverse


def follow(problem: Problem, plan: Plan, start: Start) -> Outcome:
    model, monitor = problem.model, problem.data.rows.monitor
    space: Space
    if isinstance(model, KernelModel):
        with monitor.stage("sketch"):
            features = nystrom_features(model.matrix, plan.sketch_size or 1, problem.random(Stream.SKETCH))
        space = KernelSpace(model.matrix)
        solver = DualRidge(
            model.matrix.times, partial(nystrom_inverse, features, model.matrix.diagonal), combines=False
        )
    else:
        space = full_space(problem, plan)
        with monitor.stage("gram"):
            products = gram(space.matrix.values)
            space.matrix.passes += 1
        solver = DualRidge(lambda rows: rows @ products, partial(exact_inverse, products), combines=True)
    return solve_to_tol(problem, plan, start, replace(start_run(problem, space, start), solver=solver))
