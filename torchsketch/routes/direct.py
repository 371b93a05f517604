"""A squared loss on narrow features: one pass gathers the normal equations, and another certifies their solution.

Where rounding in the Gram matrix matters beside l2, its factor preconditions conjugate gradients, at a pass a step.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from torchsketch.backend.matrix import Blocks
from torchsketch.backend.memory import allocate
from torchsketch.backend.products import matmul, rmatmul
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.problem import Problem
from torchsketch.inputs.arrays import as_tensor
from torchsketch.inputs.recorded import recorded_targets
from torchsketch.planning import costs
from torchsketch.planning.plan import MOST_HELD_ROWS, Plan, fold_count
from torchsketch.recovery.certificate import Estimate, certify, l2_column
from torchsketch.recovery.rounding import as_stored
from torchsketch.recovery.run import Run
from torchsketch.routes.base import Outcome, Route, Start, start_run, stopped_short
from torchsketch.selection.holdout import folds_of, search_leaving_one_out, searcher_of, training_weights
from torchsketch.selection.leave_one_out import spectrum_by_columns
from torchsketch.selection.search import PATH_TOL, Search
from torchsketch.sketches.linear import StreamedSpace
from torchsketch.sketches.subspace import GradientPass
from torchsketch.solvers.conjugate_gradients import ConjugateGradients, Operator
from torchsketch.solvers.duality import weigh_dual
from torchsketch.solvers.normal_equations import NormalEquations, ProductSums
from torchsketch.solvers.objective import Objective
from torchsketch.solvers.stopping import Stagnation

_COLUMNS = 64  # the number of vectors that blocks are sized for
_STEPS = 30  # after which an iterative route takes over
_HOPELESS = 30  # rounding of more than so many times l2 makes the factor a poor preconditioner


def _few_rows_kept(data: TrainingData, blocks: Blocks, kept: list[Any]) -> Blocks:
    """Yield the blocks, and copy them into `kept` as long as they are few enough for leave-one-out."""
    wanted = data.settings.chooses_l2 and not data.rows.store.kept
    for which, block in blocks:
        wanted = wanted and fold_count(sum(len(part) for _, part in kept) + len(block)) > 1
        kept[:] = [*kept, (which, block.clone())] if wanted else []
        yield which, block


def _gather(data: TrainingData, dtype: torch.dtype | None = None) -> tuple[ProductSums, list[Any]]:
    """Accumulate the normal equations in one pass. It is the first pass, unless class weights need all labels first."""
    rows, settings, sum_dtype, kept = data.rows, data.settings, data.accumulation_dtype, []  # type: ignore[var-annotated]
    sums = ProductSums(rows.n_columns, dtype or rows.dtype, rows.device, settings.bias)
    task = settings.loss.task
    if data.labelled_early or rows.passes or settings.class_weight is not None or settings.label_smoothing:
        known = data.targets
        real = task == "regression"  # such targets are rows already
        targets = known.truth.to(sum_dtype).to(rows.device) if real else known.for_loss(task, sum_dtype, rows.device).T
        shares = known.sample_weight.to(sum_dtype).to(rows.device) * known.n_rows
        even = rows.group.size == 1 and bool((known.sample_weight == known.sample_weight[0]).all())
        for which, block in _few_rows_kept(data, rows.blocks(_COLUMNS), kept):
            sums.add(block, targets[which], None if even else shares[which])
        return sums, kept
    for which, block in _few_rows_kept(data, rows.blocks(_COLUMNS), kept):
        assert isinstance(which, slice)
        values, sample_weight = recorded_targets(data.source, which), data.weights_of(which)
        if task == "one_hot" and values.ndim == 1:
            sums.add_labelled(block, values, sample_weight)
        else:
            sums.add(
                block, as_tensor(values.reshape(len(values), -1), "y").to(sum_dtype).to(rows.device), sample_weight
            )
    return sums, kept


def _equations(problem: Problem, sums: ProductSums) -> NormalEquations:
    """Return the normal equations for the centred targets and the scaled columns."""
    data, scale = problem.data, problem.linear.design.scale
    found = sums.total(data.targets.encoding.outputs, data.targets.encoding.classes, data.rows.group)
    level = (found.target_mean.cpu().double() - data.target_centre).to(found.mean.dtype).to(found.mean.device)
    found = replace(found, target_mean=level)
    return found if scale is None else found.scaled(scale)


@dataclass(frozen=True)
class _DirectFit:
    problem: Problem
    plan: Plan
    run: Run

    def _evaluate(self, objective: Objective, equations: NormalEquations, weights: Tensor) -> tuple[Estimate, Tensor]:
        """Certify `weights` (k, d) with their best bias, in one pass. Also return the gradient for centred features."""
        design, shares = self.problem.linear.working_design(self.plan), objective.sample_weight
        vectors = design.scaled(weights)
        bias = equations.bias(weights)
        logits = objective.new_logits()
        total = torch.zeros_like(vectors)
        for which, block in design.rows.blocks(max(len(vectors), _COLUMNS)):
            logits[:, which] = part = matmul(block, vectors)
            total += rmatmul(block, part.add_(bias[:, None]).sub_(objective.targets[:, which]).mul_(shares[which]))
        errors = (logits + bias[:, None]).sub_(objective.targets)
        imbalance = objective.group.all_reduce(errors @ shares) * objective.bias
        dual = weigh_dual(objective, errors.sub_(imbalance[:, None]))
        gradient = design.scaled(objective.group.all_reduce(total)).addcmul_(weights, l2_column(objective))
        gradient -= imbalance[:, None] * equations.mean
        norms = self.run.space.norms_and_errors(weights, dual.weighted, gradient)
        bound = certify(objective, logits, bias, dual, GradientPass(*norms, gradient, norms[1]))
        self.run.record(objective, 1, bound, weights, bias)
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
        stagnation, iteration = Stagnation(3, dtype), None
        best: list[Estimate] = []
        for _ in range(steps):
            ahead = weights if iteration is None else iteration.solution + iteration.direction
            trial, gradient = self._evaluate(objective, equations, ahead)
            best = [min([*best, trial], key=lambda estimate: estimate.bound.absolute_gap)]
            if trial.bound.gap <= tol or trial.bound.has_stalled(stagnation, tol):
                break
            if iteration is None:
                iteration = ConjugateGradients(weights.clone(), -gradient, lambda rows: group.broadcast(inverse(rows)))
            else:
                iteration.step(gradient + iteration.residual)
        return best[0]

    def _held_rows(self, places: Tensor, kept: list[Any]) -> Tensor:
        """Return these rows of A, from memory if possible, and else from one pass."""
        rows, design = self.problem.linear.rows, self.problem.linear.design
        if rows.matrix is not None and self.problem.shape.is_one_tensor:
            return design.scaled(rows.matrix.take(places))
        slots = torch.full((rows.n_rows,), -1).index_put_((places,), torch.arange(len(places))).to(rows.device)
        held = allocate((len(places), rows.n_columns), rows.dtype, rows.device)
        for which, block in kept if kept and rows.group.size == 1 else rows.blocks(_COLUMNS):
            held[slots[which][slots[which] >= 0]] = block[slots[which] >= 0]
        return design.scaled(held)

    def _fold_weights(self, objective: Objective, equations: NormalEquations, l2: float) -> tuple[Tensor, float | None]:
        """Return one fold's weights. They are refined, and have a gap, only if rounding matters beside this l2."""
        inverse = equations.inverse([l2])
        if l2 > equations.rounding:
            return objective.group.broadcast(inverse(equations.cross)).to(objective.sample_weight.dtype), None
        found = self.solve(replace(objective, l2=l2), equations, inverse, PATH_TOL, _STEPS)
        return found.weights, found.bound.gap

    def search(self, objective: Objective, equations: NormalEquations, kept: list[Any]) -> Search:
        """Choose l2. A fold's equations are those of all rows less those of its held-out rows."""
        problem, validation = self.problem, self.problem.validation
        if costs.leaves_one_out(problem.request(), problem.shape.n_features):
            rows = self._held_rows(torch.arange(objective.n_rows), kept)
            return search_leaving_one_out(problem, objective, partial(spectrum_by_columns, rows))
        places, folds, held = folds_of(problem), [(objective, equations)], []
        if validation is None:
            every, folds = self._held_rows(torch.cat(places), kept), []
            held = [every[start:stop] for start, stop in pairwise(accumulate(map(len, places), initial=0))]
            for which, rows in zip((fold.to(every.device) for fold in places), held, strict=True):
                others = equations.without(
                    rows, objective.targets[:, which], objective.sample_weight[which], objective.group
                )
                sample_weight = training_weights(problem, which, objective.sample_weight)
                folds.append((replace(objective, sample_weight=sample_weight), others))
        searcher = searcher_of(problem, Search(), places)
        for (l2,) in searcher.batches():
            weights, gaps = zip(*(self._fold_weights(*fold, l2) for fold in folds), strict=True)
            biases = [system.bias(part) for (_, system), part in zip(folds, weights, strict=True)]
            if validation is None:
                models = zip(held, weights, biases, strict=True)
                logits = [matmul(rows.to(coef.dtype), coef) + bias[:, None] for rows, coef, bias in models]
            else:
                logits = validation.logits([(weights[0], biases[0].cpu().double() + problem.bias_offset(weights[0]))])
            gap = max((gap for gap in gaps if gap is not None), default=None)
            searcher.judge(l2, logits, gap, stalled=gap is not None and not gap <= PATH_TOL)
        return searcher.search


