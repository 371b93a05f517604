"""The certified loop: solve in a subspace, take the gradient, certify, and grow the subspace by that gradient.

A round is the paper's Algorithm 1, except that the gradient becomes a new column of Q in place of a step. A route
whose space is complete runs the same loop, and never grows.
"""

from dataclasses import replace
from functools import partial
from itertools import accumulate, chain, pairwise

from torch import Tensor

from torchsketch.fit.costs import values_at_once
from torchsketch.fit.holdout import folds_of, searcher_of, training_weights
from torchsketch.fit.plan import Plan
from torchsketch.fit.planner import ROUTES, Attempt, Outcome, Start, Switch, best_route, finished, stopped_short
from torchsketch.fit.problem import Problem
from torchsketch.fit.rounds import Certified, run_rounds
from torchsketch.fit.run import FitState, Run, grow, joined_estimate, latest_point, point_at
from torchsketch.fit.search import PATH_TOL, Search, Solved
from torchsketch.ops.products import joined
from torchsketch.ops.transfers import send, send_like
from torchsketch.solvers.duality import DualPoint, certify, dual_point, l2_column, revalue
from torchsketch.solvers.objective import Objective, Point, Solution
from torchsketch.solvers.stopping import RATE_STEPS, Status, steps_left
from torchsketch.spaces.subspace import GradientPass, Subspace

_FOLDS_SHARE = 0.1  # of PATH_TOL: folds share a subspace, which would leak the held-out labels into a rougher solution

_TIGHTER = 10  # tol is divided by this if rounding the weights has used up what was left of it


class CertifiedLoop(Attempt):
    """Runs rounds for the `fits` that share the space of `run`, and its passes over A."""

    def __init__(self, problem: Problem, plan: Plan, start: Start, run: Run) -> None:
        self.problem, self.plan, self.start, self.run = problem, plan, start, run
        self.objective = problem.objective(plan)
        self.fits: list[FitState] = []
        self._point: Point | None = _first_point(problem, start, run, self.objective.with_l2(self._l2))
        self._directions: tuple[Tensor, Tensor | None] | None = None  # to grow by, with their logits if known
        self._exact_plan: Plan | None = None
        self._solutions: list[Solution] = []  # of the round in progress

    @property
    def _l2(self) -> tuple[float, ...]:
        return self.start.search.chosen or self.problem.l2

    def search(self) -> Switch | None:
        assert self._point is not None
        path = SharedPath(self.problem, self.run, self.objective, self._point, self.start.search)

        def solve(values: list[float]) -> list[Solved] | Switch:
            self.fits = path.begin(values)
            return self.rounds() or path.solved()

        switch = path.searcher.run(solve, values_at_once(self.problem.shape))
        self._point = path.best_point()
        return switch

    def finish(self) -> Outcome | Switch:
        assert self._point is not None
        tol, rounds = self.problem.settings.tol, self.problem.settings.rounds_allowed - self.start.rounds
        new_fit = partial(FitState, warm=self.start.point is not None, tol=tol, rounds_allowed=rounds)
        self.fits = [
            new_fit(self.objective.part(outputs, value), self._point.part(outputs), outputs)
            for value, outputs in self.problem.parts(self._l2)
        ]
        self._point = None  # its logits are large, and the fits will replace them
        result = self.rounds() or self._outcome()
        gap = joined_estimate(self.fits).bound.gap if isinstance(result, Outcome) and result.estimate.warning else 0
        if tol / _TIGHTER < gap <= tol:
            for fit in self.fits:
                fit.tol /= _TIGHTER
            result = self.rounds() or self._outcome()
        return result

    def _outcome(self) -> Outcome:
        problem, plan, estimate = self.problem, self.plan, joined_estimate(self.fits)
        gap, worst = estimate.bound.gap, max(self.fits, key=lambda fit: fit.bound.gap)
        if is_short := not gap <= problem.settings.tol:
            warning = stopped_short(problem, plan, self.start.rounds + worst.rounds, gap, worst.stuck)
            estimate = replace(estimate, warning=warning)
        return finished(problem, plan, self.run, estimate, self._l2, is_short and any(fit.stuck for fit in self.fits))

    def rounds(self) -> Switch | None:
        """Run rounds until every fit is done, or return the point from which another route goes on."""
        self._set_budget()
        return run_rounds(self.fits, self._improve, self._certify_all, self.start.history, self._write_checkpoint)

    def _improve(self, active: list[FitState]) -> Switch | None:
        # 1. Grow the subspace by the last gradients, if there are any, unless another route has become cheaper.
        if (switch := self._grow(active)) is not None:
            return switch
        # 2. Solve the small problem in the subspace.
        self._solutions = [fit.solve(self.run) for fit in active]
        is_over_budget = any(solution.status is Status.OVER_BUDGET for solution in self._solutions)
        return self._switch(self._exact_plan) if self._exact_plan and is_over_budget else None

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
        request = replace(request, sketched=self.plan.sketch_size or 0, power_rows=self.plan.power_rows)
        route = best_route(replace(request, grown=columns, rounds_done=done, rounds_left=left))
        if route is not None and route.name != self.plan.route:
            return route.plan()
        if route is not None:
            self.run.budget = self.run.budget.expecting(route.time())
        return None

    def _set_budget(self) -> None:
        """Let the solver give way to an exact route, if one serves this problem."""
        request = self.start.request(self.problem, self.plan)
        is_exact = ROUTES[self.plan.route].is_exact
        if not is_exact and (exact := best_route(request, exact_only=True)) is not None:
            self._exact_plan, self.run.budget = exact.plan(), replace(self.run.budget, price=exact.time())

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


