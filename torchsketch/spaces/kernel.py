"""The subspace of the sketched kernel program.

With K = AAᵀ, a row c of coefficients stands for the weights cA: its logits are cK, and inner products are
cKc′ᵀ. The gradient's coefficients need no pass and its logits need one, so a round costs one pass.
"""

import torch
from torch import Tensor

from torchsketch.data.kernel_rows import KernelRows
from torchsketch.ops.group import ALONE
from torchsketch.ops.linalg import nystrom_factor, orthonormalise, solve_triangular, whitener
from torchsketch.ops.precision import accumulation_dtype
from torchsketch.ops.products import pieces
from torchsketch.ops.random import Random
from torchsketch.ops.transfers import send
from torchsketch.spaces.subspace import ColumnBudget, GradientPass, Preview, Space, Subspace

_NOISE = 0.05  # of a new vector's squared length, that rounding may account for
_PROJECTED_ROWS = 4096  # at a time


def _whitening(products: Tensor) -> Tensor:
    """Return the transform that orthonormalises vectors with these inner `products`, dropping dependent directions."""
    sizes = products.diagonal()
    units = torch.where(sizes > 0, sizes.clamp_min(torch.finfo(sizes.dtype).tiny).rsqrt(), 0)
    return whitener((products + products.T) / 2 * units * units[:, None], 100 * torch.finfo(sizes.dtype).eps) * units


def sketched_kernel(
    sketch: Tensor, kernel: KernelRows, power_iterations: int, columns: ColumnBudget
) -> "KernelSubspace":
    """Return the subspace of S = AᵀS̃, for `sketch` = S̃ᵀ."""
    for _ in range(power_iterations):  # (AᵀA)^q AᵀS̃ = Aᵀ K^q S̃
        stepped = orthonormalise(kernel.matmul(sketch))
        sketch = stepped if len(stepped) else sketch
    support = sketch.any(0).nonzero()[:, 0]
    if len(support) <= len(sketch):  # as for Nyström: a few rows of K will do
        part, rows = sketch[:, support], kernel.rows(support)
        transform = _whitening(part @ rows[:, support] @ part.T) @ part
        basis = sketch.new_zeros(len(transform), kernel.n_rows)
        basis[:, support] = transform
    else:
        rows = kernel.matmul(sketch)
        transform = _whitening(sketch @ rows.T)
        basis = transform @ sketch
    if not len(basis):  # K is zero on the sketch
        basis, transform = torch.zeros_like(sketch[:1]), rows.new_zeros(1, len(rows))
    space = KernelSubspace(basis, kernel, columns)
    projected = space.matrix.values
    for start in range(0, kernel.n_rows, _PROJECTED_ROWS):
        some = slice(start, start + _PROJECTED_ROWS)
        projected[some] = send(rows[:, some].T @ transform.T, projected.device)
    return space


def nystrom_features(kernel: KernelRows, size: int, random: Random) -> Tensor:
    """Return F (n, size), with FFᵀ the Nyström approximation of K on random rows."""
    chosen = random.permutation(kernel.n_rows)[:size]
    rows = kernel.rows(chosen)
    return solve_triangular(nystrom_factor(rows[:, chosen]), rows, upper=False).T.contiguous()


class _KernelNorms(Space):
    _kernel: KernelRows

    @property
    def passes(self) -> int:
        return self._kernel.passes

    def matmul(self, vectors: Tensor) -> Tensor:
        return self._kernel.matmul(vectors)

    def norms(self, vectors: Tensor, logits: Tensor | None) -> Tensor:
        assert logits is not None
        # Only rounding makes a norm negative, and then its size is the honest estimate.
        return (vectors * logits).sum(1, dtype=accumulation_dtype(vectors.device)).abs()

    def _norms_and_errors(
        self, weights: Tensor, logits: Tensor, gradient: Tensor, gradient_logits: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        error, sum_dtype = self._kernel.error, accumulation_dtype(weights.device)
        norms = self.norms(gradient, gradient_logits) + error * gradient.square().sum(1, dtype=sum_dtype)
        return self.norms(weights, logits), norms, error * weights.square().sum(1, dtype=sum_dtype).sqrt()


class KernelSpace(_KernelNorms):
    """Every combination of the points, for a solver that works on K itself."""

    complete = True

    def __init__(self, kernel: KernelRows) -> None:
        self._kernel, self.matrix = kernel, kernel  # type: ignore[assignment]

    def gradient_pass(
        self, weights: Tensor, dual: Tensor, l2: Tensor, fresh: bool, row_weights: Tensor | None = None
    ) -> GradientPass:
        gradient = torch.addcmul(dual, weights, l2)
        logits, gradient_logits = pieces(self.matmul(torch.cat([weights, gradient])), len(weights))
        found = self._norms_and_errors(weights, logits, gradient, gradient_logits)
        return GradientPass(*found, weights[:, :0], torch.zeros_like(found[0]), logits)


class KernelSubspace(_KernelNorms, Subspace):
    expensive = True  # the weights' own logits are always worth their columns in a pass

    def __init__(self, basis: Tensor, kernel: KernelRows, columns: ColumnBudget) -> None:
        super().__init__(basis, kernel.n_rows, columns, ALONE)
        self._kernel = kernel

    def coordinates(self, vectors: Tensor) -> Tensor:
        return self.matrix.rmatmul(vectors)

    def extend(self, vectors: Tensor, logits: Tensor | None = None) -> None:
        logits = self.matmul(vectors) if logits is None else logits
        before = self.norms(vectors, logits)
        for _ in range(2):
            inside = self.coordinates(vectors)
            vectors, logits = vectors - inside @ self.basis, logits - self.matrix.matmul(inside)
        new = (self.norms(vectors, logits) > 1e-3 * before)[:, None]
        transform = _whitening((vectors * new) @ (logits * new).T)[: self._n_rows - self.size]
        # Where K is singular, whitening can blow a vector of its null space up to a length that is all rounding.
        transform = transform[self._kernel.error * (transform @ vectors).square().sum(1) < _NOISE]
        if len(transform):
            self._append(transform @ vectors).copy_(send((transform @ logits).T, self.matrix.values.device))

    def gradient_pass(
        self, weights: Tensor, dual: Tensor, l2: Tensor, fresh: bool, row_weights: Tensor | None = None
    ) -> GradientPass:
        gradient = torch.addcmul(dual, weights, l2)
        inside = self.coordinates(gradient)
        outside = gradient - inside @ self.basis
        logits, gradient_logits = pieces(self.matmul(torch.cat([weights, outside])), len(weights))
        preview = None
        if row_weights is not None:
            preview = Preview(
                torch.arange(self._n_rows, device=dual.device), gradient_logits, gradient_logits @ row_weights
            )
        found = self._norms_and_errors(weights, logits, gradient, gradient_logits + self.matrix.matmul(inside))
        return GradientPass(*found, outside, self.norms(outside, gradient_logits), logits, gradient_logits, preview)
