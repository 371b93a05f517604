"""Certified growth: sketch, solve, and add the gradient to the subspace until the gap is within tol."""

from torchsketch.fitting.problem import Problem
from torchsketch.planning.plan import Plan
from torchsketch.routes.base import Outcome, Start, Switch
from torchsketch.routes.iterative import solve_to_tol
from torchsketch.routes.sketched import SketchedRoute, sketched_run


class Growth(SketchedRoute):
    name = "growth"

    def serves(self) -> bool:
        return self.settings.grows

    def reason(self) -> str:
        if self.settings.automatic_sketch:
            return f"{self._layout.size:,} of {self.shape.n_features:,} columns are enough to start from"
        return f"a sketch was asked for; it has {self._layout.size:,} columns"

    @staticmethod
    def solve(problem: Problem, plan: Plan, start: Start) -> Outcome | Switch | None:
        return solve_to_tol(problem, plan, start, sketched_run(problem, plan, start))
