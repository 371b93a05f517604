"""The duality gap of some weights, with a margin for rounding, and the estimate that carries it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.backend.transfers import send_like
from torchsketch.sketches.subspace import GradientPass
from torchsketch.solvers.duality import Bound, DualPoint, fenchel_gap, logit_rounding, loss_and_pairing
from torchsketch.solvers.objective import Objective


def squared_row_gradients(objective: Objective, logits: Tensor) -> Tensor:
    """Return the squared norm (n,) of the loss's gradient in each row's logits."""
    parts = (objective.loss.evaluate(logits[:, rows], *rest)[1] for rows, *rest in objective.parts)
    return torch.cat([gradient.square().sum(0) for gradient in parts])


@dataclass(frozen=True)
class Estimate:
    """The `weights` (k, d) and `bias` (k,) that a route returns. `warning` is the text of a `ConvergenceWarning`."""

    weights: Tensor
    bias: Tensor
    bound: Bound  # of these weights if `certified`, else of x̂⁽⁰⁾
    certified: bool = True
    warning: str | None = None
    logits: Tensor | None = None  # of the training rows, where a pass has given them
    row_gradients: Tensor | None = None  # `squared_row_gradients`, from a route that keeps no logits


def certify(
    objective: Objective, logits: Tensor, bias: Tensor | None, dual: DualPoint, gradient_pass: GradientPass
) -> Bound:
    """Return F and the duality gap (see `solvers.duality`), with a margin for rounding."""
    group, sizes = objective.group, torch.linalg.vector_norm(dual.weighted, dim=1)
    norms = gradient_pass.weight_norms, gradient_pass.gradient_norms, gradient_pass.logit_errors
    found = group.fetch(
        *loss_and_pairing(objective, logits, dual, bias), dual.conjugate, *norms, group.all_reduce(sizes.square_())
    )
    loss, pairing, conjugate = map(float, found[:3])
    weight_norms, gradient_norms, errors, squared_gradients = (part.double() for part in found[3:])
    value = loss + float((_l2(objective) / 2 * weight_norms).sum())
    margin = float(logit_rounding(squared_gradients, errors, objective.loss.smoothness))
    margin += 2 * torch.finfo(logits.dtype).eps * abs(value)
    gap = fenchel_gap(loss, pairing, conjugate) + float((gradient_norms / (2 * _l2(objective))).sum())
    return Bound(value, gap + margin, margin)


def revalue(objective: Objective, bound: Bound, logits: Tensor, bias: Tensor, norms: Tensor) -> Bound:
    """Return the bound for other weights, with these `logits` and `norms`, from the same lower bound on F*."""
    loss, norms = objective.group.fetch(loss_and_pairing(objective, logits, None, bias)[0], norms)
    return bound.at(float(loss + (_l2(objective) / 2 * norms).sum()))


def l2_column(objective: Objective) -> Tensor:
    if objective.l2_by_output is not None:
        return send_like(objective.l2_by_output, objective.sample_weight)[:, None]
    return objective.sample_weight.new_full((objective.outputs, 1), objective.l2)


def _l2(objective: Objective) -> Tensor | float:
    return objective.l2 if objective.l2_by_output is None else objective.l2_by_output
