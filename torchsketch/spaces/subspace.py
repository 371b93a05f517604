"""Spaces of weights, and above all the growing subspace: its orthonormal basis Q, and the projected matrix AQ."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsketch.ops.group import Group
from torchsketch.ops.matrix import Matrix
from torchsketch.ops.memory import allocate
from torchsketch.ops.precision import accumulation_dtype
from torchsketch.ops.transfers import send


@dataclass(frozen=True)
class Preview:
    """The logits (k, s) of the gradient's part outside Q on sampled `rows` (s,), and their `mean` over all rows."""

    rows: Tensor
    logits: Tensor
    mean: Tensor


@dataclass(frozen=True)
class GradientPass:
    """The results of one pass for the gradient ∇F = l2·W + Aᵀz.

    Each norm is squared, and there is one for each output.
    """

    weight_norms: Tensor
    gradient_norms: Tensor  # with a margin for the rounding of the pass
    logit_errors: Tensor  # about how far rounding moves a logit
    outside: Tensor  # (I − QQᵀ) of the gradient, which is l2·(x̂⁽⁰⁾ − x̂⁽¹⁾)
    outside_norms: Tensor
    logits: Tensor | None = None  # (k, n) those of W, if they were computed from A
    outside_logits: Tensor | None = None
    preview: Preview | None = None

    def part(self, rows: slice) -> "GradientPass":
        """Return the results for some of the outputs."""
        parts: dict[str, Any] = {name: value[rows] for name, value in vars(self).items() if isinstance(value, Tensor)}
        return GradientPass(**parts)


@dataclass(frozen=True)
class ColumnBudget:
    """The most columns that a subspace may have, and how to get memory for AQ."""

    limit: int
    allocate: Callable[[tuple[int, int]], Tensor]


class Space(ABC):
    """A space in which weights (c, D) are sought. D counts the features, or for a kernel head the training points."""

    matrix: Matrix  # the matrix that the solvers work on: AQ, or A itself
    expensive = False  # whether a pass has to compute A again
    cheap = False  # whether a pass takes less time than the launches of one step
    complete = False  # whether it holds the optimum for certain, and so never grows
    row_norm = 0.0  # the root mean square over A's rows, which sizes the rounding errors

    @property
    @abstractmethod
    def passes(self) -> int: ...

    def weights(self, coef: Tensor) -> Tensor:
        """Return the weights (c, D) that have the coordinates `coef` (c, m). Unless a subclass has a basis, Q = I."""
        return coef

    def coordinates(self, vectors: Tensor) -> Tensor:
        """Return the inner products (c, m) with the basis."""
        return vectors

    @abstractmethod
    def matmul(self, vectors: Tensor) -> Tensor:
        """Return the logits (c, n) that `vectors` give, in one pass."""

    def norms(self, vectors: Tensor, logits: Tensor | None) -> Tensor:
        """Return the squared norms (c,) of `vectors`. A kernel's norm needs their `logits` too."""
        return torch.linalg.vector_norm(vectors, dim=1, dtype=accumulation_dtype(vectors.device)).square_()

    def norms_and_errors(self, weights: Tensor, dual: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return ‖W‖², ‖∇F‖² padded for rounding, and the rounding error of a logit, each (k,).

        The error of a sum is estimated as eps times the sum of its terms' sizes.
        """
        unit = torch.finfo(weights.dtype).eps * self.row_norm
        norm = partial(torch.linalg.vector_norm, dim=1, dtype=accumulation_dtype(weights.device))
        terms, sizes = self.matrix.group.all_reduce(torch.linalg.vector_norm(dual, 1, 1)), norm(weights)
        return sizes.square(), norm(gradient).add_(terms, alpha=2 * unit).square_(), sizes.mul_(unit)

    @abstractmethod
    def gradient_pass(
        self, weights: Tensor, dual: Tensor, l2: Tensor, fresh: bool, row_weights: Tensor | None = None
    ) -> GradientPass:
        """Take the gradient pass for `weights` (c, D), a weighted `dual` (c, n) and `l2` (c, 1).

        If `fresh`, the same pass also computes the logits of the weights. With `row_weights` (n,) it gives a `Preview`.
        """


class Subspace(Space):
    basis: Tensor

    def __init__(self, basis: Tensor, n_rows: int, columns: ColumnBudget, group: Group) -> None:
        """Reserve memory for `basis` (m, D) and for AQ, which the subclass fills in."""
        self.limit, self.seeds = columns.limit, len(basis)  # `seeds` rows came from the sketch
        self._columns, self._n_rows, self._group = columns, n_rows, group
        self._basis, self._projected = basis, columns.allocate((n_rows, self._reserved(len(basis))))
        self._resize(len(basis))

    def _reserved(self, size: int) -> int:
        return max(min(-(-max(size + 128, size * 5 // 4) // 16) * 16, self.limit), size)

    def _resize(self, size: int) -> None:
        if size > self._projected.shape[1]:
            old = self.matrix.values
            self._projected = self._columns.allocate((self._n_rows, self._reserved(size)))
            self._projected[:, : old.shape[1]] = old
        if size > len(self._basis):
            old = self.basis
            self._basis = allocate((self._projected.shape[1], old.shape[1]), old.dtype, old.device)
            self._basis[: len(old)] = old
        self.size, self.basis = size, self._basis[:size]
        self.matrix = Matrix(self._projected[:, :size], self._basis.device, self._group)

    def _append(self, vectors: Tensor) -> Tensor:
        """Add orthonormal rows, and return the columns (n, c) of AQ that belong to them."""
        old = self.size
        self._resize(old + len(vectors))
        self.basis[old:] = vectors
        return self.matrix.values[:, old:]

    def weights(self, coef: Tensor) -> Tensor:
        return coef @ self.basis

    @abstractmethod
    def extend(self, vectors: Tensor, logits: Tensor | None = None) -> None:
        """Add `vectors` (c, D) to the span. Their `logits` (c, n) save a pass, if they are known."""

    def compress(self, head: int, rotation: Tensor) -> None:
        """Keep the first `head` columns, and of the others only the orthonormal combinations `rotation`."""
        size = head + len(rotation)
        self.basis[head:size] = rotation @ self.basis[head:]
        for rows, block in self.matrix.blocks(self.size):
            self._projected[rows, head:size] = send(block[:, head:] @ rotation.T, self._projected.device)
        self.seeds = min(self.seeds, head)
        self._resize(size)
