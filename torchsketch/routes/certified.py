"""The certified loop: solve in a subspace, take the gradient, certify, and grow the subspace by that gradient.

A round is the paper's Algorithm 1, except that the gradient becomes a new column of Q in place of a step. A route
whose space is complete runs the same loop, and never grows.
"""

from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise

from torch import Tensor

from torchsketch.backend.products import joined
from torchsketch.fitting.problem import Problem
from torchsketch.planning.plan import Plan
from torchsketch.recovery.certificate import certify, l2_column, revalue
from torchsketch.recovery.growth import grow
from torchsketch.recovery.rounds import Certified, run_rounds
from torchsketch.recovery.run import Run
from torchsketch.recovery.state import FitState, latest_point
from torchsketch.routes.base import ROUTES, Start, Switch
from torchsketch.routes.planner import best_route
from torchsketch.sketches.subspace import GradientPass, Subspace
from torchsketch.solvers.duality import DualPoint, dual_point
from torchsketch.solvers.objective import Solution
from torchsketch.solvers.stopping import RATE_STEPS, steps_left


@dataclass
class CertifiedLoop:
    """Runs rounds for the `fits` that share the space of `run`, and its passes over A."""

    problem: Problem
    plan: Plan
    start: Start
    run: Run
    fits: list[FitState] = field(default_factory=list)
    _directions: tuple[Tensor, Tensor | None] | None = None  # for the subspace to gain, with their logits if known
    _exact_plan: Plan | None = None
    _solutions: list[Solution] = field(default_factory=list)  # of the round in progress

    def rounds(self) -> Switch | None:
        """Run rounds until every fit is done, or return the point from which another route goes on."""
        self._set_work_limit()
        return run_rounds(self.fits, self._improve, self._certify_all, self.start.history, self._write_checkpoint)

    def _improve(self, active: list[FitState]) -> Switch | None:
        # 1. Grow the subspace by the last gradients, if there are any, unless another route has become cheaper.
        if (switch := self._grow(active)) is not None:
            return switch
        # 2. Solve the small problem in the subspace.
        self._solutions = [fit.solve(self.run) for fit in active]
        return self._switch(self._exact_plan) if self._exact_plan and self.run.limit.is_reached else None

    def _certify_all(self, active: list[FitState]) -> list[Certified]:
        solutions, self._solutions = self._solutions, []
        if (found := self._certify_without_a_pass(active, solutions)) is not None:
            return [found]
        with self.run.monitor.stage("gradient"):
            # 3. Take the gradient of the whole problem, in one pass over A for all fits.
            results = zip(active, solutions, self._gradient_pass(active), strict=True)
            # 4. Certify: the duality gap bounds how far each fit is from its optimum.
            return [self._certify(fit, solution, *result) for fit, solution, result in results]

    def _gradient_pass(self, fits: list[FitState]) -> list[tuple[Tensor, DualPoint, GradientPass]]:
        """Return each fit's weights (k, d), its dual point, and its part of the pass.

        Keep the directions to grow by.
        """
        space = self.run.space
        duals = [dual_point(fit.objective, fit.point) for fit in fits]
        weights = space.weights(joined([fit.point.coef for fit in fits]))
        stacked, l2 = joined([dual.weighted for dual in duals]), joined([l2_column(fit.objective) for fit in fits])
        fresh = space.expensive or space.complete or fits[0].warm
        gradient_pass = space.gradient_pass(weights, stacked, l2, fresh)
        if not space.complete:
            # Under a softmax the classes' gradients sum to zero, so the last adds nothing.
            some = slice(-1 if len(fits) == 1 and fits[0].objective.loss.shift_invariant else None)
            known = gradient_pass.outside_logits
            self._directions = gradient_pass.outside[some], None if known is None else known[some]
        parts = [slice(*ends) for ends in pairwise(accumulate((fit.objective.outputs for fit in fits), initial=0))]
        return [(weights[part], dual, gradient_pass.part(part)) for part, dual in zip(parts, duals, strict=True)]

    def _certify(
        self, fit: FitState, solution: Solution, weights: Tensor, dual: DualPoint, gradient_pass: GradientPass
    ) -> Certified:
        objective, point, space, fresh = fit.objective, fit.point, self.run.space, gradient_pass.logits
        outside = objective.group.later(gradient_pass.outside_norms)
        logits, bias = (point.logits, None) if fresh is None else (fresh, point.bias)
        bound, fit.weights = certify(objective, logits, bias, dual, gradient_pass), weights
        if fresh is None and fit.final and fit.would_end_with(bound):  # a final bound rests on A, not on cached logits
            fresh = space.matmul(weights)
            bound = certify(objective, fresh, point.bias, dual, gradient_pass)
        if fresh is not None:
            fit.point = replace(point, logits=fresh.add_(point.bias[:, None]))
        fit.note_outside(float(outside.get().sum()) / (2 * objective.l2), bound, solution, space)
        return self.run.certified(objective, solution.steps, bound, weights, point.bias)

    def _certify_without_a_pass(self, fits: list[FitState], solutions: list[Solution]) -> Certified | None:
        """Save an expensive pass if F has come within `tol` of the lower bound that the last pass proved.

        That pass also computed the logits afresh, and they have since moved too little to gather rounding error.
        """
        fit, solution, space = fits[0], solutions[0], self.run.space
        if len(fits) > 1 or not (space.expensive and fit.final) or fit.weights is None:
            return None
        point, last = fit.point, fit.bound
        if solution.value - last.value + last.absolute_gap > fit.tol * abs(solution.value):
            return None
        weights = fit.weights + space.weights(point.coef - fit.past[-1])
        logits = point.logits - point.bias[:, None]
        bound = revalue(fit.objective, last, logits, point.bias, space.norms(weights, logits))
        if bound.gap > fit.tol:
            return None
        fit.weights, self._directions = weights, None
        return self.run.certified(fit.objective, solution.steps, bound, weights, point.bias)

    def _grow(self, active: list[FitState]) -> Switch | None:
        if self._directions is None:
            return None
        directions, self._directions = self._directions, None
        if (other := self._cheaper_plan(active, self.run.space.matrix.n_columns + len(directions[0]))) is not None:
            return self._switch(other)
        with self.run.monitor.stage("project"):
            grow(self.run.space, self.fits, *directions)
        return None

    def _cheaper_plan(self, active: list[FitState], columns: int) -> Plan | None:
        """Ask the planner again, now that the subspace's size and its rate of convergence are known."""
        if self.problem.shape.kernel:
            return None
        done = max(fit.rounds for fit in active)
        left = max(steps_left(fit.gaps, fit.tol) or fit.rounds for fit in active) if done > RATE_STEPS else None
        request = self.start.request(self.problem, self.plan)
        route = best_route(replace(request, draft=self.plan, grown=columns, rounds_done=done, rounds_left=left))
        if route is not None and route.name != self.plan.route:
            return route.plan()
        if route is not None:
            self.run.limit.forecast(route.time())
        return None

    def _set_work_limit(self) -> None:
        """Let the solver give way to an exact route, if one serves this problem."""
        request = self.start.request(self.problem, self.plan)
        is_exact = ROUTES[self.plan.route].is_exact
        if not is_exact and (exact := best_route(request, exact_only=True)) is not None:
            self._exact_plan, self.run.limit.price = exact.plan(), exact.time()

    def _switch(self, plan: Plan) -> Switch:
        if plan.sketch_size is None:  # the report still names the sketch that the fit began with
            plan = replace(plan, sketch=self.plan.sketch, sketch_size=self.plan.sketch_size)
        rounds = self.start.rounds + max(fit.rounds if fit.final else 0 for fit in self.fits)
        return Switch(plan, latest_point(self.run, self.fits), rounds, self.run.space.passes)

    def _write_checkpoint(self) -> None:
        if self.start.checkpoint is not None:
            space, point = self.run.space, latest_point(self.run, self.fits)
            grown = space.basis[space.seeds :] if isinstance(space, Subspace) else None
            self.start.checkpoint.write(*point, grown, self.start.search, self.run.monitor)