# The search for l2 in one space. All values and folds share the subspace, and each starts from the value before.


class SharedPath:
    def __init__(self, problem: Problem, run: Run, objective: Objective, point: Point, search: Search) -> None:
        folds = folds_of(problem)
        self.searcher, self._problem, self._run = searcher_of(problem, search, folds), problem, run
        self._held = [send(rows, point.logits.device) for rows in folds]
        self._objectives = [
            replace(objective, sample_weight=training_weights(problem, rows, objective.sample_weight)) for rows in folds
        ] or [objective]
        self._starts = [point] * len(self._objectives)
        self._fits: list[FitState] = []  # all whose coefficients must follow the subspace
        self._values: list[list[FitState]] = []  # by value and fold
        self._weakest: list[FitState] = []

    def _leader(self) -> list[FitState]:
        return [fit for fit in self._fits if fit.objective.l2 == self.searcher.search.leader][:1]

    def _latest(self) -> list[Point]:
        return [fit.point for fit in self._weakest] or self._starts

    def best_point(self) -> Point:
        """Return a start for the final fit."""
        return next((fit.point for fit in self._leader()), self._latest()[0])

    def begin(self, values: list[float]) -> list[FitState]:
        """Start on the next values. Return their fits, with that of the best value so far."""
        settings, starts = self._problem.settings, self._latest()
        tol = max(PATH_TOL * (1 if len(starts) == 1 else _FOLDS_SHARE), settings.tol)
        self._values = [
            [
                FitState(
                    replace(fold, l2=l2),
                    replace(point, logits=point.logits.clone()),
                    final=False,
                    tol=tol,
                    rounds_allowed=settings.rounds_allowed,
                )
                for fold, point in zip(self._objectives, starts, strict=True)
            ]
            for l2 in values
        ]
        self._fits = [*chain(*self._values), *self._leader()]
        self._weakest, self._starts = self._values[-1], []
        return self._fits

    def _held_out_logits(self) -> list[list[Tensor]]:
        """Return the logits (k, rows) of each value on each fold's held-out rows."""
        validation, values = self._problem.validation, self._values
        if validation is None:
            return [[fit.point.logits[:, rows] for fit, rows in zip(fits, self._held, strict=True)] for fits in values]
        with self._run.monitor.stage("validate"):
            models = [self._run.weights_and_bias(fits[0].point) for fits in values]
            return [[logits] for logits in validation.logits(models)]

    def solved(self) -> list[Solved]:
        """Return the values that `begin` started on, once their rounds have ended."""
        gaps = [max(fit.bound.gap for fit in fits) for fits in self._values]
        return [
            Solved(logits, gap, any(fit.stuck for fit in fits) and gap > PATH_TOL)
            for fits, gap, logits in zip(self._values, gaps, self._held_out_logits(), strict=True)
        ]


def _first_point(problem: Problem, start: Start, run: Run, objective: Objective) -> Point:
    """Return the given point unless zero weights are better, or else a checkpoint's, or else zero weights."""
    checkpoint, like = start.checkpoint, objective.sample_weight
    if start.point is not None:
        warm = point_at(run, start.point[0].to(like.dtype), start.point[1])
        scratch = objective.new_logits()
        cold = objective.origin(run.space.matrix.n_columns)
        is_better = problem.shape.kernel or objective.value(warm, scratch) < objective.value(cold, scratch)
        return warm if is_better else cold
    if checkpoint is None or (saved := checkpoint.point()) is None:
        return objective.origin(run.space.matrix.n_columns)
    with run.monitor.stage("checkpoint"):
        weights, directions = (send_like(part, like) for part in (saved[0], checkpoint.directions()))
        return point_at(run, weights, saved[1], directions)
