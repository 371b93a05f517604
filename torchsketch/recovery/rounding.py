"""From the solver's weights to those that the head stores, and the gap of the latter."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsketch.backend.precision import widest
from torchsketch.recovery.run import Estimate
from torchsketch.solvers.duality import Bound


def _stored_bias(bias: Tensor, offset: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the bias to store, and the same for the centred problem, in float64 on the host."""
    stored = (bias.cpu().double() + offset).to(dtype).double()
    return stored, stored - offset


def as_stored(
    estimate: Estimate,
    *,
    dtype: torch.dtype,
    tol: float,
    rounded: Callable[[Tensor], Tensor],
    bias_offset: Callable[[Tensor], Tensor],
    revalued: Callable[[Tensor, Tensor], Bound],
    second_bias: Callable[[], Tensor | None],
) -> Estimate:
    """Return the estimate as a head of `dtype` will hold it. Its bias is then for the uncentred problem, on the host.

    Args:
        rounded: Maps weights to the nearest that can be stored.
        bias_offset: Gives what centring took off the bias, for some weights.
        revalued: Gives the bound for weights and a centred bias.
        second_bias: Gives the weights (d,) whose logits are nearest to 1 on every row, if there are such.
    """
    coarser = dtype.itemsize < estimate.weights.dtype.itemsize
    weights = rounded(estimate.weights) if coarser else estimate.weights
    offset = bias_offset(weights)
    stored, centred = _stored_bias(estimate.bias, offset, dtype)
    if not estimate.certified or not (coarser or offset.any()):
        return replace(estimate, weights=weights, bias=stored)

    def judged(weights: Tensor, centred: Tensor) -> Bound:
        bound = revalued(weights, centred.to(widest(weights.device)).to(weights.device))
        floor = 2 * torch.finfo(torch.promote_types(dtype, torch.float32)).eps * abs(bound.value)
        return replace(bound, excess=max(bound.excess, floor))  # the head computes its logits no more finely

    bound = judged(weights, centred)
    if bound.gap > tol and (constant := second_bias()) is not None:  # its steps are finer than a large bias's
        lost = (estimate.bias.cpu().double() - centred).to(weights.dtype).to(weights.device)
        moved = rounded(weights + lost[:, None] * constant.to(weights.dtype))
        if (better := judged(moved, stored - bias_offset(moved))).excess < bound.excess:
            weights, bound = moved, better
    lost_to_rounding = (
        f"rounding the weights and the bias to {dtype} raised the gap to {bound.gap:.1e}, above tol={tol:g}; use "
        + ("a float32 head" if dtype.itemsize < 4 else "dtype=torch.float64, or centre the targets and the features")
    )
    warning = estimate.warning or (lost_to_rounding if bound.gap > tol >= estimate.bound.gap else None)
    return replace(estimate, weights=weights, bias=stored, bound=bound, warning=warning)
