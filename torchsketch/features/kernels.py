"""Blocks of a kernel matrix. The built-in kernels follow scikit-learn's definitions."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.backend.checks import one_of, whole
from torchsketch.backend.products import pieces
from torchsketch.features.base import scale_gamma
from torchsketch.features.fourier import check_gamma

KERNELS = ("gaussian", "laplacian", "polynomial", "linear")
KernelFunction = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Kernel:
    """exp(−γ‖a − a′‖²), exp(−γ‖a − a′‖₁), (γ⟨a, a′⟩ + coef0)^degree, ⟨a, a′⟩, or the user's function."""

    kind: str | KernelFunction
    gamma: float | str
    degree: int
    coef0: float

    def __post_init__(self) -> None:
        if not callable(self.kind):
            one_of("kernel", self.kind, KERNELS)
        check_gamma(self.gamma)
        whole("degree", self.degree)
        if not self.coef0 >= 0:
            raise ValueError(f"coef0 must be at least 0, or the kernel is not positive; got {self.coef0!r}")

    def choose_gamma(self, points: Tensor) -> Tensor:
        """Return γ. "scale" puts the exponent of a typical pair near 1 or 2, whatever the data's unit."""
        if self.gamma != "scale":
            return points.new_full((), float(self.gamma))
        sample = points[:: max(points.numel() >> 24, 1)]
        if self.kind != "laplacian":
            return scale_gamma(sample)
        spread = (sample - sample.mean(0)).abs().sum(1).mean()
        return torch.where(spread > 0, 1 / spread, 1)

    def origin(self, points: Tensor) -> Tensor:
        """Return what may be taken off all points, so that an offset does not cancel in their distances."""
        return points.mean(0) if self.kind == "gaussian" else torch.zeros_like(points[0])

    def block(self, left: Tensor, right: Tensor, gamma: Tensor, out: Tensor | None = None) -> Tensor:
        """Return the (len(left), len(right)) block, differentiable unless it is written into `out`."""
        if callable(self.kind):
            values = self.kind(left, right)
            if not isinstance(values, Tensor) or values.shape != (left.shape[0], right.shape[0]):
                raise ValueError(
                    f"the kernel must map {len(left)} and {len(right)} rows to a tensor of that shape, "
                    f"not to {getattr(values, 'shape', type(values).__name__)}"
                )
            return values.to(left.dtype) if out is None else out.copy_(values)
        if self.kind == "laplacian":
            return torch.mul(torch.cdist(left, right, p=1), -gamma, out=out).clamp_(min=-60).exp_()
        products = torch.mm(left, right.T, out=out)
        if self.kind == "linear":
            return products
        if self.kind == "polynomial":
            return products.mul_(gamma).add_(self.coef0).pow_(self.degree)
        halves = [torch.linalg.vector_norm(side, dim=1).square() / 2 for side in (left, right)]
        products = products.sub_(halves[0][:, None]).sub_(halves[1]).mul_(2 * gamma)
        return products.clamp_(-60, 0).exp_()  # below −60 lie slow denormal numbers

    def expand(self, inputs: Tensor, points: Tensor, gamma: Tensor, weights: Tensor) -> Tensor:
        """Return Σⱼ weights[:, j]·kernel(input, point j), shape (len(inputs), k), tile by tile."""
        sums = []
        for part in [inputs] if torch.compiler.is_compiling() else pieces(inputs, 1024):
            total = part.new_zeros(part.shape[0], len(weights))
            for others, factors in zip(pieces(points, 4096), pieces(weights.T, 4096), strict=True):
                total = total + self.block(part, others, gamma) @ factors
            sums.append(total)
        return torch.cat(sums)
