"""The solver on A itself, for when a sketch has nothing to save."""

from torchsketch.fitting.problem import Problem
from torchsketch.planning import costs
from torchsketch.planning.plan import Plan
from torchsketch.routes.base import NARROW, Outcome, Route, Start, Switch, full_space, start_run
from torchsketch.routes.iterative import solve_to_tol


class Full(Route):
    name = "full"

    def serves(self) -> bool:
        shape = self.shape
        if shape.kernel or not self.may_skip_the_sketch:
            return False
        return (shape.kept and not shape.sparse) or shape.n_features <= max(NARROW, self.request.grown)

    def time(self) -> float:
        copying, fetch = (4 * costs.one_pass(self.shape, 1), 0.0) if self.copies_features else (0, self.shape.fetch)
        return copying + costs.fits(self.request) * costs.newton(self.request, self.shape.n_features, fetch=fetch)

    def memory(self) -> int:
        shape = self.shape
        copy = shape.local_rows * shape.n_features * shape.itemsize if self.copies_features else 0
        return copy + self.footprint.logits() + self.footprint.newton(shape.n_features)

    def reason(self) -> str:
        return f"Newton steps on all {self.shape.n_features:,} features cost less than the rounds of a subspace"

    @staticmethod
    def solve(problem: Problem, plan: Plan, start: Start) -> Outcome | Switch:
        return solve_to_tol(problem, plan, start, start_run(problem, full_space(problem, plan), start))
