"""A squared loss on narrow features: the first pass gathers the normal equations, and the second certifies.

Without validation rows, l2 is chosen by exact leave-one-out scores, which the second pass gives as well.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsketch.backend.memory import allocate
from torchsketch.backend.products import combinations, images
from torchsketch.backend.random import Stream
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.folds import copy_groups, scored_rows
from torchsketch.fitting.linear import LinearModel
from torchsketch.fitting.problem import Problem
from torchsketch.fitting.validation import Scorer, copy_keys
from torchsketch.planning.plan import Plan
from torchsketch.recovery.path import Search, ValidationScore, automatic_grid
from torchsketch.recovery.report import Candidate
from torchsketch.recovery.run import Estimate, Run, certify
from torchsketch.routes.base import Outcome, Start, start_run
from torchsketch.sketches.linear import StreamedSpace
from torchsketch.sketches.subspace import Probe
from torchsketch.solvers.duality import DualPoint
from torchsketch.solvers.normal_equations import NormalEquations, ProductSums
from torchsketch.solvers.objective import Objective
from torchsketch.stream.arrays import as_tensor
from torchsketch.stream.targets import recorded_targets

_COLUMNS = 64  # that blocks are sized for
_REFINEMENTS = 4  # after which an iterative route takes over
_RESOLVED = 1  # times eps of the largest eigenvalue: the least l2 that the Gram matrix can tell from none


def gather(data: TrainingData, plan: Plan) -> list[Any]:
    """Take a pass for the equations. It is the first, unless class weights wait for the labels to be read."""
    rows, task, wide = data.rows, data.settings.loss.task, data.wide
    sums = ProductSums(rows.width, rows.dtype, rows.device, data.settings.bias)
    if data.labelled_early or rows.passes or data.settings.class_weight is not None or data.settings.label_smoothing:
        known = data.targets
        targets, shares = (
            known.for_loss(task, wide, rows.device).T,
            known.weights.to(wide).to(rows.device) * known.count,
        )
        even = not data.source.weights and data.settings.class_weight is None and rows.group.size == 1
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
    """What one pass found for some weights: for each set of them the images (k, n), and Aᵀ of the weighted errors."""

    images: Tensor
    gradients: Tensor | None
    leverage: Tensor | None


def _take_pass(
    model: LinearModel,
    objective: Objective,
    equations: NormalEquations,
    weights: Tensor,
    biases: Tensor,
    *,
    gradients: bool,
    scored: Tensor | None = None,
    grid: Tensor | None = None,
) -> _Pass:
    """`weights` are (g, k, d). With `scored` rows, their leverage for each l2 of `grid` comes too."""
    rows, vectors = model.rows, model.unscaled(weights.flatten(0, 1))
    found = allocate((*weights.shape[:2], rows.count), rows.dtype, rows.device)
    total, leverage = torch.zeros_like(vectors), None
    if scored is not None and grid is not None:
        values, turn = equations.spectrum
        inverses, turn = (values[:, None] + grid).reciprocal().to(rows.dtype), turn.to(rows.dtype)
        wanted, leverage = (
            torch.zeros(rows.count, dtype=torch.bool, device=rows.device),
            turn.new_zeros(rows.count, len(grid)),
        )
        wanted[scored] = True
    for which, block in rows.blocks(max(len(vectors), _COLUMNS)):
        found[..., which] = part = images(block, vectors).unflatten(0, weights.shape[:2])
        if gradients:
            errors = (part + biases[..., None]).sub_(objective.targets[:, which]).mul_(objective.weights[which])
            total += combinations(block, errors.flatten(0, 1))
        if leverage is not None:
            places = torch.arange(rows.count, device=rows.device)[which][wanted[which]]
            leverage[places] = ((model.unscaled(block[wanted[which]]) - equations.mean) @ turn).square_() @ inverses
    summed = model.unscaled(rows.group.sum(total)).view_as(weights) if gradients else None
    return _Pass(found, summed, None if leverage is None else leverage[scored] + objective.bias)


def _left_out_scores(problem: Problem, scored: Tensor, found: _Pass, biases: Tensor) -> list[ValidationScore]:
    """Score each row by the fit that leaves it out, with all of its copies."""
    assert found.leverage is not None
    targets, settings, centre = problem.data.targets, problem.settings, problem.data.target_centre
    values = targets.for_loss(settings.loss.task, torch.float64, targets.weights.device).T - centre
    groups = copy_groups(copy_keys(problem.data))
    mass = torch.zeros_like(targets.weights).index_add_(0, groups, targets.weights)[groups[scored]]
    pull = torch.zeros_like(values).index_add_(0, groups, values * targets.weights[:, None])[groups[scored]].T
    scorer = Scorer.gathering([targets.subset(scored)], settings.loss, settings.metric, problem.data.rows.group)
    logits = (found.images[..., scored.to(biases.device)] + biases[..., None]).cpu().double()
    return [
        scorer.score([(part - leverage * pull) / (1 - leverage * mass).clamp_min(1e-12) + centre[:, None]])
        for part, leverage in zip(logits, found.leverage.T.cpu().double(), strict=True)
    ]


def _certified(
    run: Run, objective: Objective, mean: Tensor, weights: Tensor, bias: Tensor, found: _Pass
) -> tuple[Estimate, Tensor]:
    """Return the estimate, and the gradient for the centred features. The dual point is the errors less their mean."""
    assert found.gradients is not None
    logits, shares = found.images[0], objective.weights
    errors = (logits + bias[:, None]).sub_(objective.targets)
    excess = objective.group.sum(errors @ shares) * objective.bias
    weighted = errors.sub_(excess[:, None]) * shares
    targets = objective.targets if objective.precise_targets is None else objective.precise_targets
    conjugate = (weighted * errors).sum(1).sum(dtype=objective.wide) / 2 + (weighted * targets).sum(
        dtype=objective.wide
    )
    gradient = torch.add(found.gradients[0], weights, alpha=objective.l2).sub_(excess[:, None] * mean)
    norms = run.space.findings(weights, weighted, gradient)
    dual = DualPoint(weighted, objective.group.sum(conjugate[None])[0])
    bound = certify(objective, logits, bias, dual, Probe(*norms, gradient, norms[1]))
    run.record(objective, 1, bound, weights, bias)
    return Estimate(weights, bias, bound, logits=logits.add_(bias[:, None])), gradient


def _grid(problem: Problem, equations: NormalEquations) -> list[float]:
    if isinstance(problem.settings.l2, tuple):
        return sorted(set(problem.settings.l2), reverse=True)
    least = _RESOLVED * torch.finfo(equations.gram.dtype).eps * float(equations.spectrum[0][-1])
    return [l2 for l2 in automatic_grid(problem.l2) if l2 >= max(min(least, problem.l2 / 2), problem.l2 / 1e6)]


def follow(problem: Problem, plan: Plan, start: Start) -> Outcome:
    model, settings, data, objective = problem.model, problem.settings, problem.data, problem.objective(plan)
    assert isinstance(model, LinearModel)
    run, like = start_run(problem, StreamedSpace(model.rows, model.scale, model.row_norm), start), objective.weights
    with run.monitor.stage("gram"):
        equations = (
            (start.gathered or gather(data, plan))
            .pop()
            .total(objective.outputs, data.targets.coding.classes, objective.group)
        )
        equations = equations if model.scale is None else equations.scaled(model.scale)
    level = (equations.target_mean.cpu().double() - data.target_centre).to(like.dtype).to(like.device)

    def bias_of(weights: Tensor) -> Tensor:
        return (level - weights @ equations.mean) * objective.bias

    with run.monitor.stage("solve"):
        grid = _grid(problem, equations) if settings.chooses_l2 else [objective.l2]
        factor = None if settings.chooses_l2 else equations.factor(objective.l2)
        solved = objective.group.share(
            torch.stack([equations.solve(equations.cross, l2, factor).to(like.dtype) for l2 in grid])
        )
    search, place, found = Search(), 0, None
    if settings.chooses_l2:
        with run.monitor.stage("validate"):
            if problem.validation is None:
                scored = scored_rows(data.targets, problem.random(Stream.HOLD_OUT))
                values = torch.tensor(grid, dtype=objective.wide, device=like.device)
                found = _take_pass(
                    model,
                    objective,
                    equations,
                    solved,
                    bias_of(solved),
                    gradients=not model.kept,
                    scored=scored.to(like.device),
                    grid=values,
                )
                scores = _left_out_scores(problem, scored, found, bias_of(solved))
            else:
                biases = [
                    bias_of(part).cpu().double() + run.bias_offset(part)
                    for part in (solved[j] for j in range(len(grid)))
                ]
                scores = problem.validation.scores(solved.flatten(0, 1), torch.cat(biases))
        for l2, score in zip(grid, scores, strict=True):
            search.add(
                Candidate(l2, score.score if math.isfinite(score.score) else -math.inf, score.loss, None), score.noise
            )
        prefers = settings.l2 == "auto" and problem.validation is None and settings.metric is None
        place = search.choice(problem.l2 if prefers else None, objective.count)
        search.chosen = grid[place]
    objective, weights = replace(objective, l2=grid[place]), solved[place]
    found = (
        None
        if found is None or found.gradients is None
        else _Pass(found.images[place : place + 1], found.gradients[place : place + 1], None)
    )
    for _ in range(min(settings.max_rounds or _REFINEMENTS, _REFINEMENTS)):
        with run.monitor.stage("gradient"):
            found = found or _take_pass(
                model, objective, equations, weights[None], bias_of(weights)[None], gradients=True
            )
            (estimate, gradient), found = (
                _certified(run, objective, equations.mean, weights, bias_of(weights), found),
                None,
            )
        if estimate.bound.gap <= settings.tol / 2:
            break
        weights = objective.group.share(weights - equations.solve(gradient, objective.l2, factor).to(like.dtype))
    stalled = not estimate.bound.gap <= settings.tol
    if stalled:
        estimate = replace(
            estimate,
            warning=f"the direct solve left a gap of {estimate.bound.gap:.1e}, above tol={settings.tol:g}; "
            "use dtype=torch.float64, raise l2 or memory=, or loosen tol",
        )
    estimate = problem.as_stored(estimate, run, objective)
    return Outcome(
        estimate=estimate,
        plan=plan,
        l2=objective.l2,
        search=search,
        passes=model.rows.passes,
        columns=model.rows.width,
        stalled=stalled,
    )
