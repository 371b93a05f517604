"""Fewer rows than features: the optimal weights lie in the rows' span, so the solver works on n columns."""

from torchsketch.fitting.problem import Problem
from torchsketch.planning import costs
from torchsketch.planning.plan import Plan
from torchsketch.routes.base import Outcome, Route, Start, Switch, full_space, start_run
from torchsketch.routes.iterative import solve_to_tol
from torchsketch.sketches.linear import RowSpan


class RowSpanRoute(Route):
    name = "row_span"

    def serves(self) -> bool:
        shape = self.shape
        is_at_hand = shape.kept and shape.ranks == 1 and not (shape.kernel or shape.sparse)
        is_wide = shape.rows is not None and shape.rows < shape.n_features
        return is_at_hand and is_wide and self.may_skip_the_sketch and not shape.quadratic

    def time(self) -> float:
        shape, prices, rows = self.shape, self.shape.prices, self.shape.likely_rows
        basis = 8 * prices.gram(shape.n_features, rows) + prices.eigh / 2 * rows**3
        each_fit = costs.newton(self.request, rows) + 2 * costs.one_pass(shape, shape.outputs)
        return basis + costs.fits(self.request) * each_fit

    def memory(self) -> int:
        shape = self.shape
        return self.footprint.subspace(shape.local_rows) + shape.local_rows * shape.n_features * shape.itemsize

    def reason(self) -> str:
        return f"the weights lie in the span of the {self.shape.rows:,} rows"

    @staticmethod
    def solve(problem: Problem, plan: Plan, start: Start) -> Outcome | Switch:
        with problem.data.rows.monitor.stage("project"):
            space = RowSpan(full_space(problem, plan))
        return solve_to_tol(problem, plan, start, start_run(problem, space, start))
