"""Preconditioned conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


def _dot_by_row(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, keepdim=True)


class ConjugateGradients:
    """Solves H·x = b one step at a time, so that the caller computes the products with H and decides when to stop.

    By default each row is a system of its own. With a `dot` that returns a scalar, the whole tensor is one system.
    """

    def __init__(
        self,
        solution: Tensor,
        residual: Tensor,
        precondition: Operator,
        dot: Callable[[Tensor, Tensor], Tensor] = _dot_by_row,
    ) -> None:
        """Start from `solution`, whose `residual` is b − H·x. Both are updated in place."""
        self.solution, self.residual, self._precondition, self._dot = solution, residual, precondition, dot
        self.direction = precondition(residual)
        self.squared_norm = dot(residual, self.direction)  # of the residual, in the preconditioner's metric

    def step(self, product: Tensor) -> Tensor:
        """Minimise along `direction`, given its `product` with H, and choose the next. Return the step's length."""
        tiny = torch.finfo(product.dtype).tiny
        curvature = self._dot(self.direction, product)
        length = torch.where(curvature > 0, self.squared_norm / curvature.clamp_min(tiny), 0)
        self.solution.addcmul_(self.direction, length)
        self.residual.addcmul_(product, length, value=-1)
        scaled, before = self._precondition(self.residual), self.squared_norm
        self.squared_norm = self._dot(self.residual, scaled)
        self.direction = scaled.addcmul_(self.direction, self.squared_norm / before.clamp_min(tiny))
        return length
