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
from torchsketch.backend.products import combinations, images
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.linear import LinearModel
from torchsketch.fitting.problem import Problem
from torchsketch.inputs.arrays import as_tensor
from torchsketch.inputs.recorded import recorded_targets
from torchsketch.planning import costs
from torchsketch.planning.plan import Plan
from torchsketch.planning.planner import may_promote
from torchsketch.recovery.run import Estimate, Run, certify, l2_column
from torchsketch.routes.base import Outcome, Start, start_run
from torchsketch.routes.certified import PATH_TOL
from torchsketch.selection.leave_one_out import spectrum_by_columns
from torchsketch.selection.search import Judge, Search, Solved, search_l2
from torchsketch.selection.splits import fold_count
from torchsketch.sketches.linear import StreamedSpace
from torchsketch.sketches.subspace import Probe
from torchsketch.solvers.dual_ridge import Operator
from torchsketch.solvers.duality import DualPoint
from torchsketch.solvers.normal_equations import NormalEquations, ProductSums
from torchsketch.solvers.objective import Objective, Stagnation

_COLUMNS = 64  # that blocks are sized for
_STEPS = 30  # after which an iterative route takes over
_HOPELESS = 30  # times l2: rounding beyond this makes the factor a poor preconditioner


def _few_rows_kept(data: TrainingData, blocks: Blocks, kept: list[Any]) -> Blocks:
    """Copy the rows into `kept` as they pass, while they are so few that each might be left out in turn."""
    wanted = data.settings.chooses_l2 and not data.rows.store.kept
    for which, block in blocks:
        wanted = wanted and fold_count(sum(len(part) for _, part in kept) + len(block)) > 1
        kept[:] = [*kept, (which, block.clone())] if wanted else []
        yield which, block


def gather(data: TrainingData, plan: Plan, dtype: torch.dtype | None = None) -> list[Any]:
    """Take a pass for the equations. It is the first, unless class weights wait for the labels to be read."""
    rows, settings, wide, kept = data.rows, data.settings, data.wide, []  # type: ignore[var-annotated]
    sums, task = ProductSums(rows.width, dtype or rows.dtype, rows.device, settings.bias), settings.loss.task
    if data.labelled_early or rows.passes or settings.class_weight is not None or settings.label_smoothing:
        known = data.targets
        real = task == "regression"  # such targets are rows already
        targets = known.truth.to(wide).to(rows.device) if real else known.for_loss(task, wide, rows.device).T
        shares = known.weights.to(wide).to(rows.device) * known.count
        even = rows.group.size == 1 and bool((known.weights == known.weights[0]).all())
        for which, block in _few_rows_kept(data, rows.blocks(_COLUMNS), kept):
            sums.add(block, targets[which], None if even else shares[which])
        return [(sums, kept)]
    for which, block in _few_rows_kept(data, rows.blocks(_COLUMNS), kept):
        assert isinstance(which, slice)
        values, weights = recorded_targets(data.source, which), data.weights_of(which)
        if task == "one_hot" and values.ndim == 1:
            sums.add_labelled(block, values, weights)
        else:
            sums.add(block, as_tensor(values.reshape(len(values), -1), "y").to(wide).to(rows.device), weights)
    return [(sums, kept)]


