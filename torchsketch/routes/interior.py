"""An interior-point method on A itself, for a sharp loss on a problem so small that whole Hessians are cheap."""

from dataclasses import replace

from torchsketch.fitting.problem import Problem
from torchsketch.planning import costs
from torchsketch.planning.plan import Plan
from torchsketch.routes.base import NARROW, Outcome, Route, Start, Switch, full_space, start_run
from torchsketch.routes.iterative import solve_to_tol
from torchsketch.sketches.linear import RowSpan
from torchsketch.solvers.interior import InteriorPoint

_STEPS = 20


class Interior(Route):
    """It always works in float64."""

    name = "interior"
    is_exact = True

    def serves(self) -> bool:
        shape = self.shape
        if shape.kernel or shape.rows is None or shape.ranks > 1 or not shape.has_float64:
            return False
        if (shape.sparse or not shape.kept) and min(shape.rows, shape.n_features) > 2 * NARROW:
            return False
        return self.sketch_and_solver_are_automatic and self.settings.loss.conjugate_curvature is not None

    def time(self) -> float:
        shape, prices = self.shape, self.shape.prices
        side = min(self.shape.likely_rows, self.shape.n_features)
        rows = shape.likely_rows * (1 if self.settings.loss.separable else 2)
        step = prices.gram(rows, side) + prices.cholesky * side**3 + prices.launch
        solve = _STEPS * shape.outputs * step + prices.gram(shape.n_features, side) * (side < shape.n_features)
        return solve * max(shape.folds * costs.path_length(self.request), 1) * (8 // shape.itemsize)

    def memory(self) -> int:
        return 8 * 10 * self.shape.local_rows * self.shape.n_features

    def reason(self) -> str:
        return "the loss is sharp, and an interior-point method's whole Hessians are cheap"

    def plan(self) -> Plan:
        return replace(super().plan(), float64=self.request.float64 or self.shape.itemsize < 8)

    @staticmethod
    def solve(problem: Problem, plan: Plan, start: Start) -> Outcome | Switch | None:
        whole = full_space(problem, plan)
        space = RowSpan(whole) if problem.shape.is_wide else whole
        return solve_to_tol(problem, plan, start, start_run(problem, space, start, InteriorPoint()))
