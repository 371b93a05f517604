"""From the solver's weights to those that the head stores, and the gap of the latter."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsketch.backend.precision import accumulation_dtype
from torchsketch.backend.transfers import send, send_like
from torchsketch.fitting.problem import Problem
from torchsketch.recovery.certificate import Estimate
from torchsketch.solvers.duality import Bound


def _stored_bias(bias: Tensor, offset: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the bias to store, and the same for the centred problem, in float64 on the host."""
    stored = (bias.cpu().double() + offset).to(dtype).double()
    return stored, stored - offset


def as_stored(problem: Problem, estimate: Estimate, revalued: Callable[[Tensor, Tensor], Bound]) -> Estimate:
    """Return the estimate as the head will hold it. Its bias is then for the uncentred problem, on the host.

    `revalued` gives the bound for other weights (k, d) and a centred bias (k,).
    """
    dtype, tol, bias_offset = problem.stored_dtype, problem.settings.tol, problem.bias_offset
    rounded = partial(problem.model.rounded, dtype=dtype)
    coarser = dtype.itemsize < estimate.weights.dtype.itemsize
    weights = rounded(estimate.weights) if coarser else estimate.weights
    offset = bias_offset(weights)
    stored, centred = _stored_bias(estimate.bias, offset, dtype)
    if not estimate.certified or not (coarser or offset.any()):
        return replace(estimate, weights=weights, bias=stored)

    def judged(weights: Tensor, centred: Tensor) -> Bound:
        bound = revalued(weights, send(centred.to(accumulation_dtype(weights.device)), weights.device))
        floor = 2 * torch.finfo(torch.promote_types(dtype, torch.float32)).eps * abs(bound.value)
        return replace(bound, absolute_gap=max(bound.absolute_gap, floor))  # the head's logits are no finer than that

    bound = judged(weights, centred)
    if bound.gap > tol and problem.settings.bias and (constant := problem.model.constant_direction()) is not None:
        # A large bias is rounded coarsely. Weights whose logits are constant can make up the difference.
        lost = send_like(estimate.bias.cpu().double() - centred, weights)
        moved = rounded(weights + lost[:, None] * constant.to(weights.dtype))
        if (better := judged(moved, stored - bias_offset(moved))).absolute_gap < bound.absolute_gap:
            weights, bound = moved, better
    lost_to_rounding = (
        f"rounding the weights and the bias to {dtype} raised the gap to {bound.gap:.1e}, above tol={tol:g}; use "
        + ("a float32 head" if dtype.itemsize < 4 else "dtype=torch.float64, or centre the targets and the features")
    )
    warning = estimate.warning or (lost_to_rounding if bound.gap > tol >= estimate.bound.gap else None)
    return replace(estimate, weights=weights, bias=stored, bound=bound, warning=warning)