@dataclass(frozen=True)
class _Direct:
    problem: Problem
    model: LinearModel
    plan: Plan
    run: Run

    def equations(self, sums: ProductSums) -> NormalEquations:
        """Return them for the centred targets and the scaled columns."""
        data, scale = self.problem.data, self.model.scale
        found = sums.total(data.targets.coding.outputs, data.targets.coding.classes, data.rows.group)
        level = (found.target_mean.cpu().double() - data.target_centre).to(found.mean.dtype).to(found.mean.device)
        found = replace(found, target_mean=level)
        return found if scale is None else found.scaled(scale)

    def _certified(self, objective: Objective, equations: NormalEquations, weights: Tensor) -> tuple[Estimate, Tensor]:
        """Take a pass for the estimate, and the gradient for the centred features. The dual is the centred errors."""
        model, rows, shares, wide = self.model, self.model.working_rows(self.plan), objective.weights, objective.wide
        vectors, bias, logits = model.unscaled(weights), equations.bias(weights), objective.new_logits()
        total = torch.zeros_like(vectors)
        for which, block in rows.blocks(max(len(vectors), _COLUMNS)):
            logits[:, which] = part = images(block, vectors)
            total += combinations(block, part.add_(bias[:, None]).sub_(objective.targets[:, which]).mul_(shares[which]))
        errors = (logits + bias[:, None]).sub_(objective.targets)
        excess = objective.group.sum(errors @ shares) * objective.bias
        weighted = errors.sub_(excess[:, None]) * shares
        targets = objective.targets if objective.precise_targets is None else objective.precise_targets
        conjugate = (weighted * errors).sum(dtype=wide) / 2 + (weighted * targets).sum(dtype=wide)
        gradient = model.unscaled(rows.group.sum(total)).addcmul_(weights, l2_column(objective))
        gradient -= excess[:, None] * equations.mean
        norms = self.run.space.findings(weights, weighted, gradient)
        dual = DualPoint(weighted, objective.group.sum(conjugate[None])[0])
        bound = certify(objective, logits, bias, dual, Probe(*norms, gradient, norms[1]))
        self.run.record(objective, 1, bound, weights, bias)
        return Estimate(weights, bias, bound, logits=logits.add_(bias[:, None])), gradient

    def solve(
        self, objective: Objective, equations: NormalEquations, inverse: Operator, tol: float, steps: int
    ) -> Estimate:
        """Each pass certifies a trial point. The gradient is linear, so the exact step towards that point is free."""
        tiny, group, stagnation = (
            torch.finfo(objective.weights.dtype).tiny,
            objective.group,
            Stagnation(3, objective.weights.dtype),
        )
        best = trial = None
        weights = group.share(inverse(equations.cross).to(objective.weights.dtype))
        direction, size = torch.zeros_like(weights), weights.new_ones(len(weights), 1)
        gradient = direction
        for step in range(steps):
            trial, there = self._certified(objective, equations, weights + direction)
            best = trial if best is None or not best.bound.excess <= trial.bound.excess else best
            bound = trial.bound
            if bound.gap <= tol or bound.is_rounding(tol) or stagnation.reached(bound.value, bound.excess):
                break
            length = size / ((there - gradient) * direction).sum(1, keepdim=True).clamp_min(tiny) if step else 1.0
            weights, gradient = weights + length * direction, torch.lerp(gradient, there, length)
            scaled = group.share(inverse(gradient))
            size, before = (gradient * scaled).sum(1, keepdim=True), size
            direction = direction * (size / before.clamp_min(tiny)) - scaled
        assert best is not None
        return best

    def _held_rows(self, places: Tensor, kept: list[Any]) -> Tensor:
        rows = self.model.rows
        if rows.matrix is not None and self.problem.shape.whole:
            return self.model.unscaled(rows.matrix.take(places))
        slots = torch.full((rows.count,), -1).index_put_((places,), torch.arange(len(places))).to(rows.device)
        held = allocate((len(places), rows.width), rows.dtype, rows.device)
        for which, block in kept if kept and rows.group.size == 1 else rows.blocks(_COLUMNS):
            held[slots[which][slots[which] >= 0]] = block[slots[which] >= 0]
        return self.model.unscaled(held)

    def search(self, objective: Objective, equations: NormalEquations, kept: list[Any]) -> Search:
        problem, validation, search = self.problem, self.problem.validation, Search()
        if costs.leaves_one_out(problem.shape, problem.settings, problem.shape.width):
            rows = self._held_rows(torch.arange(objective.count), kept)
            return problem.search_leaving_one_out(self.plan, partial(spectrum_by_columns, rows))
        folds, held = [(objective, equations)], []
        if validation is None:
            every, stops = self._held_rows(torch.cat(problem.folds), kept), [0, *accumulate(map(len, problem.folds))]
            held, places = [every[a:b] for a, b in pairwise(stops)], [fold.to(every.device) for fold in problem.folds]
            folds = [
                (
                    objective.without(which),
                    equations.without(rows, objective.targets[:, which], objective.weights[which], objective.group),
                )
                for which, rows in zip(places, held, strict=True)
            ]

        def weights_for(fold: Objective, system: NormalEquations, l2: float) -> tuple[Tensor, float | None]:
            inverse = system.inverse([l2])
            if l2 > system.rounding:
                return fold.group.share(inverse(system.cross)).to(fold.weights.dtype), None
            found = self.solve(replace(fold, l2=l2), system, inverse, PATH_TOL, _STEPS)
            return found.weights, found.bound.gap

        def solve(values: list[float], judge: Judge) -> None:
            for l2 in values:
                weights, gaps = zip(*(weights_for(*fold, l2) for fold in folds), strict=True)
                biases = [system.bias(part) for (_, system), part in zip(folds, weights, strict=True)]
                if validation is None:
                    logits = [
                        images(rows.to(w.dtype), w) + b[:, None]
                        for rows, w, b in zip(held, weights, biases, strict=True)
                    ]
                else:
                    logits = validation.logits(
                        [(weights[0], biases[0].cpu().double() + self.run.bias_offset(weights[0]))]
                    )
                gap = max((gap for gap in gaps if gap is not None), default=None)
                judge(Solved(l2, logits, gap, gap is not None and not gap <= PATH_TOL))

        search_l2(search, problem.rules, problem.scorer(problem.folds), solve, 1)
        return search


