"""What the convolutional maps learn from a sample: the bands' units, and the directions in which patches vary."""

from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.backend.devices import sizes
from torchsketch.backend.linalg import eigh
from torchsketch.backend.precision import accumulation_dtype
from torchsketch.backend.products import gram, joined, linear, pieces
from torchsketch.backend.random import Random
from torchsketch.backend.transfers import fetch, send

_ROUNDS = 5  # of k-means


def band_units(sample: Tensor, entries: int) -> tuple[Tensor, Tensor]:
    """Return the mean and the deviation (c,) of each band of (n, c, …), without NaN; 1 if it is constant.

    It takes so many `entries` at a time.
    """
    axes, sums = (0, *range(2, sample.ndim)), []
    origin = sample[(slice(1), slice(None)) + (slice(1),) * (sample.ndim - 2)].to(accumulation_dtype(sample.device))
    for part in pieces(sample, max(entries // sample[0].numel(), 1)):
        moved = part.to(origin.dtype) - origin
        sums.append(torch.stack([(moved == moved).sum(axes), moved.nansum(axes), moved.square_().nansum(axes)]))
    count, first, second = reduce(torch.add, sums)
    variance = second / count - (first / count).square()
    return origin.flatten() + first / count, torch.where(variance > 0, variance.sqrt(), 1)


def deviations(rows: Tensor) -> Tensor:
    """Return the standard deviations over the first axis, several times faster than `std` does."""
    return (rows - rows.mean(0)).square_().mean(0).sqrt_()


def random_patches(images: Tensor, size: int, count: int, random: Random) -> Tensor:
    """Return `count` patches (count, channels·size²) from anywhere in the images (n, channels, height, width)."""
    windows = images.unfold(2, size, 1).unfold(3, size, 1)
    image, top, left = send(
        torch.stack([random.integers(windows.shape[axis], count) for axis in (0, 2, 3)]), images.device
    )
    return windows[image, :, top, left].flatten(1)


def principal_axes(patches: Tensor, ridge: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return the patches' principal axes as columns, the least first, and two sets of variances, all on the host.

    The first are raised by `ridge` times their mean, so that whitening does not blow up an axis of mere noise.
    """
    values, axes = eigh(fetch(gram(patches.T))[0] / len(patches))
    values = values.clamp_min(0)
    return axes, values + ridge * torch.where(values.mean() > 1e-10, values.mean(), 1), values


def spherical_k_means(points: Tensor, count: int, random: Random) -> Tensor:
    """Return `count` unit vectors around which the points' directions gather. The points are in random order."""
    # Other points, and not noise, tell copies apart: the result then ignores the signs that LAPACK gave the axes.
    firsts, others = send(
        torch.stack([torch.arange(count) % len(points), random.integers(len(points), count)]), points.device
    )
    centres, step = F.normalize(torch.add(points[firsts], points[others], alpha=0.01)), sizes(points.device).small_tile
    for _ in range(_ROUNDS):
        matches = [linear(part, centres).max(1) for part in pieces(points, step // 512)]
        best, nearest = (joined(list(parts)) for parts in zip(*matches, strict=True))
        centres = F.normalize((1e-3 * centres).index_add_(0, nearest, points * best[:, None]))
    return centres
