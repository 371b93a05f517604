"""Certified growth: sketch, solve, and add the gradient to the subspace until the gap is within tol."""

from dataclasses import replace
from typing import Any

from torchsketch.backend.random import Stream
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.model import capacity_of
from torchsketch.fitting.problem import Problem, rank_random
from torchsketch.planning.plan import Plan
from torchsketch.planning.planner import outgrown
from torchsketch.routes.base import Outcome, Start, start_run
from torchsketch.routes.certified import solve_to_tol
from torchsketch.routes.full import full_space
from torchsketch.sketches.embeddings import take_sketch
from torchsketch.sketches.subspace import Space, Subspace
from torchsketch.solvers.newton import Newton


def sketch_in_first_pass(data: TrainingData, plan: Plan) -> list[Any]:
    return [take_sketch(data.settings.sketch, data.rows, plan.sketch_size or 1, rank_random(data, Stream.SKETCH))]


def sketched_space(problem: Problem, plan: Plan, start: Start) -> Subspace:
    budget = problem.data.reader.budget
    capacity = capacity_of(plan, problem.dtype(plan), budget.device, budget.folder)
    return problem.model.subspace(
        plan, problem.settings, capacity, problem.random, start.gathered, start.point and start.point[0]
    )


def follow(problem: Problem, plan: Plan, start: Start) -> Outcome:
    plans, limits = [plan], problem.limits

    def larger_space(size: int, far: bool, left: float) -> Space | None:
        if (full := outgrown(plan, problem.shape, problem.settings, limits, size, far, left)) is None:
            return None
        plans.append(full)
        return full_space(problem, full)

    run = start_run(problem, sketched_space(problem, plan, start), start)
    if problem.settings.loss.quadratic and problem.settings.automatic_solver:
        run.solver = Newton(hessian_rows=problem.shape.rows)  # it costs less than AQ did, and ends a solve in one step
    outcome = solve_to_tol(problem, plan, start, run, larger_space)
    return replace(outcome, plan=plans[-1])
