"""A squared loss on narrow features: the first pass gathers the normal equations, and the second certifies.

Without validation rows, l2 is chosen by exact leave-one-out scores, which the second pass gives as well.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsketch.backend.memory import allocate
from torchsketch.backend.products import combinations, images
from torchsketch.backend.random import Stream
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.linear import LinearModel
from torchsketch.fitting.problem import Problem
from torchsketch.inputs.arrays import as_tensor
from torchsketch.inputs.recorded import recorded_targets
from torchsketch.planning.plan import Plan
from torchsketch.recovery.run import Estimate, Run, certify
from torchsketch.results.report import Candidate
from torchsketch.routes.base import Outcome, Start, start_run
from torchsketch.selection.leave_one_out import left_out_scores
from torchsketch.selection.search import Search, automatic_grid
from torchsketch.selection.splits import scored_rows
from torchsketch.sketches.linear import StreamedSpace
from torchsketch.sketches.subspace import Probe
from torchsketch.solvers.duality import DualPoint
from torchsketch.solvers.normal_equations import NormalEquations, ProductSums
from torchsketch.solvers.objective import Objective

_COLUMNS = 64  # that blocks are sized for
_REFINEMENTS = 4  # after which an iterative route takes over
_WEAKEST = 1e-6  # times the default l2


def gather(data: TrainingData, plan: Plan) -> list[Any]:
    """Take a pass for the equations. It is the first, unless class weights wait for the labels to be read."""
    rows, task, wide = data.rows, data.settings.loss.task, data.wide
    sums = ProductSums(rows.width, rows.dtype, rows.device, data.settings.bias)
    if data.labelled_early or rows.passes or data.settings.class_weight is not None or data.settings.label_smoothing:
        known = data.targets
        real = task == "regression"  # such targets are rows already
        targets = known.truth.to(wide).to(rows.device) if real else known.for_loss(task, wide, rows.device).T
        shares = known.weights.to(wide).to(rows.device) * known.count
        even = rows.group.size == 1 and bool((known.weights == known.weights[0]).all())
        for which, block in rows.blocks(_COLUMNS):
            sums.add(block, targets[which], None if even else shares[which])
        return [sums]
    for which, block in rows.blocks(_COLUMNS):
        assert isinstance(which, slice)
        values, weights = recorded_targets(data.source, which), data.weights_of(which)
        if task == "one_hot" and values.ndim == 1:
            sums.add_labelled(block, values, weights)
        else:
            sums.add(block, as_tensor(values.reshape(len(values), -1), "y").to(wide).to(rows.device), weights)
    return [sums]


@dataclass(frozen=True)
class _Pass:
    """What a pass found for each of g sets of weights: their images (g, k, n), and Aᵀ of their weighted errors."""

    images: Tensor
    gradients: Tensor | None
    leverage: Tensor | None = None  # (g, n), for the rows that were asked for


@dataclass(frozen=True)
class _Solver:
    problem: Problem
    model: LinearModel
    objective: Objective
    equations: NormalEquations
    run: Run

    def bias(self, weights: Tensor) -> Tensor:
        """Return the best bias for the centred targets."""
        level = self.equations.target_mean.cpu().double() - self.problem.data.target_centre
        return (level.to(weights.dtype).to(weights.device) - weights @ self.equations.mean) * self.objective.bias

    def solve(self, right: Tensor, l2: float, factor: Tensor | None = None) -> Tensor:
        return self.objective.group.share(self.equations.solve(right, l2, factor).to(right.dtype))

    def take_pass(
        self, weights: Tensor, gradients: bool, scored: Tensor | None = None, grid: Sequence[float] = ()
    ) -> _Pass:
        """`weights` are (g, k, d). With `scored` rows, their leverage for each l2 of `grid` comes too."""
        model, objective, rows = self.model, self.objective, self.model.rows
        vectors, biases = model.unscaled(weights.flatten(0, 1)), self.bias(weights)[..., None]
        found, total = allocate((*weights.shape[:2], rows.count), rows.dtype, rows.device), torch.zeros_like(vectors)
        leverage = None if scored is None else vectors.new_zeros(len(grid), rows.count)
        if scored is not None:
            values, turn = self.equations.spectrum
            inverses, turn = (
                (values.new_tensor(grid)[:, None] + values).reciprocal().to(rows.dtype),
                turn.to(rows.dtype),
            )
            places = torch.arange(rows.count, device=rows.device)
            wanted = torch.zeros_like(places, dtype=torch.bool).index_fill_(0, scored, True)
        for which, block in rows.blocks(max(len(vectors), _COLUMNS)):
            found[..., which] = part = images(block, vectors).unflatten(0, weights.shape[:2])
            if gradients:
                errors = (part + biases).sub_(objective.targets[:, which]).mul_(objective.weights[which])
                total += combinations(block, errors.flatten(0, 1))
            if leverage is not None:
                turned = (model.unscaled(block[wanted[which]]) - self.equations.mean) @ turn
                leverage[:, places[which][wanted[which]]] = inverses @ turned.square_().T + objective.bias
        return _Pass(found, model.unscaled(rows.group.sum(total)).view_as(weights) if gradients else None, leverage)

    def _grid(self) -> list[float]:
        """The automatic one ends where rounding in the Gram matrix would act as a larger l2."""
        settings, default = self.problem.settings, self.problem.l2
        if isinstance(settings.l2, tuple):
            return sorted(set(settings.l2), reverse=True)
        rounding = torch.finfo(self.equations.gram.dtype).eps * float(self.equations.spectrum[0][-1])
        return [l2 for l2 in automatic_grid(default) if l2 >= max(min(rounding, default / 2), default * _WEAKEST)]

    def choose_l2(self) -> tuple[Search, Tensor, _Pass | None]:
        """Return the search and its weights. If passes are expensive, the one that scores them certifies them too."""
        problem, grid, found = self.problem, self._grid(), None
        each = [self.solve(self.equations.cross, l2) for l2 in grid]
        weights = torch.stack(each)
        if problem.validation is None:
            scored = scored_rows(problem.data.scored_targets, problem.random(Stream.HOLD_OUT))
            there = scored.to(weights.device)
            found = self.take_pass(weights, not self.model.kept, there, grid)
            assert found.leverage is not None
            logits = found.images[..., there] + self.bias(weights)[..., None]
            scores = left_out_scores(problem.data, scored, logits, found.leverage[:, there])
        else:
            biases = [self.bias(part).cpu().double() + self.run.bias_offset(part) for part in each]
            scores = problem.validation.scores(weights.flatten(0, 1), torch.cat(biases))
        search = Search()
        for l2, score in zip(grid, scores, strict=True):
            search.add(Candidate(l2, score.score, score.loss, None), score.noise)
        place = search.choice(problem.l2 if problem.prefers_default else None, self.objective.count)
        search.chosen, one = grid[place], slice(place, place + 1)
        if found is None or found.gradients is None:
            return search, each[place], None
        return search, each[place], _Pass(found.images[one], found.gradients[one])

    def certified(self, objective: Objective, weights: Tensor, found: _Pass | None) -> tuple[Estimate, Tensor]:
        """Return the estimate, and the gradient for the centred features. The dual point is the centred errors."""
        found = found or self.take_pass(weights[None], gradients=True)
        assert found.gradients is not None
        logits, bias, shares, wide = found.images[0], self.bias(weights), objective.weights, objective.wide
        errors = (logits + bias[:, None]).sub_(objective.targets)
        excess = objective.group.sum(errors @ shares) * objective.bias
        weighted = errors.sub_(excess[:, None]) * shares
        targets = objective.targets if objective.precise_targets is None else objective.precise_targets
        conjugate = (weighted * errors).sum(dtype=wide) / 2 + (weighted * targets).sum(dtype=wide)
        gradient = torch.add(found.gradients[0], weights, alpha=objective.l2).sub_(
            excess[:, None] * self.equations.mean
        )
        norms = self.run.space.findings(weights, weighted, gradient)
        dual = DualPoint(weighted, objective.group.sum(conjugate[None])[0])
        bound = certify(objective, logits, bias, dual, Probe(*norms, gradient, norms[1]))
        self.run.record(objective, 1, bound, weights, bias)
        return Estimate(weights, bias, bound, logits=logits.add_(bias[:, None])), gradient


def follow(problem: Problem, plan: Plan, start: Start) -> Outcome:
    model, settings, objective = problem.model, problem.settings, problem.objective(plan)
    assert isinstance(model, LinearModel)
    run = start_run(problem, StreamedSpace(model.rows, model.scale, model.row_norm), start)
    with run.monitor.stage("gram"):
        sums = (start.gathered or gather(problem.data, plan)).pop()
        equations = sums.total(objective.outputs, problem.data.targets.coding.classes, objective.group)
        del sums
    equations = equations if model.scale is None else equations.scaled(model.scale)
    solver = _Solver(problem, model, objective, equations, run)
    with run.monitor.stage("solve"):
        factor = None if settings.chooses_l2 else equations.factor(objective.l2)
        if factor is None:
            search, weights, found = solver.choose_l2()
        else:
            search, weights, found = Search(), solver.solve(equations.cross, objective.l2, factor), None
    objective = replace(objective, l2=search.chosen or objective.l2)
    for _ in range(min(settings.max_rounds or _REFINEMENTS, _REFINEMENTS)):
        with run.monitor.stage("gradient"):
            (estimate, gradient), found = solver.certified(objective, weights, found), None
        if estimate.bound.gap <= settings.tol:
            break
        weights = weights - solver.solve(gradient, objective.l2, factor)
    stalled = not estimate.bound.gap <= settings.tol
    if stalled:
        remedy = "use dtype=torch.float64, raise l2 or memory=, or loosen tol"
        estimate = replace(estimate, warning=f"the direct solve left a gap of {estimate.bound.gap:.1e}: {remedy}")
    return Outcome(
        estimate=problem.as_stored(estimate, run, objective),
        plan=plan,
        l2=objective.l2,
        search=search,
        passes=model.rows.passes,
        columns=model.rows.width,
        stalled=stalled,
    )
