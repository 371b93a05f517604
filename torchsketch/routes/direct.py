"""A squared loss on narrow features: one pass gathers the normal equations, and another certifies their solution."""

from dataclasses import replace
from typing import Any

import torch

from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.equations import gather_sums, normal_equations
from torchsketch.fitting.problem import Problem
from torchsketch.planning import costs
from torchsketch.planning.plan import Plan
from torchsketch.routes.base import Outcome, Route, Start, finished, start_run, stopped_short
from torchsketch.routes.direct_fit import MOST_STEPS, DirectFit
from torchsketch.sketches.linear import StreamedSpace
from torchsketch.solvers.normal_equations import NormalEquations

_HOPELESS = 30  # rounding of more than so many times l2 makes the factor a poor preconditioner


class Direct(Route):
    name = "direct"
    is_exact = True

    def serves(self) -> bool:
        awaits_row_count = self.shape.rows is None and self.shape.kept  # until it is known how many rows there are
        return self.may_use_a_gram_matrix and not (self.shape.kernel or awaits_row_count)

    def time(self) -> float:
        draft = self.request.draft
        return costs.gram_solve(self.request, self.shape.n_features, draft is not None and draft.route == self.name)

    def memory(self) -> int:
        """The sums in two types, a factor and the logits; for a search, also the held-out rows and each fold's sum."""
        shape, search = self.shape, 0
        if self.request.searches:
            most = shape.folds * 2 * shape.most_held_rows if shape.allows_leave_one_out else shape.local_rows
            held = min(shape.local_rows, most)
            search = (4 * held + (shape.folds + 6) * shape.n_features) * shape.n_features + 6 * held * shape.outputs
        logits = shape.local_rows * (8 * shape.outputs + 16)
        sums = (6 * shape.n_features + 12 * shape.outputs + 2048) * shape.n_features
        return (sums + logits + search) * shape.itemsize

    def reason(self) -> str:
        return f"a squared loss on {self.shape.n_features:,} features is solved exactly, by their Gram matrix"

    @staticmethod
    def first_pass(data: TrainingData, plan: Plan) -> list[Any]:
        return [gather_sums(data)]

    @staticmethod
    def solve(problem: Problem, plan: Plan, start: Start) -> Outcome | None:
        settings, objective = problem.settings, problem.objective(plan)
        run = start_run(problem, StreamedSpace(problem.linear.working_design(plan)), start)
        fit = DirectFit(problem, plan, run)
        with run.monitor.stage("gram"):
            found, kept = start.gathered.pop() if start.gathered else gather_sums(problem.data)
            equations = found if isinstance(found, NormalEquations) else normal_equations(problem, found)
            del found
        if settings.chooses_l2 and start.search.chosen is None:
            with run.monitor.stage("solve"):
                start.search = fit.search(objective, equations, kept)
        if start.ends_with_the_search:
            return None
        l2, rounds = start.search.chosen or problem.l2, len(start.history.rounds)
        if plan.float64 and equations.rounding > _HOPELESS * min(l2):
            with run.monitor.stage("gram"):
                equations = normal_equations(problem, gather_sums(problem.data, torch.float64)[0])
        objective, steps = objective.with_l2(l2), min(settings.max_rounds or MOST_STEPS, MOST_STEPS)
        with run.monitor.stage("solve"):
            estimate = fit.solve(objective, equations, equations.inverse(l2), settings.tol, steps)
        if stalled := not estimate.bound.gap <= settings.tol:
            warning = stopped_short(problem, plan, len(start.history.rounds) - rounds, estimate.bound.gap, stuck=True)
            estimate = replace(estimate, warning=warning)
        if stalled or settings.calibrate_proba:  # they can still precondition passes in float64, or give folds
            start.gathered.append((equations, []))
        return finished(problem, plan, run, estimate, l2, stalled)
