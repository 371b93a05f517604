"""Truncated Newton on a sparse A itself: a dense basis would be far larger than the data."""

from torchsketch.fitting.problem import Problem
from torchsketch.planning import costs
from torchsketch.planning.plan import Plan
from torchsketch.routes.base import NARROW, Outcome, Route, Start, Switch, start_run
from torchsketch.routes.iterative import solve_to_tol
from torchsketch.sketches.sparse import sparse_space
from torchsketch.solvers.dual import Dual
from torchsketch.solvers.newton_cg import NewtonCG
from torchsketch.solvers.newton_work import USUAL_STEPS


class Sparse(Route):
    name = "sparse"

    def serves(self) -> bool:
        shape, settings = self.shape, self.settings
        is_automatic = settings.automatic_sketch and settings.automatic_solver
        return (
            shape.sparse and not shape.kernel and shape.n_features > NARROW and settings.loss.separable and is_automatic
        )

    def time(self) -> float:
        prices = self.shape.prices
        step = prices.sparse_product(self.shape.entries, self.shape.outputs) + prices.launch
        return costs.fits(self.request) * USUAL_STEPS * step

    def memory(self) -> int:
        """The matrix with its transpose and their sorting, the vectors of conjugate gradients, and the weights."""
        shape = self.shape
        vectors = (
            12 * min(shape.n_features, shape.entries or shape.n_features)
            + 3 * self.footprint.solutions * shape.n_features
        )
        matrix = 100 * shape.entries + 32 * shape.n_features
        return matrix + shape.outputs * vectors * shape.itemsize + 2 * self.footprint.logits()

    def reason(self) -> str:
        return "a dense basis would be larger than the sparse rows"

    @staticmethod
    def solve(problem: Problem, plan: Plan, start: Start) -> Outcome | Switch | None:
        with problem.data.rows.monitor.stage("project"):
            space = sparse_space(problem.linear.working_design(plan))
        solver = Dual(newton=NewtonCG()) if problem.settings.loss.is_non_smooth else NewtonCG()
        return solve_to_tol(problem, plan, start, start_run(problem, space, start, solver))
