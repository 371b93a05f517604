"""The paper's estimators from one fixed sketch: x̂⁽⁰⁾, x̂⁽¹⁾ (Algorithm 1) and its iteration (Algorithm 2).

x̂⁽¹⁾ = −Aᵀ∇f/λ is computed as x̂⁽⁰⁾ − (I − QQᵀ)∇F/λ. The two agree when α is exact, but the first multiplies
the solver's error by 1/λ.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsketch.planning.settings import DEFAULT_ROUNDS
from torchsketch.recovery.certificate import Estimate, certify, l2_column, revalue
from torchsketch.recovery.run import Run
from torchsketch.sketches.subspace import GradientPass, Preview
from torchsketch.solvers.duality import DualPoint, dual_point
from torchsketch.solvers.objective import Objective, Point, Solution
from torchsketch.solvers.stopping import StoppingCriterion

_REMEDY = "raise sketch_size, power_iterations or l2, or use recovery='certified'"


def _unsolved(solution: Solution, tol: float) -> str | None:
    if solution.residual <= tol * abs(solution.value):
        return None
    return (
        f"the solver left the sketched problem at a gap of {solution.residual / abs(solution.value):.1e}, above "
        f"tol={tol:g}; give it more epochs or steps, use solver='newton', or loosen tol"
    )


@dataclass(frozen=True)
class _Step:
    """One solve and the gradient pass after it."""

    solution: Solution
    zero_order: Estimate
    dual: DualPoint
    gradient_pass: GradientPass


def _step(
    run: Run, objective: Objective, tol: float, preview: bool, start: Point | None = None, offset: Tensor | None = None
) -> _Step:
    """Solve from `start` or else from zero, and take the gradient.

    `offset` (k, d) lies outside the subspace, and is already in the logits of `start`.
    """
    solution = run.solve(objective, start or objective.origin(run.space.matrix.n_columns), StoppingCriterion(tol))
    point = solution.point
    with run.monitor.stage("gradient"):
        dual, weights = dual_point(objective, point), run.space.weights(point.coef)
        weights = weights if offset is None else weights + offset
        row_weights = objective.sample_weight if preview else None
        gradient_pass = run.space.gradient_pass(weights, dual.weighted, l2_column(objective), not preview, row_weights)
        logits, bias = (point.logits, None) if gradient_pass.logits is None else (gradient_pass.logits, point.bias)
        bound = certify(objective, logits, bias, dual, gradient_pass)
    known = None if gradient_pass.logits is None else gradient_pass.logits + point.bias[:, None]
    return _Step(solution, Estimate(weights, point.bias, bound, logits=known), dual, gradient_pass)


def zero_order(run: Run, objective: Objective, tol: float) -> Estimate:
    step = _step(run, objective, tol, preview=False)
    estimate = step.zero_order
    run.history.record(run.certified(objective, step.solution.steps, estimate.bound, estimate.weights, estimate.bias))
    return replace(estimate, warning=_unsolved(step.solution, tol))


def _compare(objective: Objective, step: _Step, preview: Preview) -> list[float]:
    """Estimate how much F and the training error rise from x̂⁽⁰⁾ to x̂⁽¹⁾, on the preview's rows.

    The linear term of F's change is known exactly, which leaves little variance.
    """
    rows, sum_dtype = preview.rows, objective.accumulation_dtype
    logits, sample_weight = step.solution.point.logits[:, rows], objective.sample_weight[rows]
    change = (preview.logits - preview.mean[:, None] * objective.bias) / -objective.l2

    def total(terms: Tensor) -> Tensor:
        return objective.group.all_reduce(terms.sum(dtype=sum_dtype)[None])[0]

    share, targets = total(sample_weight).clamp_min(torch.finfo(sample_weight.dtype).tiny), objective.targets[..., rows]
    after, before = (objective.loss.evaluate(at, targets, sample_weight / share)[0] for at in (logits + change, logits))
    second_order = total((after - before) * sample_weight) - total(step.dual.weighted[:, rows] * change)
    rise = second_order / share - step.gradient_pass.outside_norms.sum() / (2 * objective.l2)
    after, before = (objective.loss.mistakes(at, targets).to(sum_dtype) for at in (logits + change, logits))
    return objective.group.read(rise, total((after - before) * sample_weight))


def first_order(run: Run, objective: Objective, tol: float, plain: bool) -> Estimate:
    """With a bias, x̂⁽¹⁾ is that of the centred features. The `plain` form needs a tighter solve."""
    step = _step(run, objective, tol / 100 if plain else tol, preview=True)
    zero, preview = step.zero_order, step.gradient_pass.preview
    assert preview is not None
    weights = zero.weights - step.gradient_pass.outside / objective.l2
    bias = zero.bias + preview.mean * (objective.bias / objective.l2)
    run.history.record(run.certified(objective, step.solution.steps, zero.bound, weights, bias))
    warning, (rise, more_errors) = _unsolved(step.solution, tol), _compare(objective, step, preview)
    # A step that overshoots a little still classifies better, as in the paper's own experiments.
    if not rise <= (0.5 if more_errors < 0 else tol) * abs(zero.bound.value):
        warning = (
            f"the sketch of {run.space.matrix.n_columns} columns is too small for l2={objective.l2:g}: the first-order "
            f"step takes the objective from {zero.bound.value:.4g} to about {zero.bound.value + rise:.4g}; {_REMEDY}"
        )
    return Estimate(weights, bias, zero.bound, certified=False, warning=warning)


def iterative(run: Run, objective: Objective, tol: float, max_rounds: int | None) -> Estimate:
    """Each round moves the part of the weights outside the subspace, and evaluates them in a second pass."""
    space, point = run.space, objective.origin(run.space.matrix.n_columns)
    offset: Tensor | None = None
    gaps: list[float] = []
    for _ in range(max_rounds or DEFAULT_ROUNDS):
        step = _step(run, objective, tol / 10, preview=False, start=point, offset=offset)
        point, move = step.solution.point, step.gradient_pass.outside / -objective.l2
        weights, offset = step.zero_order.weights + move, move if offset is None else offset + move
        with run.monitor.stage("project"):
            logits = space.matmul(weights)
            mean = objective.group.all_reduce((logits + point.bias[:, None] - point.logits) @ objective.sample_weight)
            bias = point.bias - mean * objective.bias
            bound = revalue(objective, step.zero_order.bound, logits, bias, space.norms(weights, logits))
        point = replace(point, bias=bias, logits=logits.add_(bias[:, None]))
        run.history.record(run.certified(objective, step.solution.steps, bound, weights, bias))
        gaps.append(bound.absolute_gap)
        if bound.gap <= tol:
            return Estimate(weights, bias, bound, logits=point.logits)
        exploding = not bound.absolute_gap < 1e12 * gaps[0]
        if exploding or (max_rounds is None and min(gaps[-4:]) > min(gaps)):
            break
    contracting = bound.value <= step.zero_order.bound.value and gaps[-1] <= min(gaps)
    cause = (
        f"raise max_rounds, or loosen tol; it contracts faster if you {_REMEDY}"
        if contracting and len(gaps) == max_rounds
        else f"it does not contract, as the sketch is too small for l2={objective.l2:g}; {_REMEDY}"
    )
    warning = f"Algorithm 2 stopped in round {len(gaps)} at a gap of {bound.gap:.1e}, above tol={tol:g}: {cause}"
    return Estimate(weights, bias, bound, warning=warning, logits=point.logits)
