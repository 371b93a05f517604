"""The Hessian in the bias, and the Newton step by which both certificates make a dual point nearly sum to zero."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.backend.linalg import cholesky, cholesky_solve


@dataclass(frozen=True)
class BiasHessian:
    """∂²f/∂b². Under a softmax it is the Laplacian of a graph on the classes, whose edges are Σᵢ wᵢ·pᵢⱼ·pᵢₗ."""

    diagonal: Tensor  # (k,)
    edges: Tensor | None  # (k, k), with a zero diagonal; None for a sum over outputs, or where they are too many

    @classmethod
    def of_softmax(cls, products: Tensor) -> "BiasHessian":
        """Only the lower triangle of `products`, which are Σᵢ wᵢ·pᵢ·pᵢᵀ, is read."""
        edges = products.tril(-1) + products.tril(-1).T
        return cls(edges.sum(1), edges)

    def laplacian(self) -> Tensor:
        assert self.edges is not None
        return self.diagonal.diag() - self.edges

    def newton_step(self, gradient: Tensor, longest: float, damping: Tensor | float = 0.0) -> Tensor:
        """Return the step (k,) that takes the bias's `gradient` to zero, with its entries clipped at `longest`."""
        ridge = 1e-6 * self.diagonal + damping + torch.finfo(torch.float32).tiny ** 0.5  # a Laplacian is singular
        if self.edges is None:
            return (-gradient / (self.diagonal + ridge)).clamp_(-longest, longest)
        factor = cholesky(self.laplacian() + ridge.diag())
        return cholesky_solve(factor, -gradient[None].to(factor.dtype))[0].clamp_(-longest, longest)