class Direct(Route):
    name = "direct"
    is_exact = True

    def serves(self) -> bool:
        can_wait = self.shape.rows is None and self.shape.kept  # until it is known how many rows there are
        return self.may_use_a_gram_matrix and not (self.shape.kernel or can_wait)

    def time(self) -> float:
        draft = self.request.draft
        return costs.gram_solve(self.request, self.shape.n_features, draft is not None and draft.route == self.name)

    def memory(self) -> int:
        """The sums in two types, a factor and the logits; for a search, also the held-out rows and each fold's sum."""
        shape, search = self.shape, 0
        if self.request.searches:
            held = (
                min(shape.local_rows, shape.folds * 2 * MOST_HELD_ROWS)
                if shape.allows_leave_one_out
                else shape.local_rows
            )
            search = (4 * held + (shape.folds + 6) * shape.n_features) * shape.n_features + 6 * held * shape.outputs
        logits = shape.local_rows * (8 * shape.outputs + 16)
        return (
            (6 * shape.n_features + 12 * shape.outputs + 2048) * shape.n_features + logits + search
        ) * shape.itemsize

    def reason(self) -> str:
        return f"a squared loss on {self.shape.n_features:,} features is solved exactly, by their Gram matrix"

    @staticmethod
    def first_pass(data: TrainingData, plan: Plan) -> list[Any]:
        return [_gather(data)]

    @staticmethod
    def solve(problem: Problem, plan: Plan, start: Start) -> Outcome:
        settings, objective, rows = problem.settings, problem.objective(plan), problem.data.rows
        run = start_run(problem, StreamedSpace(problem.linear.working_design(plan)), start)
        fit = _DirectFit(problem, plan, run)
        with run.monitor.stage("gram"):
            found, kept = start.gathered.pop() if start.gathered else _gather(problem.data)
            equations = found if isinstance(found, NormalEquations) else _equations(problem, found)
            del found
        if settings.chooses_l2 and start.search.chosen is None:
            with run.monitor.stage("solve"):
                start.search = fit.search(objective, equations, kept)
        l2, rounds = start.search.chosen or problem.l2, len(start.history.rounds)
        if plan.float64 and equations.rounding > _HOPELESS * min(l2):
            with run.monitor.stage("gram"):
                equations = _equations(problem, _gather(problem.data, torch.float64)[0])
        objective, steps = objective.with_l2(l2), min(settings.max_rounds or _STEPS, _STEPS)
        with run.monitor.stage("solve"):
            estimate = fit.solve(objective, equations, equations.inverse(l2), settings.tol, steps)
        if stalled := not estimate.bound.gap <= settings.tol:
            warning = stopped_short(problem, plan, len(start.history.rounds) - rounds, estimate.bound.gap, stuck=True)
            estimate = replace(estimate, warning=warning)
            start.gathered.append((equations, []))  # they can still precondition passes in float64
        stored = as_stored(problem, estimate, partial(run.revalued, objective, estimate))
        return Outcome(estimate=stored, plan=plan, l2=l2, passes=rows.passes, columns=rows.n_columns, stalled=stalled)
