"""The paper's estimators, from one fixed sketch."""

from torchsketch.fitting.problem import Problem
from torchsketch.planning.plan import Plan
from torchsketch.recovery.estimators import first_order, iterative, zero_order
from torchsketch.routes.base import Outcome, Start, Switch, finished
from torchsketch.routes.sketched import SketchedRoute, sketched_run


class Estimator(SketchedRoute):
    name = "estimator"

    def serves(self) -> bool:
        return not self.settings.grows

    def reason(self) -> str:
        return f"recovery={self.settings.recovery!r} takes one sketch, of {self._layout.size:,} columns"

    @staticmethod
    def solve(problem: Problem, plan: Plan, start: Start) -> Outcome | Switch | None:
        settings = problem.settings
        objective = problem.objective(plan)
        run = sketched_run(problem, plan, start)
        if settings.recovery == "first_order":
            estimate = first_order(run, objective, settings.tol, plain=not settings.sketch.whitened)
        elif settings.recovery == "zero_order":
            estimate = zero_order(run, objective, settings.tol)
        else:
            estimate = iterative(run, objective, settings.tol, settings.max_rounds)
        return finished(problem, plan, run, estimate, problem.l2)
