"""The routes that take no sketch, and run one solver on all of A or on the Gram matrix of its rows."""

from dataclasses import replace
from functools import cached_property, partial

from torchsketch.fit import costs
from torchsketch.fit.holdout import search_leaving_one_out, spectrum_by_rows
from torchsketch.fit.models import KernelModel
from torchsketch.fit.plan import Plan
from torchsketch.fit.planner import NARROW, Attempt, Route, Start, full_space, start_run
from torchsketch.fit.problem import Problem
from torchsketch.fit.subspace_rounds import CertifiedLoop
from torchsketch.ops.products import gram
from torchsketch.ops.random import Stream
from torchsketch.solvers.dual import Dual
from torchsketch.solvers.dual_ridge import DualRidge, exact_inverse, nystrom_inverse
from torchsketch.solvers.hessian import USUAL_STEPS
from torchsketch.solvers.interior import InteriorPoint
from torchsketch.solvers.newton_cg import NewtonCG
from torchsketch.spaces.kernel import KernelSpace, nystrom_features
from torchsketch.spaces.linear import RowSpan, sparse_space

_STEPS = 20

NYSTROM_RANK = 1024  # of a kernel's preconditioner; up to twice as much for many rows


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
    def begin(problem: Problem, plan: Plan, start: Start) -> Attempt:
        whole = full_space(problem, plan)
        with problem.data.rows.monitor.stage("project"):
            space = RowSpan(whole) if plan.capacity < problem.shape.n_features else whole
        return CertifiedLoop(problem, plan, start, start_run(problem, space, start))


class Interior(Route):
    """It always works in float64."""

    name = "interior"
    is_exact = True

    def serves(self) -> bool:
        shape = self.shape
        if shape.kernel or shape.rows is None or shape.ranks > 1 or not shape.has_float64:
            return False
        if (shape.sparse or not shape.kept) and min(shape.rows, shape.n_features) > 2 * NARROW:
            return False
        return self.sketch_and_solver_are_automatic and self.settings.loss.conjugate_curvature is not None

    def time(self) -> float:
        shape, prices = self.shape, self.shape.prices
        side = min(self.shape.likely_rows, self.shape.n_features)
        rows = shape.likely_rows * (1 if self.settings.loss.separable else 2)
        step = prices.gram(rows, side) + prices.cholesky * side**3 + prices.launch
        solve = _STEPS * shape.outputs * step + prices.gram(shape.n_features, side) * (side < shape.n_features)
        return solve * max(shape.folds * costs.path_length(self.request), 1) * (8 // shape.itemsize)

    def memory(self) -> int:
        return 8 * 10 * self.shape.local_rows * self.shape.n_features

    def reason(self) -> str:
        return "the loss is sharp, and an interior-point method's whole Hessians are cheap"

    def plan(self) -> Plan:
        return replace(super().plan(), float64=self.request.float64 or self.shape.itemsize < 8)

    @staticmethod
    def begin(problem: Problem, plan: Plan, start: Start) -> Attempt:
        whole = full_space(problem, plan)
        space = RowSpan(whole) if problem.shape.is_wide else whole
        return CertifiedLoop(problem, plan, start, start_run(problem, space, start, InteriorPoint()))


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
    def begin(problem: Problem, plan: Plan, start: Start) -> Attempt:
        model, monitor = problem.model, problem.data.rows.monitor
        if isinstance(model, KernelModel):
            with monitor.stage("sketch"):
                features = nystrom_features(model.matrix, plan.sketch_size or 1, problem.data.random(Stream.SKETCH))
            inverse = partial(nystrom_inverse, features, model.matrix.diagonal)
            solver = DualRidge(model.matrix.matmul, inverse, returns_primal=False)
            return CertifiedLoop(problem, plan, start, start_run(problem, KernelSpace(model.matrix), start, solver))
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
        return CertifiedLoop(problem, plan, start, start_run(problem, space, start, solver))


class Sparse(Route):
    name = "sparse"

    def serves(self) -> bool:
        shape, settings = self.shape, self.settings
        is_automatic = settings.automatic_sketch and settings.automatic_solver
        return (
            shape.sparse and not shape.kernel and shape.n_features > NARROW and settings.loss.separable and is_automatic
        )

    def time(self) -> float:
        prices = self.shape.prices
        step = prices.sparse_product(self.shape.entries, self.shape.outputs) + prices.launch
        return costs.fits(self.request) * USUAL_STEPS * step

    def memory(self) -> int:
        """The matrix with its transpose and their sorting, the vectors of conjugate gradients, and the weights."""
        shape = self.shape
        vectors = (
            12 * min(shape.n_features, shape.entries or shape.n_features)
            + 3 * self.footprint.solutions * shape.n_features
        )
        matrix = 100 * shape.entries + 32 * shape.n_features
        return matrix + shape.outputs * vectors * shape.itemsize + 2 * self.footprint.logits()

    def reason(self) -> str:
        return "a dense basis would be larger than the sparse rows"

    @staticmethod
    def begin(problem: Problem, plan: Plan, start: Start) -> Attempt:
        with problem.data.rows.monitor.stage("project"):
            space = sparse_space(problem.linear.working_design(plan))
        solver = Dual(newton=NewtonCG()) if problem.settings.loss.is_non_smooth else NewtonCG()
        return CertifiedLoop(problem, plan, start, start_run(problem, space, start, solver))
