"""The solver on A itself, for when a sketch has nothing to save. With few rows, it may work in their span."""

from dataclasses import replace
from functools import cached_property

from torchsketch.fitting.problem import Problem
from torchsketch.planning import costs
from torchsketch.planning.plan import Plan
from torchsketch.routes.base import NARROW, Outcome, Route, Start, Switch, full_space, start_run
from torchsketch.routes.iterative import solve_to_tol
from torchsketch.sketches.linear import RowSpan


class Full(Route):
    name = "full"

    def serves(self) -> bool:
        shape = self.shape
        if shape.kernel or not self.may_skip_the_sketch:
            return False
        return (shape.kept and not shape.sparse) or shape.n_features <= max(NARROW, self.request.grown)

    @cached_property
    def _columns(self) -> int:
        """The columns that the solver sees: one for each row if their span is the cheaper space, and else all."""
        shape = self.shape
        if not shape.is_wide or not shape.kept or shape.sparse or shape.quadratic or not shape.has_float64:
            return shape.n_features
        sizes = shape.n_features, shape.local_rows
        return min(sizes, key=lambda size: (self._memory_on(size) > self.request.limits.device, self._time_on(size)))

    def _time_on(self, columns: int) -> float:
        shape, prices, fits = self.shape, self.shape.prices, costs.fits(self.request)
        if columns < shape.n_features:
            basis = 2 * (prices.gram(shape.n_features, columns) + prices.cholesky * columns**3)
            return basis + fits * (costs.newton(self.request, columns) + 2 * costs.one_pass(shape, shape.outputs))
        copying, fetch = (4 * costs.one_pass(shape, 1), 0.0) if self.copies_features else (0, shape.fetch)
        return copying + fits * costs.newton(self.request, columns, fetch=fetch)

    def _memory_on(self, columns: int) -> int:
        shape = self.shape
        span = 8 * columns * (shape.n_features + 3 * columns) if columns < shape.n_features else 0  # in float64
        copy = shape.local_rows * shape.n_features * shape.itemsize * self.copies_features
        return span + copy + self.footprint.logits() + self.footprint.newton(columns)

    def time(self) -> float:
        return self._time_on(self._columns)

    def memory(self) -> int:
        return self._memory_on(self._columns)

    def reason(self) -> str:
        if self._columns < self.shape.n_features:
            return f"the weights lie in the span of the {self.shape.rows:,} rows"
        return f"Newton steps on all {self.shape.n_features:,} features cost less than the rounds of a subspace"

    def plan(self) -> Plan:
        return replace(super().plan(), capacity=self._columns)

    @staticmethod
    def solve(problem: Problem, plan: Plan, start: Start) -> Outcome | Switch | None:
        whole = full_space(problem, plan)
        with problem.data.rows.monitor.stage("project"):
            space = RowSpan(whole) if plan.capacity < problem.shape.n_features else whole
        return solve_to_tol(problem, plan, start, start_run(problem, space, start))
