"""A squared loss on narrow features: one pass gathers the normal equations, and another certifies their solution."""

from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from torchsketch.data.arrays import as_tensor
from torchsketch.data.recorded import recorded_targets
from torchsketch.fit import costs
from torchsketch.fit.data import TrainingData
from torchsketch.fit.holdout import folds_of, search_leaving_one_out, searcher_of, spectrum_by_columns, training_weights
from torchsketch.fit.plan import Plan, fold_count
from torchsketch.fit.planner import Attempt, Gathered, Outcome, Route, Start, finished, start_run, stopped_short
from torchsketch.fit.problem import Problem
from torchsketch.fit.rounds import Certified, Progress, run_rounds
from torchsketch.fit.search import PATH_TOL, Search, Solved
from torchsketch.ops.matrix import Blocks, ChosenRows
from torchsketch.ops.precision import accumulation_dtype
from torchsketch.ops.products import matmul, rmatmul
from torchsketch.ops.transfers import send, send_like
from torchsketch.solvers.conjugate_gradients import ConjugateGradients, Operator
from torchsketch.solvers.duality import Estimate, certify, l2_column, weigh_dual
from torchsketch.solvers.normal_equations import NormalEquations, ProductSums
from torchsketch.solvers.objective import Objective
from torchsketch.solvers.stopping import Stagnation
from torchsketch.spaces.linear import StreamedSpace
from torchsketch.spaces.subspace import GradientPass

BLOCK_VECTORS = 64  # the number of vectors that blocks are sized for

MOST_STEPS = 30  # after which an iterative route takes over

_HOPELESS = 30  # rounding of more than so many times l2 makes the factor a poor preconditioner


# The pass that gathers a squared loss's normal equations.


def _few_rows_kept(data: TrainingData, blocks: Blocks, kept: list[tuple[slice | Tensor, Tensor]]) -> Blocks:
    """Yield the blocks, and copy them into `kept` as long as they are few enough for leave-one-out."""
    wanted = data.settings.chooses_l2 and not data.rows.store.kept
    for which, block in blocks:
        wanted = wanted and fold_count(sum(len(part) for _, part in kept) + len(block)) > 1
        kept[:] = [*kept, (which, block.clone())] if wanted else []
        yield which, block


def add_recorded(sums: ProductSums, block: Tensor, values: np.ndarray, sample_weight: Tensor, task: str) -> None:
    """Add rows whose targets and weights are still on the host, as their source recorded them."""
    dtype = accumulation_dtype(block.device)
    sample_weight = send(sample_weight.to(dtype), block.device)
    if task == "one_hot" and values.ndim == 1:
        sums.add_labelled(block, values, sample_weight)
    else:
        sums.add(block, send(as_tensor(values.reshape(len(values), -1), "y").to(dtype), block.device), sample_weight)


def gather_sums(data: TrainingData, dtype: torch.dtype | None = None) -> Gathered:
    """Accumulate the normal equations in one pass. It is the first pass, unless class weights need all labels first."""
    rows, settings, sum_dtype = data.rows, data.settings, data.accumulation_dtype
    sums = ProductSums(rows.n_columns, dtype or rows.dtype, rows.device, settings.bias)
    task, gathered = settings.loss.task, Gathered(sums=sums)
    blocks = _few_rows_kept(data, rows.blocks(BLOCK_VECTORS), gathered.few_rows)
    if data.labelled_early or rows.passes or settings.class_weight is not None or settings.label_smoothing:
        known = data.targets
        real = task == "regression"  # such targets are rows already
        targets = (
            send(known.truth.to(sum_dtype), rows.device) if real else known.for_loss(task, sum_dtype, rows.device).T
        )
        shares = send(known.sample_weight.to(sum_dtype), rows.device) * known.n_rows
        even = rows.group.size == 1 and bool((known.sample_weight == known.sample_weight[0]).all())
        for which, block in blocks:
            sums.add(block, targets[which], None if even else shares[which])
        return gathered
    for which, block in blocks:
        assert isinstance(which, slice)
        add_recorded(sums, block, recorded_targets(data.source, which), data.source.weights_of(which), task)
    return gathered


def normal_equations(problem: Problem, gathered: Gathered) -> NormalEquations:
    """Return the normal equations for the centred targets and the scaled columns."""
    if isinstance(sums := gathered.sums, NormalEquations):
        return sums
    assert sums is not None
    data, scale = problem.data, problem.linear.design.scale
    found = sums.total(data.targets.encoding.outputs, data.targets.encoding.classes, data.rows.group)
    level = (found.target_mean - send_like(data.target_centre, found.target_mean)).to(found.mean.dtype)
    found = replace(found, target_mean=level)
    return found if scale is None else found.scaled(scale)


