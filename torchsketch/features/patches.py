"""What the convolutional maps learn from a sample: the bands' units, and the directions in which patches vary."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.backend.linalg import eigh
from torchsketch.backend.products import gram, linear, pieces
from torchsketch.backend.random import Random

_ROUNDS = 5  # of k-means


def band_units(sample: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the deviation (c,) of each band of (n, c, …), without NaN, in float64 on the host.

    A constant band has the deviation 1.
    """
    bands = [band[~band.isnan()].double() for band in sample.cpu().transpose(0, 1)]
    deviation, mean = torch.tensor([torch.std_mean(band, correction=0) for band in bands], dtype=torch.float64).T
    return mean, torch.where(deviation > 0, deviation, 1)


def deviations(rows: Tensor) -> Tensor:
    """Return the standard deviations over the first axis, several times faster than `std` does."""
    return (rows - rows.mean(0)).square_().mean(0).sqrt_()


def random_patches(images: Tensor, size: int, count: int, random: Random) -> Tensor:
    """Return `count` patches (count, channels·size²) from anywhere in the images (n, channels, height, width)."""
    windows = images.unfold(2, size, 1).unfold(3, size, 1)
    image, top, left = (random.integers(windows.shape[axis], count).to(images.device) for axis in (0, 2, 3))
    return windows[image, :, top, left].flatten(1)


def principal_axes(patches: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """Return the patches' principal axes as columns, the least first, and the variances along them.

    Each variance is raised by `ridge` times their mean, so that whitening does not blow up an axis of mere noise.
    """
    values, axes = eigh(gram(patches.T) / len(patches))
    values = values.clamp_min(0)
    return axes, values + ridge * torch.where(values.mean() > 1e-10, values.mean(), 1)


def spherical_k_means(points: Tensor, count: int, random: Random) -> Tensor:
    """Return `count` unit vectors around which the points' directions gather. The points are in random order."""
    # Other points, and not noise, tell copies apart: the result then ignores the signs that LAPACK gave the axes.
    centres = F.normalize(
        points[torch.arange(count) % len(points)] + 0.01 * points[random.integers(len(points), count)]
    )
    for _ in range(_ROUNDS):
        matches = [linear(part, centres).max(1) for part in pieces(points, 512)]
        best, nearest = map(torch.cat, zip(*matches, strict=True))
        centres = F.normalize((1e-3 * centres).index_add_(0, nearest, points * best[:, None]))
    return centres
