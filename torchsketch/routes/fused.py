"""Many outputs by fused passes over A, which keep no logits: when to take this route, and what it costs."""

from dataclasses import replace
from functools import cached_property, partial

from torchsketch.fitting.problem import Problem
from torchsketch.planning import costs
from torchsketch.planning.plan import FOLD_PARTS, Plan
from torchsketch.recovery.rounding import as_stored
from torchsketch.routes.base import Outcome, Route, Start, Switch
from torchsketch.routes.fused_fit import prepare_fit
from torchsketch.solvers.fused.passes import tile_rows
from torchsketch.solvers.fused.preconditioner import (
    hessian_price,
    leading_size,
    rough_size,
    rows_per_output,
)
from torchsketch.solvers.fused.projection import MOST_AXES, axes_price
from torchsketch.solvers.fused.solver import MEMORY
from torchsketch.solvers.newton_work import MOST_BLOCKS

FEWEST_OUTPUTS = 17  # with fewer, logits take little memory, and whole Hessians little time
_USUAL_PASSES = 16
_OUTLIERS_COST = 100  # times the passes: an outlier's loss is a sharp kink, which needs a line search on kept logits


class Fused(Route):
    name = "fused"

    def serves(self) -> bool:
        shape, loss = self.shape, self.settings.loss
        if shape.kernel or shape.sparse or self.settings.l2_per_output or shape.outputs < FEWEST_OUTPUTS:
            return False
        return loss.task != "regression" and not loss.is_non_smooth and self.sketch_and_solver_are_automatic

    @cached_property
    def _axes(self) -> tuple[int, int]:
        """The axes on which each output has its own Hessian, and those of the covariance. A tight budget gets fewer."""
        shape = self.shape
        size = leading_size(shape.likely_rows, shape.n_features, shape.outputs)
        rank = min(shape.n_features, MOST_AXES if shape.n_features <= MOST_AXES else MOST_AXES // 2)
        while self._memory_with(size, rank) > self.request.limits.device and size > 16:
            size, rank = size * 3 // 4, min(rank, max(4 * size, 512))
        return size, rank

    def _memory_with(self, size: int, rank: int) -> int:
        """Nothing here grows with rows times outputs, as a search keeps logits only for its held-out rows."""
        shape, outputs, footprint = self.shape, self.shape.outputs, self.footprint
        tile = min(tile_rows(outputs, shape.traits.sizes), shape.local_rows) * (10 * outputs + 3 * shape.n_features)
        batch = 4 * min(shape.traits.sizes.tile, outputs * rows_per_output(size) * size)
        vectors = (4 * MEMORY + 16 + 3 * (footprint.solutions - 1)) * outputs * shape.n_features
        held_rows = (
            min(shape.local_rows * shape.folds // FOLD_PARTS, 2 * shape.most_held_rows) if self.request.searches else 0
        )
        copied = 0 if shape.is_one_tensor else shape.n_features
        solving = (max(tile, batch) + vectors + held_rows * (outputs + copied)) * shape.itemsize
        solving += footprint.class_hessians(shape.n_features, size)
        return max(footprint.axes(shape.n_features, rank), solving) + 64 * shape.local_rows

    def memory(self) -> int:
        return self._memory_with(*self._axes)

    def time(self) -> float:
        shape, prices, size = self.shape, self.shape.prices, self._axes[0]
        rows, columns, outputs = shape.likely_rows, shape.n_features, shape.outputs
        losses = prices.logit * rows * outputs / 2
        step = costs.one_pass(shape, 2 * outputs) + losses + prices.product(outputs, columns, 6 * columns)
        preparing = axes_price(prices, rows, columns, size) + 2 * (prices.product(rows, size, 2 * outputs) + losses)
        hessians = sum(hessian_price(prices, rows, columns, outputs, each) for each in (rough_size(size), size))
        solving = hessians + _USUAL_PASSES * (step + prices.launch)
        solving *= _OUTLIERS_COST if shape.has_outliers else 1
        return preparing + 2 * rows * columns * shape.fetch + costs.fits(self.request) * solving

    def replaces(self) -> frozenset[str]:
        """With very many outputs, `full` has the same preconditioner and keeps all logits besides."""
        shape = self.shape
        return frozenset({"full"} if shape.outputs > MOST_BLOCKS and not (shape.has_outliers or shape.is_wide) else ())

    def ruled_out_by_a_stall(self) -> frozenset[str]:
        return frozenset({self.name})

    def reason(self) -> str:
        outputs, size = self.shape.outputs, self._axes[0]
        return f"{outputs:,} outputs share each pass, and each has its own Hessian on {size} principal axes"

    def plan(self) -> Plan:
        return replace(super().plan(), sketch_size=self._axes[0], capacity=self._axes[1])

    @staticmethod
    def solve(problem: Problem, plan: Plan, start: Start) -> Outcome | Switch | None:
        fit, settings, rows = prepare_fit(problem, plan, start), problem.settings, problem.data.rows
        parameters, masses = fit.given_start(), None
        if settings.chooses_l2 and start.search.chosen is None:
            if isinstance(found := fit.search(parameters), Switch):
                return found
            parameters, masses = found
        if start.ends_with_the_search:
            return None
        (l2,) = start.search.chosen or problem.l2
        with rows.monitor.stage("solve"):
            solver = fit.solver(fit.data, l2, parameters, masses)
        estimate, stalled = fit.solve(solver, l2, settings.tol)
        with rows.monitor.stage("gradient"):
            stored = as_stored(problem, estimate, partial(fit.revalued, estimate, l2))
        return Outcome(stored, plan, (l2,), rows.passes, fit.projection.size, stalled)
