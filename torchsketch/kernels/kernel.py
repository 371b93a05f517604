"""Blocks of a kernel matrix. The built-in kernels follow scikit-learn's definitions."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsketch.backend.checks import check_int, one_of
from torchsketch.backend.products import batch_pieces, linear, pieces
from torchsketch.kernels.radial import (
    MATERN,
    RADIAL,
    Gamma,
    check_gamma,
    pooled_gamma,
    radial,
    scale_gamma,
    squared_distances,
    warn_of_wide_columns,
)

KERNELS = (*RADIAL, "laplacian", "polynomial", "linear")
KernelFunction = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Kernel:
    """A radial kernel, exp(−γ‖a − a′‖₁), (γ⟨a, a′⟩ + coef0)^degree, ⟨a, a′⟩, or the user's function."""

    kind: str | KernelFunction
    gamma: Gamma
    degree: int
    coef0: float
    far: float | None = None  # a norm beyond which a point's distances would cancel, and are taken by differences

    def __post_init__(self) -> None:
        if not callable(self.kind):
            one_of("kernel", self.kind, KERNELS)
        object.__setattr__(self, "gamma", check_gamma(self.gamma))
        if self.gamma == "learned" and self.kind not in RADIAL:
            raise ValueError(f"with gamma='learned', choose kernel from {', '.join(map(repr, RADIAL))}")
        if self.by_column and (callable(self.kind) or self.kind == "linear"):
            raise ValueError("this kernel takes no gamma; scale the columns instead")
        check_int("degree", self.degree)
        if not self.coef0 >= 0:
            raise ValueError(f"coef0 must be at least 0, or the kernel is not positive; got {self.coef0!r}")

    @property
    def is_radial(self) -> bool:
        return self.kind in (*RADIAL, "laplacian")

    @property
    def by_column(self) -> bool:
        """Whether each column has its own γ. The points are then scaled by those, and the kernel sees a γ of 1."""
        return self.gamma == "learned" or isinstance(self.gamma, tuple)

    def with_outlier_radius(self, points: Tensor, sample_weight: Tensor) -> "Kernel":
        """Return the kernel set up to be accurate on these centred points, even on outliers of zero weight."""
        norms = torch.linalg.vector_norm(points, dim=1)
        far = 2 * float((norms * (sample_weight > 0)).max())
        return replace(self, far=far) if self.kind == "gaussian" and norms.max() > far else self

    def is_centred(self, bias: bool) -> bool:
        """Return whether to subtract the points' mean.

        That changes nothing in the model, or is part of gamma="scale".
        """
        if self.is_radial:
            return True
        return bias and (self.kind == "linear" or (self.kind, self.gamma) == ("polynomial", "scale"))

    def choose_gamma(self, points: Tensor, sample_weight: Tensor, variances: Tensor | None, shift: Tensor) -> Tensor:
        """Return γ. "scale" puts the exponent of a typical pair near 1 or 2, whatever the data's unit.

        `variances` are those of the columns, if `shift` has centred them. Without them, the rule is scikit-learn's.
        """
        if self.gamma != "scale":
            return points.new_full((), self.gamma if isinstance(self.gamma, float) else 1)
        if variances is not None and self.kind != "linear":
            warn_of_wide_columns(variances, "if the others matter, set standardize=True")
        if self.kind == "laplacian":
            return scale_gamma(torch.linalg.vector_norm(points, 1, 1) @ sample_weight)
        if variances is None:
            step = max(points.numel() >> 24, 1)
            return pooled_gamma(points[::step][sample_weight[::step] > 0])
        return scale_gamma(variances.to(points.dtype))

    def rounding(self, points: Tensor, gamma: Tensor) -> Tensor:
        """Return about how many roundings an entry of the kernel suffers: squared distances cancel."""
        if self.kind == "gaussian":
            norms = torch.linalg.vector_norm(points, dim=1)
            return 1 + 2 * gamma * (norms if self.far is None else norms * (norms < self.far)).square().mean()
        return torch.full_like(gamma, self.degree if self.kind == "polynomial" else 2 if self.kind in MATERN else 1)

    def block(self, left: Tensor, right: Tensor, gamma: Tensor) -> Tensor:
        """Return the (len(left), len(right)) block, which is differentiable."""
        if callable(self.kind):
            values = self.kind(left, right)
            if not isinstance(values, Tensor) or values.shape != (left.shape[0], right.shape[0]):
                raise ValueError(
                    f"the kernel must map {len(left)} and {len(right)} rows to a tensor of that shape, "
                    f"not to {getattr(values, 'shape', type(values).__name__)}"
                )
            return values.to(left.dtype)
        if self.kind == "laplacian":
            return torch.mul(torch.cdist(left, right, p=1), -gamma).clamp_(min=-60).exp_()
        if self.kind in RADIAL:
            squares = squared_distances(left, right, precise=self.kind in MATERN)
            if self.far is not None and len(far := (torch.linalg.vector_norm(left, dim=1) > self.far).nonzero()[:, 0]):
                squares[far] = torch.cdist(left[far], right, compute_mode="donot_use_mm_for_euclid_dist").square()
            return radial(squares.mul_(gamma), self.kind)
        products = linear(left, right)
        return products if self.kind == "linear" else products.mul_(gamma).add_(self.coef0).pow_(self.degree)

    def expand(self, inputs: Tensor, points: Tensor, gamma: Tensor, weights: Tensor) -> Tensor:
        """Return Σⱼ weights[:, j]·kernel(input, point j), shape (len(inputs), k), tile by tile."""
        sums = []
        for part in batch_pieces(inputs, 1024):
            total = part.new_zeros(part.shape[0], len(weights))
            for others, factors in zip(pieces(points, 4096), pieces(weights.T, 4096), strict=True):
                total = total + self.block(part, others, gamma) @ factors
            sums.append(total)
        return torch.cat(sums)
