"""Estimates that help to choose a sketch size for the paper's estimators."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchsketch.data.batches import Unpack
from torchsketch.fit.data import default_l2, row_spread
from torchsketch.fit.opening import open_data
from torchsketch.fit.settings import FitOptions, HeadSpec, Keywords, Settings
from torchsketch.fit.steps import surroundings
from torchsketch.heads.base import Device
from torchsketch.losses import Loss
from torchsketch.ops.checks import check_int, positive
from torchsketch.ops.files import PathLike
from torchsketch.ops.group import ALONE
from torchsketch.ops.matrix import Design
from torchsketch.ops.random import Stream
from torchsketch.spaces import Sketch
from torchsketch.spaces.embeddings import take_sketch
from torchsketch.spaces.linear import range_basis
from torchsketch.spaces.spectrum import measure_spectrum

_LANCZOS_STEPS = 5


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found. The paper's μ is the loss's largest curvature over n, since the loss is a mean.

    Attributes:
        singular_values: Estimates, from below, of the largest σⱼ of A; the first half or so are close.
        tail_energy: What remains of ‖A‖²_F beyond them.
        residual_norm: ‖P_S^⊥Aᵀ‖₂ for this sketch, from below.
    """

    n_samples: int
    n_features: int
    l2: float
    smoothness: float
    singular_values: Tensor
    tail_energy: float
    residual_norm: float
    passes: int

    @property
    def safe_l2(self) -> float:
        """The least l2 at which Theorem 1 applies, 2μ‖P_S^⊥Aᵀ‖₂². It is sufficient, and often far from needed."""
        return 2 * self.smoothness * self.residual_norm**2

    @property
    def condition_holds(self) -> bool:
        return self.l2 >= self.safe_l2

    @property
    def error_bound(self) -> float | None:
        """Theorem 1's bound on ‖x̂⁽¹⁾ − x*‖/‖x*‖, where its condition holds."""
        return math.sqrt(self.smoothness / (2 * self.l2)) * self.residual_norm if self.condition_holds else None

    @property
    def effective_dimension(self) -> float:
        """d_{λ/μ} = Σσⱼ²/(σⱼ² + λ/μ), over its first term. The tail is taken as flat, which errs upwards."""
        level, squares = self.l2 / self.smoothness, self.singular_values.square()
        unseen = max(min(self.n_samples, self.n_features) - len(squares), 1)
        terms = squares / (squares + level)
        total = float(terms.sum()) + self.tail_energy / (self.tail_energy / unseen + level)
        return total / float(terms[0]) if len(terms) else 0.0

    def spectral_residual(self, k: int) -> float:
        """R_k = σ_{k+1} + (Σ_{j>k} σⱼ²/k)^½; a Gaussian sketch of 2k columns leaves a residual norm of that order."""
        rest = self.singular_values[check_int("k", k) :]
        if not len(rest) and self.residual_norm > 1e-3 * float(self.singular_values[:1].sum()):
            raise ValueError(
                f"k must be below the {len(self.singular_values)} singular values estimated; raise sketch_size"
            )
        return float(rest[:1].sum()) + math.sqrt((float(rest.square().sum()) + self.tail_energy) / k)

    def statistical_dimension(self, noise_variance: float) -> int | None:
        """The least k with noise_variance·k/n ≥ σ²_{k+1}; None if it lies beyond the estimated values."""
        following = [*self.singular_values[1:].tolist(), self.residual_norm]
        level = positive("noise_variance", noise_variance) / self.n_samples
        return next((k for k, value in enumerate(following, 1) if level * k >= value**2), None)

    def __str__(self) -> str:
        verdict = "holds" if self.condition_holds else "does not hold"
        return (
            f"{self.n_samples:,} × {self.n_features:,}, rank {len(self.singular_values)}, {self.passes} passes\n"
            f"  residual norm        {self.residual_norm:.4g}\n"
            f"  effective dimension  {self.effective_dimension:.1f}\n"
            f"  Theorem 1            needs l2 ≥ {self.safe_l2:.3g}: {verdict} for l2 = {self.l2:.3g}"
        )


def diagnose(
    data: Any,
    *,
    features: nn.Module | None = None,
    loss: str | Loss = "cross_entropy",
    l2: float | None = None,
    sketch: str | Sketch = "gaussian",
    sketch_size: int = 256,
    power_iterations: int = 0,
    seed: int = 0,
    device: Device = None,
    cache: bool | PathLike = "auto",
    unpack: Unpack | None = None,
) -> Diagnosis:
    """Sketch `data` as a head with these keywords would, and measure the sketch in up to six more passes."""
    l2, size = None if l2 is None else positive("l2", l2), check_int("sketch_size", sketch_size)
    keywords = Keywords(
        loss=loss,
        l2=l2,
        sketch=sketch,
        sketch_size=size,
        power_iterations=power_iterations,
        recovery="first_order",
        seed=seed,
    )
    settings = Settings(keywords, bias=False, kernel=False)
    if settings.loss.smoothness is None:
        raise ValueError(f"Theorem 1 is about smooth losses, and loss={loss!r} is not one")
    place = torch.empty(0, device=device).device
    features = None if features is None else features.to(place)
    head = HeadSpec(features=features, device=place, dtype=torch.float32, follows_data=True, labelled=False)
    options = FitOptions(data=data, cache=cache, unpack=unpack)
    options.check(settings, kernel=False)
    with surroundings(head, settings, None) as monitor, open_data(head, settings, options, ALONE, monitor) as opened:
        rows = opened.rows
        opened.reader.budget.check(8 * size * rows.n_columns * rows.dtype.itemsize, "the sketch", "lower sketch_size")
        drawn = take_sketch(settings.sketch, rows, size, opened.random(Stream.SKETCH))
        rows.survey()
        basis = range_basis(drawn, Design(rows), power_iterations)
        found = measure_spectrum(rows, basis, _LANCZOS_STEPS, opened.random(Stream.PREVIEW))
        energy = float(rows.norms.cpu().double().square().sum())
        spread = 0.0 if l2 else row_spread(opened.inliers_under(torch.ones(rows.n_rows).double()).moments, bias=False)
    return Diagnosis(
        n_samples=rows.n_rows,
        n_features=rows.n_columns,
        l2=l2 or default_l2(spread, rows.n_rows),
        smoothness=settings.loss.smoothness / rows.n_rows,
        singular_values=found.leading.sqrt(),
        tail_energy=max(energy - float(found.leading.sum()), 0.0),
        residual_norm=found.residual_norm,
        passes=rows.passes,
    )
