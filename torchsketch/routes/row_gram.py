"""A squared loss through the Gram matrix of the rows: AAᵀ for few rows of many features, or a kernel's."""

from dataclasses import replace
from functools import partial

from torchsketch.backend.products import gram
from torchsketch.backend.random import Stream
from torchsketch.fitting.kernel import KernelModel
from torchsketch.fitting.problem import Problem
from torchsketch.planning import costs
from torchsketch.planning.plan import Plan
from torchsketch.routes.base import Outcome, Route, Start, Switch, full_space, start_run
from torchsketch.routes.iterative import solve_to_tol
from torchsketch.selection.holdout import search_leaving_one_out
from torchsketch.selection.leave_one_out import spectrum_by_rows
from torchsketch.sketches.kernel import KernelSpace, nystrom_features
from torchsketch.solvers.dual_ridge import DualRidge, exact_inverse, nystrom_inverse

NYSTROM_RANK = 1024  # of a kernel's preconditioner; up to twice as much for many rows


class RowGram(Route):
    """A linear head factors AAᵀ. A kernel head takes conjugate gradients, with a Nyström preconditioner."""

    name = "row_gram"
    is_exact = True

    @property
    def _rank(self) -> int:
        return max(min(NYSTROM_RANK, self.shape.n_features), min(self.shape.n_features // 8, 2 * NYSTROM_RANK))

    def serves(self) -> bool:
        shape = self.shape
        if not self.may_use_a_gram_matrix:
            return False
        if shape.kernel:  # for several values of l2, a subspace is better, since they share it
            return not (self.request.searches or self.settings.l2_per_output)
        return shape.is_wide and not shape.fetch

    def time(self) -> float:
        shape = self.shape
        if not shape.kernel:
            return costs.gram_solve(self.request, shape.likely_rows, is_gathered=False)
        one_step = costs.one_pass(shape, shape.outputs) + shape.prices.launch
        return costs.expected_rounds(self.request, self._rank) * one_step

    def memory(self) -> int:
        shape, rows, solutions = self.shape, self.shape.local_rows, self.footprint.solutions
        if shape.kernel:
            return 3 * self._rank * (shape.n_features + self._rank) * shape.itemsize + 4 * self.footprint.logits()
        copy = rows * shape.n_features if self.copies_features else 0
        weights = 6 * solutions * shape.outputs * shape.n_features
        return (copy + (2 + 2 * solutions) * rows**2 + weights) * shape.itemsize + self.footprint.logits()

    def reason(self) -> str:
        if self.shape.kernel:
            return f"a squared loss is a linear system in the kernel, preconditioned by {self._rank:,} of its rows"
        return f"a squared loss on {self.shape.rows:,} rows, fewer than the features, is solved exactly"

    def plan(self) -> Plan:
        plan = super().plan()
        return replace(plan, sketch=self.settings.sketch_name, sketch_size=self._rank) if self.shape.kernel else plan

    @staticmethod
    def solve(problem: Problem, plan: Plan, start: Start) -> Outcome | Switch | None:
        model, monitor = problem.model, problem.data.rows.monitor
        if isinstance(model, KernelModel):
            with monitor.stage("sketch"):
                features = nystrom_features(model.matrix, plan.sketch_size or 1, problem.data.random(Stream.SKETCH))
            inverse = partial(nystrom_inverse, features, model.matrix.diagonal)
            solver = DualRidge(model.matrix.matmul, inverse, returns_primal=False)
            return solve_to_tol(problem, plan, start, start_run(problem, KernelSpace(model.matrix), start, solver))
        space, request = full_space(problem, plan), start.request(problem, plan)
        rows = space.matrix.values
        leaves_out = request.searches and costs.leaves_one_out(request, len(rows))
        with monitor.stage("gram"):
            # A weak l2 needs float64, which costs little beside the eigendecomposition unless the rows are very wide.
            products = gram(
                rows.to(problem.data.accumulation_dtype) if leaves_out and rows.shape[1] < 16 * len(rows) else rows
            )
            space.matrix.passes += 1
        if leaves_out:
            with monitor.stage("solve"):
                spectrum = partial(spectrum_by_rows, products)
                start.search = search_leaving_one_out(problem, problem.objective(plan), spectrum)
        products = products.to(rows.dtype)
        solver = DualRidge(lambda factors: factors @ products, partial(exact_inverse, products), returns_primal=True)
        return solve_to_tol(problem, plan, start, start_run(problem, space, start, solver))