# The direct route's fit: solving the normal equations, certifying their solution, and the search for l2.
# Where rounding in the Gram matrix matters beside l2, its factor preconditions conjugate gradients, at a pass a step.


class DirectFit(Attempt):
    def __init__(self, problem: Problem, plan: Plan, start: Start) -> None:
        self.problem, self.plan, self._start = problem, plan, start
        self.run = start_run(problem, StreamedSpace(problem.linear.working_design(plan)), start)
        with self.run.monitor.stage("gram"):
            gathered = gather_sums(problem.data) if start.gathered.sums is None else start.gathered
            self._equations, self._few_rows = normal_equations(problem, gathered), gathered.few_rows
        start.gathered = Gathered()

    def _evaluate(self, objective: Objective, equations: NormalEquations, weights: Tensor) -> tuple[Estimate, Tensor]:
        """Certify `weights` (k, d) with their best bias, in one pass. Also return the gradient for centred features."""
        design, shares = self.problem.linear.working_design(self.plan), objective.sample_weight
        vectors = design.scaled(weights)
        bias = equations.bias(weights)
        logits = objective.new_logits()
        total = torch.zeros_like(vectors)
        for which, block in design.rows.blocks(max(len(vectors), BLOCK_VECTORS)):
            logits[:, which] = part = matmul(block, vectors)
            total += rmatmul(block, part.add_(bias[:, None]).sub_(objective.targets[:, which]).mul_(shares[which]))
        errors = (logits + bias[:, None]).sub_(objective.targets)
        imbalance = objective.group.all_reduce(errors @ shares) * objective.bias
        dual = weigh_dual(objective, errors.sub_(imbalance[:, None]))
        gradient = design.scaled(objective.group.all_reduce(total)).addcmul_(weights, l2_column(objective))
        gradient -= imbalance[:, None] * equations.mean
        norms = self.run.space.norms_and_errors(weights, dual.weighted, gradient)
        bound = certify(objective, logits, bias, dual, GradientPass(*norms, gradient, norms[1]))
        return Estimate(weights, bias, bound, logits=logits.add_(bias[:, None])), gradient

    def solve(
        self, objective: Objective, equations: NormalEquations, inverse: Operator, tol: float, steps: int
    ) -> Estimate:
        """Solve by the factor, and refine by conjugate gradients if the certificate falls short of `tol`.

        Each pass certifies the point one whole direction ahead. The gradient is linear, so its change between the two
        points is the product that conjugate gradients need.
        """
        group, dtype = objective.group, objective.sample_weight.dtype
        weights = group.broadcast(inverse(equations.cross).to(dtype))
        iteration: ConjugateGradients | None = None
        best: Estimate | None = None
        gradient: Tensor | None = None

        def improve(fits: list[Progress]) -> None:
            nonlocal iteration
            if gradient is not None and iteration is None:
                iteration = ConjugateGradients(weights.clone(), -gradient, lambda rows: group.broadcast(inverse(rows)))
            elif gradient is not None and iteration is not None:
                iteration.step(gradient + iteration.residual)

        def certify_ahead(fits: list[Progress]) -> list[Certified]:
            nonlocal best, gradient
            ahead = weights if iteration is None else iteration.solution + iteration.direction
            trial, gradient = self._evaluate(objective, equations, ahead)
            best = trial if best is None or trial.bound.absolute_gap < best.bound.absolute_gap else best
            return [self.run.certified(objective, 1, trial.bound, ahead, trial.bias)]

        progress = Progress(tol=tol, rounds_allowed=steps, stagnation=Stagnation(3, dtype))
        run_rounds([progress], improve, certify_ahead, self.run.history)
        assert best is not None
        return best

    def _held_rows(self, places: Tensor) -> Tensor:
        """Return these rows of A, from memory if possible, and else from one pass."""
        rows, design = self.problem.linear.rows, self.problem.linear.design
        if not self._few_rows or rows.group.size > 1:
            matrix = rows.matrix if self.problem.shape.is_one_tensor else None
            return design.scaled((matrix or rows).take(places))
        chosen = ChosenRows(send(places, rows.device), rows.n_rows, rows.n_columns, rows.dtype)
        for which, block in self._few_rows:
            chosen.offer(which, block)
        return design.scaled(chosen.values)

    def _fold_weights(self, objective: Objective, equations: NormalEquations, l2: float) -> tuple[Tensor, float | None]:
        """Return one fold's weights. They are refined, and have a gap, only if rounding matters beside this l2."""
        inverse = equations.inverse([l2])
        if l2 > equations.rounding:
            return objective.group.broadcast(inverse(equations.cross)).to(objective.sample_weight.dtype), None
        found = self.solve(replace(objective, l2=l2), equations, inverse, PATH_TOL, MOST_STEPS)
        return found.weights, found.bound.gap

    def search(self) -> None:
        with self.run.monitor.stage("solve"):
            self._start.search = self._searched(self.problem.objective(self.plan), self._equations)

    def _searched(self, objective: Objective, equations: NormalEquations) -> Search:
        """Choose l2. A fold's equations are those of all rows less those of its held-out rows."""
        problem, validation = self.problem, self.problem.validation
        if costs.leaves_one_out(problem.request(), problem.shape.n_features):
            rows = self._held_rows(torch.arange(objective.n_rows))
            return search_leaving_one_out(problem, objective, partial(spectrum_by_columns, rows))
        places, folds, held = folds_of(problem), [(objective, equations)], []
        if validation is None:
            every, folds = self._held_rows(torch.cat(places)), []
            held = [every[start:stop] for start, stop in pairwise(accumulate(map(len, places), initial=0))]
            for which, rows in zip((send(fold, every.device) for fold in places), held, strict=True):
                others = equations.without(
                    rows, objective.targets[:, which], objective.sample_weight[which], objective.group
                )
                sample_weight = training_weights(problem, which, objective.sample_weight)
                folds.append((replace(objective, sample_weight=sample_weight), others))

        def solve(l2: float) -> Solved:
            weights, gaps = zip(*(self._fold_weights(*fold, l2) for fold in folds), strict=True)
            biases = [system.bias(part) for (_, system), part in zip(folds, weights, strict=True)]
            if validation is None:
                models = zip(held, weights, biases, strict=True)
                logits = [matmul(rows.to(coef.dtype), coef) + bias[:, None] for rows, coef, bias in models]
            else:
                logits = validation.logits([(weights[0], biases[0].cpu().double() + problem.bias_offset(weights[0]))])
            gap = max((gap for gap in gaps if gap is not None), default=None)
            return Solved(logits, gap, stalled=gap is not None and not gap <= PATH_TOL)

        searcher = searcher_of(problem, Search(), places)
        searcher.run(lambda values: [solve(values[0])])
        return searcher.search

    def finish(self) -> Outcome:
        problem, plan, start, run, settings = self.problem, self.plan, self._start, self.run, self.problem.settings
        l2, rounds = start.search.chosen or problem.l2, len(start.history.rounds)
        if plan.float64 and self._equations.rounding > _HOPELESS * min(l2):
            with run.monitor.stage("gram"):
                self._equations = normal_equations(problem, gather_sums(problem.data, torch.float64))
        objective, steps = problem.objective(plan).with_l2(l2), min(settings.rounds_allowed, MOST_STEPS)
        with run.monitor.stage("solve"):
            estimate = self.solve(objective, self._equations, self._equations.inverse(l2), settings.tol, steps)
        if stalled := not estimate.bound.gap <= settings.tol:
            warning = stopped_short(problem, plan, len(start.history.rounds) - rounds, estimate.bound.gap, stuck=True)
            estimate = replace(estimate, warning=warning)
        if stalled or settings.calibrate_proba:  # they can still precondition passes in float64, or give folds
            start.gathered.sums = self._equations
        return finished(problem, plan, run, estimate, l2, stalled)


class Direct(Route):
    name = "direct"
    is_exact = True

    def serves(self) -> bool:
        awaits_row_count = self.shape.rows is None and self.shape.kept  # until it is known how many rows there are
        return self.may_use_a_gram_matrix and not (self.shape.kernel or awaits_row_count)

    def time(self) -> float:
        return costs.gram_solve(self.request, self.shape.n_features, self.request.has_gram)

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
    def first_pass(data: TrainingData, plan: Plan) -> Gathered:
        return gather_sums(data)

    @staticmethod
    def begin(problem: Problem, plan: Plan, start: Start) -> Attempt:
        return DirectFit(problem, plan, start)
