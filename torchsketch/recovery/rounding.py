"""From the solver's weights to those that the head stores, and the gap of the latter."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsketch.recovery.run import Bound, Estimate, Run, revalue
from torchsketch.solvers.objective import Objective


def _stored_bias(bias: Tensor, offset: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the bias to store, and the same for the centred problem, in float64 on the host."""
    stored = (bias.cpu().double() + offset).to(dtype).double()
    return stored, stored - offset


def as_stored(
    estimate: Estimate,
    run: Run,
    objective: Objective,
    dtype: torch.dtype,
    tol: float,
    rounded: Callable[[Tensor], Tensor],
    mean_row: Callable[[], Tensor | None],
) -> Estimate:
    """Return the estimate as a head of `dtype` will hold it. Its bias is then for the uncentred problem, on the host.

    `rounded` maps weights to the nearest that can be stored. `mean_row` gives the features' mean, if they have one.
    """
    coarser = dtype.itemsize < estimate.weights.dtype.itemsize
    weights = rounded(estimate.weights) if coarser else estimate.weights
    offset = run.bias_offset(weights)
    stored, centred = _stored_bias(estimate.bias, offset, dtype)
    if not estimate.certified or not (coarser or offset.any()):
        return replace(estimate, weights=weights, bias=stored)

    def judged(weights: Tensor, centred: Tensor) -> Bound:
        known = estimate.logits if weights is estimate.weights else None
        images = run.space.images(weights) if known is None else known - estimate.bias[:, None]
        bias = centred.to(objective.wide).to(weights.device)
        bound = revalue(objective, estimate.bound, images, bias, run.space.norms(weights, images))
        floor = 2 * torch.finfo(torch.promote_types(dtype, torch.float32)).eps * abs(bound.value)
        return replace(bound, excess=max(bound.excess, floor))  # the head computes its logits no more finely

    with run.monitor.stage("gradient"):
        bound = judged(weights, centred)
        if bound.gap > tol and objective.bias and (mean := mean_row()) is not None:
            mean = mean.to(weights.dtype)
            # Weights along the mean row act as a second bias, whose steps are finer than those of a large one.
            along = run.space.images(mean[None])[0]
            along += (mean @ mean) - objective.group.sum((along @ objective.weights)[None])  # as if not centred
            first, second = objective.group.sum(torch.stack([along, along.square()]) @ objective.weights).tolist()
            lost = (estimate.bias.cpu().double() - centred) * (first / second if second else 0)
            moved = rounded(weights + lost.to(mean.dtype).to(mean.device)[:, None] * mean)
            if (better := judged(moved, stored - run.bias_offset(moved))).excess < bound.excess:
                weights, bound = moved, better
    lost_to_rounding = (
        f"rounding the weights and the bias to {dtype} raised the gap to {bound.gap:.1e}, above tol={tol:g}; use "
        + ("a float32 head" if dtype.itemsize < 4 else "dtype=torch.float64, or centre the targets and the features")
    )
    warning = estimate.warning or (lost_to_rounding if bound.gap > tol >= estimate.bound.gap else None)
    return replace(estimate, weights=weights, bias=stored, bound=bound, warning=warning)
