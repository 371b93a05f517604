"""What the experiments on estimators share: designed spectra, fits without a bias, and distances."""

import warnings

import torch

from torchsketch import ConvergenceWarning, SketchedLinearHead


def designed(n, d, singular_values, generator):
    """Return an n × d matrix with these singular values and uniformly random singular vectors."""
    left, right = (
        torch.linalg.qr(torch.randn(side, len(singular_values), generator=generator, dtype=torch.float64)).Q
        for side in (n, d)
    )
    return (left * singular_values) @ right.T


def weights_of(a, y, **keywords):
    """Fit without a bias, as the paper does. Sketches that are too small are the point here, so do not warn."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too small", ConvergenceWarning)
        return SketchedLinearHead(bias=False, device=a.device, **keywords).fit(a, y, progress=False).weight.detach()


def distance(estimate, optimum):
    return float((estimate - optimum).norm() / optimum.norm())
