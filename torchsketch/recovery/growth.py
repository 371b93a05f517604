"""Growing a subspace, and compressing it when it is full, while the fits in it keep their weights."""

import torch
from torch import Tensor

from torchsketch.backend.linalg import orthonormalise
from torchsketch.backend.transfers import send_like
from torchsketch.recovery.run import Run
from torchsketch.recovery.state import FitState
from torchsketch.sketches.subspace import Space, Subspace
from torchsketch.solvers.objective import Point


def grow(space: Space, fits: list[FitState], vectors: Tensor, logits: Tensor | None = None) -> None:
    """Add `vectors` (c, d) to the span. Their `logits` (c, n) save a pass, if they are known."""
    if not isinstance(space, Subspace):
        return
    if fits and space.size + len(vectors) > space.limit:
        _compress(space, fits, len(vectors))
    space.extend(vectors, logits)
    for fit in fits:
        fit.widen(space.size)


def _compress(space: Subspace, fits: list[FitState], incoming: int) -> None:
    """Keep the sketch, the current weights, and as many recent steps as leave room to grow (a thick restart)."""
    current, group = torch.cat([fit.point.coef for fit in fits]), fits[0].objective.group
    head = max(min(space.seeds, space.limit - 2 * len(current) - 2 * incoming), 0)  # columns that stay as they are
    spare = max((space.limit - head - incoming) // 2, min(2 * len(current), space.limit - head - incoming))
    steps = [fit.point.coef - coef for fit in fits for coef in reversed(fit.earlier())]
    rotation = orthonormalise(current[:, head:], group=group) if head < space.size else current[:0, head:]
    if steps and head < space.size and spare > len(rotation):
        recent = torch.cat(steps)[: spare - len(rotation), head:]
        rotation = torch.cat([rotation, orthonormalise(recent, rotation, group)])
    space.compress(head, rotation)
    for fit in fits:
        fit.change_basis(lambda coef: torch.cat([coef[:, :head], coef[:, head:] @ rotation.T], 1))


def point_at(run: Run, weights: Tensor, bias: Tensor, directions: Tensor | None = None) -> Point:
    """Add `weights` (k, d), and as many `directions` as fit, to the subspace, and return the point of those weights.

    The `bias` is for the uncentred problem, in float64 on the host.
    """
    space = run.space
    if isinstance(space, Subspace):
        spare = max(space.limit - space.size - 3 * len(weights), 0)
        grow(space, [], weights if directions is None else torch.cat([weights, directions[:spare]]))
    coef = space.coordinates(weights)
    bias = send_like(bias - run.bias_offset(weights), weights)
    return Point(coef, bias, space.matrix.matmul(coef).add_(bias[:, None]))