def follow(problem: Problem, plan: Plan, start: Start) -> Outcome:
    model, settings, objective, data = problem.model, problem.settings, problem.objective(plan), problem.data
    assert isinstance(model, LinearModel)
    run = start_run(problem, StreamedSpace(model.working_rows(plan), model.scale, model.row_norm), start)
    direct = _Direct(problem, model, plan, run)
    with run.monitor.stage("gram"):
        sums, kept = (start.gathered or gather(data, plan)).pop()
        equations = direct.equations(sums)
        del sums
    if settings.chooses_l2 and start.search.chosen is None:
        with run.monitor.stage("solve"):
            start.search = direct.search(objective, equations, kept)
    l2 = start.search.chosen or problem.l2
    inverse, steps = equations.inverse(l2), min(settings.max_rounds or _STEPS, _STEPS)
    # The same factor serves passes in float64, if those in float32 fall short.
    for attempt in (
        [plan] if plan.float64 or not may_promote(problem.request()) else [plan, replace(plan, float64=True)]
    ):
        if attempt.float64 and equations.rounding > _HOPELESS * min(l2):
            with run.monitor.stage("gram"):
                equations = direct.equations(gather(data, plan, torch.float64)[0][0])
            inverse = equations.inverse(l2)
        direct, objective = replace(direct, plan=attempt), problem.objective(attempt).with_l2(l2)
        run.space = StreamedSpace(model.working_rows(attempt), model.scale, model.row_norm)
        with run.monitor.stage("solve"):
            estimate = direct.solve(objective, equations, inverse, settings.tol, steps)
        if not (stalled := not estimate.bound.gap <= settings.tol):
            break
    if stalled:
        remedy = "use dtype=torch.float64, raise l2 or memory=, or loosen tol"
        estimate = replace(estimate, warning=f"the direct solve left a gap of {estimate.bound.gap:.1e}: {remedy}")
    estimate = problem.as_stored(estimate, partial(run.revalued, objective, estimate))
    return Outcome(
        estimate=estimate, plan=direct.plan, l2=l2, passes=model.rows.passes, columns=model.rows.width, stalled=stalled
    )
