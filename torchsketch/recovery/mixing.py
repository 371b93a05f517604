"""A better dual point at no pass: a mix of the last rounds' points, whose Aᵀz is the same mix of their gradients.

The gap of one point is mostly its gradient's norm, and those of successive rounds are nearly orthogonal, so a mix
has less (compare the dual extrapolation of Massias, Gramfort and Salmon's Celer).
"""

from collections import deque

import numpy as np
import torch
from torch import Tensor

from torchsketch.solvers.duality import DualPoint, weighted_dual_point
from torchsketch.solvers.objective import Objective

KEPT_DUALS = 6


def _least_on_the_simplex(products: np.ndarray) -> np.ndarray:
    """Return shares that nearly minimise this quadratic form. Any shares give a true bound."""
    used = np.ones(len(products), bool)
    while True:
        shares, part = np.zeros(len(products)), products[np.ix_(used, used)]
        shares[used] = np.linalg.solve(part + np.diag(1e-6 * part.diagonal() + 1e-300), np.ones(len(part)))
        if shares.min() >= 0 or used.sum() == 1:
            return shares / shares.sum()
        used[shares.argmin()] = False


class Duals:
    """The last dual points of one objective, each with its Aᵀz."""

    def __init__(self) -> None:
        self._past: deque[tuple[DualPoint, Tensor]] = deque(maxlen=KEPT_DUALS)

    def add(self, objective: Objective, dual: DualPoint, weights: Tensor, gradient: Tensor) -> None:
        self._past.append((dual, gradient.to(objective.wide).sub(weights, alpha=objective.l2)))

    def best(self, objective: Objective, logits: Tensor, weights: Tensor) -> tuple[DualPoint, Tensor] | None:
        """Return the mix with about the least gap at these `weights`, and its gradient."""
        if len(self._past) < 2:
            return None
        duals, gradients = (torch.stack(each) for each in zip(*((d.weighted, g) for d, g in self._past), strict=True))
        gradients, group = gradients.add_(weights, alpha=objective.l2).flatten(1), objective.group
        changes = (duals - duals[-1]).flatten(1)
        sums = group.sum(torch.cat([changes @ changes.T, (changes @ logits.flatten())[None]]).to(objective.wide))
        # The slack is taken as quadratic in the changes, with each point's own as its size.
        conjugates = torch.stack([dual.conjugate for dual, _ in self._past])
        sizes = ((conjugates - conjugates[-1] - sums[-1]).clamp_min(0) / sums.diagonal()).nan_to_num(0, 0).sqrt()
        form = sums[:-1] * sizes * sizes[:, None] + gradients @ gradients.T / (2 * objective.l2)
        values = np.reshape(group.read(form.flatten()), form.shape)
        if not np.isfinite(values).all():
            return None
        shares = gradients.new_tensor(_least_on_the_simplex(values / max(values.max(), 1e-300)))
        mixed = (shares @ duals.flatten(1).to(shares.dtype)).view_as(logits).to(logits.dtype)
        return weighted_dual_point(objective, mixed), (shares @ gradients).view_as(weights)
