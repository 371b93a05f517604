"""Kernels that are functions of r² = Σⱼ γⱼ(aⱼ − a′ⱼ)²: the Gaussian exp(−r²), and Matérn's at the distance √2·r."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsketch.backend.checks import one_of, positive
from torchsketch.backend.precision import accumulation_dtype
from torchsketch.backend.products import linear
from torchsketch.backend.spread import capped_variances

Gamma = float | str | Sequence[float]

# Twice the smoothness ν. With s = √(2ν)·√2·r, a Matérn kernel is (1 + b·s + c·s²)·exp(−s).
MATERN = {"matern12": 1, "matern32": 3, "matern52": 5}
RADIAL = ("gaussian", *MATERN)
_DROWNED = 0.05  # the share of the squared distances that must be left to the columns that are not wide
_FAR = 40  # beyond which products with exp(−s) would be slow denormal numbers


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
