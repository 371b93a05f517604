"""Blocks of a kernel matrix. The built-in kernels follow scikit-learn's definitions."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsketch.ops.checks import check_int, one_of, positive
from torchsketch.ops.outliers import capped_variances
from torchsketch.ops.precision import accumulation_dtype
from torchsketch.ops.products import batch_pieces, linear, pieces

Gamma = float | str | Sequence[float]

# Twice the smoothness ν. With s = √(2ν)·√2·r, a Matérn kernel is (1 + b·s + c·s²)·exp(−s).
MATERN = {"matern12": 1, "matern32": 3, "matern52": 5}
RADIAL = ("gaussian", *MATERN)
_DROWNED = 0.05  # the share of the squared distances that must be left to the columns that are not wide
_FAR = 40  # beyond which products with exp(−s) would be slow denormal numbers

KERNELS = (*RADIAL, "laplacian", "polynomial", "linear")
KernelFunction = Callable[[Tensor, Tensor], Tensor]


# Kernels that are functions of r² = Σⱼ γⱼ(aⱼ − a′ⱼ)²: the Gaussian exp(−r²), and Matérn's at the distance √2·r.


def check_gamma(gamma: Any, columns: int | None = None) -> float | str | tuple[float, ...]:
    gamma = gamma.tolist() if hasattr(gamma, "tolist") else gamma
    if isinstance(gamma, str):
        return one_of("gamma", gamma, ("scale", "learned"))
    if not isinstance(gamma, Sequence):
        return positive("gamma", gamma)
    values = tuple(0.0 if value == 0 else positive("every gamma that is not 0", value) for value in gamma)
    if not any(values) or columns not in (None, len(values)):
        wanted = "each column" if columns is None else f"each of {columns} columns"
        raise ValueError(f"gamma needs a value for {wanted}, and one above 0; it has {len(values)}")
    return values


def matern_terms(kernel: str) -> tuple[float, float, float]:
    """Return s²/r², b and c."""
    order = MATERN[kernel]
    return 2.0 * order, float(order > 1), (order > 3) / 3


def matern(squares: Tensor, terms: Any) -> Tensor:
    steep, first, second = terms[0], terms[1], terms[2]
    distances = (squares * steep).clamp(1e-30, _FAR**2).sqrt()
    return (distances * second + first).mul(distances).add_(1) * distances.neg().exp()


def radial(squares: Tensor, kernel: str) -> Tensor:
    return squares.clamp(0, _FAR).neg_().exp_() if kernel == "gaussian" else matern(squares, matern_terms(kernel))


def radial_slope(squares: Tensor, kernel: str) -> Tensor:
    """Return minus the derivative by r². At r = 0, where Matérn-1/2 has none, it is taken as 0."""
    if kernel == "gaussian":
        return radial(squares, kernel)
    order = MATERN[kernel]
    distances = (squares * (2 * order)).clamp_(1e-12, _FAR**2).sqrt_()
    factor = (distances > 1e-3) / distances if order == 1 else 3 if order == 3 else 5 / 3 * (1 + distances)
    return distances.neg().exp_().mul_(factor)


def squared_distances(left: Tensor, right: Tensor, precise: bool = False) -> Tensor:
    """One product gives them. It cancels for near rows, so `precise` takes it in float64."""
    dtype = accumulation_dtype(left.device) if precise else left.dtype
    first, second = left.to(dtype), right.to(dtype)
    own, theirs = first.square().sum(1, keepdim=True), second.square().sum(1, keepdim=True)
    first = torch.cat([first, own, torch.ones_like(own)], 1)
    second = torch.cat([-2 * second, torch.ones_like(theirs), theirs], 1)
    return linear(first, second).to(left.dtype)


def scale_gamma(variances: Tensor) -> Tensor:
    """Return 1 over the sum of the columns' variances, or 1 for constant data."""
    return torch.where(variances.sum() > 0, 1 / variances.sum(), 1)


def rows_for_gamma(points: Tensor) -> slice:
    """Return evenly spaced rows with fewer than about 2²⁵ entries. Old checkpoints took their γ from these too."""
    return slice(None, None, max(points.numel() >> 24, 1))


def pooled_gamma(sample: Tensor) -> Tensor:
    """Return scikit-learn's gamma="scale", which takes the variance of all entries about their one mean."""
    return scale_gamma(sample.var(correction=0) * sample[0].numel())


def warn_of_wide_columns(variances: Tensor, remedy: str) -> None:
    """Warn if a few columns all but decide the distances between rows."""
    capped = capped_variances(variances)
    if capped.sum() < _DROWNED * variances.sum():
        warnings.warn(
            f"{int((capped < variances).sum())} of the {len(variances)} columns, above all column "
            f"{int(variances.argmax())}, are so wide that the kernel hardly sees the others; {remedy}",
            stacklevel=2,
        )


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
            rows = rows_for_gamma(points)
            return pooled_gamma(points[rows][sample_weight[rows] > 0])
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
