"""What the convolutional maps share: the bands' units, the axes of patches, and standardised averages in windows."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.features.base import FINER, FeatureMap, extremes, on_inliers, suspects
from torchsketch.features.kernel_learning import CalibrationTargets
from torchsketch.ops.devices import sizes
from torchsketch.ops.linalg import eigh
from torchsketch.ops.outliers import FAR, warn_of_fill_value
from torchsketch.ops.precision import accumulation_dtype
from torchsketch.ops.products import batch_pieces, gram, joined, linear, pieces
from torchsketch.ops.random import Random
from torchsketch.ops.transfers import fetch, send

_ROUNDS = 5  # of k-means

ROOT_FLOOR = 1e-3  # under the square root of an average, since the root is steep at zero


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


def box_windows(side: int, count: int, like: Tensor, overlap: float = 0.0) -> Tensor:
    """Return the weights (side, count) that average over each window, placed symmetrically.

    Without overlap they are those of adaptive pooling, which MPS has only for sizes that divide.
    """
    places, windows = (torch.arange(size, device=like.device) for size in (side, count))
    if overlap:
        stride = side / (count - 1 + 1 / (1 - overlap))
        starts, lefts = windows.to(like.dtype) * stride, places.to(like.dtype)[:, None]
        inside = (torch.minimum(lefts + 1, starts + stride / (1 - overlap)) - torch.maximum(lefts, starts)).clamp_min(0)
    else:
        inside = (places[:, None] >= windows * side // count) & (places[:, None] * count < (windows + 1) * side)
    return inside.to(like.dtype) / inside.sum(0)


def gaussian_windows(places: Tensor, length: Tensor | int, count: int) -> Tensor:
    """Return the weights (…, count, places) of overlapping windows that share `length` places evenly.

    `places` counts from 0. Each window's deviation is half the distance between two of them. A tensor of lengths
    (…, 1, 1) gives each input its own windows, which have no weight beyond its end.
    """
    centres = torch.arange(0.5, count, device=places.device, dtype=places.dtype)[:, None]
    logs = -2 * ((places + 0.5) * (count / length) - centres).square()
    return (logs.masked_fill(places >= length, -torch.inf) if isinstance(length, Tensor) else logs).softmax(-1)


class PooledMap(FeatureMap):
    """A map whose features are pooled responses, standardised on the sample that calibrated it."""

    mean: Tensor
    scale: Tensor
    centre_rest: Tensor  # what rounding took off the centre
    reach: Tensor  # for each band, the distance from the centre beyond which a value counts as missing
    _usual: Tensor | None = None  # the values (2, bands) at those distances, on the host

    def __init__(self, in_channels: int, out_features: int, settings: dict[str, Any]) -> None:
        super().__init__(False, in_channels, in_channels=in_channels, **settings)
        self.in_channels, self.out_features = in_channels, out_features
        self.register_buffer("mean", torch.zeros(out_features))
        self.register_buffer("scale", torch.ones(out_features))

    def _later_buffers(self) -> dict[str, Tensor]:
        own = {"centre_rest": torch.zeros_like(self.centre), "reach": torch.full_like(self.centre, math.inf)}
        return super()._later_buffers() | own

    def _read_buffers(self) -> None:
        super()._read_buffers()
        self._usual = None
        if self._calibrated:
            centre, rest, reach = (part.double() for part in fetch(self.centre, self.centre_rest, self.reach))
            self._usual = torch.stack([centre + rest - reach, centre + rest + reach])

    @abstractmethod
    def _bands(self, batch: Tensor) -> Tensor:
        """Return a batch as (n, in_channels, …), or refuse it."""

    def check(self, inputs: Tensor, locate: Callable[[int], str]) -> None:
        self._check_values(inputs, locate)
        if self._usual is not None and inputs.element_size() > 1 and len(inputs):
            found = torch.stack(extremes(self._bands(inputs), self.needs.padding)).double()
            if (is_far := ((found < self._usual[0]) | (found > self._usual[1])) & found.isfinite()).any():
                warn_of_fill_value(float(found[is_far][0]))

    def usual_part(self, inputs: Tensor) -> Tensor:
        """Return a batch on the host with zeros for its fill values."""
        if self._usual is None or inputs.element_size() == 1:
            return inputs
        bands = self._bands(inputs).flatten(2)
        return bands.where((bands >= self._usual[0, :, None]) & (bands <= self._usual[1, :, None]), 0)

    def _calibrate_without_fill_values(self, sample: Tensor, sample_targets: CalibrationTargets | None) -> None:
        """Put each band's mean in their place, and set the `reach`, which also covers those that the sample lacks."""
        bands = self._bands(sample)
        found, ranges = suspects(bands, lone=True, is_padded=self.needs.padding)
        bands = bands.to(torch.promote_types(bands.dtype, torch.float32), copy=True) if found else bands
        reach = torch.where(ranges > 0, FAR * ranges, math.inf)
        for band, values in found.items():
            warn_of_fill_value(values[0])
            cells = bands[:, band]
            is_fill = torch.isin(cells, cells.new_tensor(values))
            usual = cells[~is_fill & ~cells.isnan()]
            cells[is_fill], span = (mean := float(usual.double().mean())), float(usual.max() - usual.min())
            reach[band] = min(FAR * span, max(min(abs(value - mean) for value in values) / 2, span))
        on_inliers(self, bands, sample_targets)
        self.reach, self._calibrated = send(reach.to(self.centre.dtype), self.centre.device), True
        self.is_calibrated = torch.ones_like(self.is_calibrated)
        self._read_buffers()

    def _choose_centre(self, bands: Tensor) -> Tensor:
        """Set the centre from a sample, and return each band's deviation."""
        mean, deviation = band_units(bands, self._within_room(sizes(bands.device).block))
        self.centre = send(mean.to(self.centre.dtype), self.centre.device)
        self.centre_rest = (send(mean, self.centre.device) - self.centre).to(self.centre.dtype)
        return send(deviation.to(self.centre.dtype), self.centre.device)

    def _centred(self, bands: Tensor) -> Tensor:
        """Take the centre off, before precise inputs are rounded. A fill value gives zero, and NaN stays."""
        shape, centre = (-1,) + (1,) * (bands.ndim - 2), self.centre
        if bands.dtype in FINER:
            centre = centre.to(accumulation_dtype(centre.device)) + self.centre_rest
        centred = (bands.to(centre.dtype) if bands.dtype == torch.bool else bands) - centre.view(shape)
        return centred if bands.element_size() == 1 else centred * (centred.abs() <= self.reach.view(shape))

    def _tiles(self, images: Tensor, places: int, filters: int, patch: int = 0) -> list[Tensor]:
        """Split a batch so that each part's responses, at so many places an image, fit a CPU's cache or fill a GPU."""
        usual = sizes(images.device)
        count = usual.responses // (responses := places * min(filters, usual.filters))
        if self.room < math.inf:  # the patches, of so many entries, or the pixels may take more than the responses
            count = min(count, int(self.room) // max(responses, places * patch, math.prod(images.shape[1:])))
        return batch_pieces(images, max(count, 1))

    def _choose_scale(self, pooled: Tensor) -> None:
        """Standardise the sample's features (n, …). One that is rare beside others on the last axis stays small."""
        deviation = deviations(pooled)
        typical = deviation.mean(-1, keepdim=True)
        floor = 0.1 * torch.where(typical > 1e-4, typical, 1)
        self.mean, self.scale = pooled.mean(0).flatten(), 1 / torch.maximum(deviation, floor).flatten()

    def _standardised(self, pooled: Tensor) -> Tensor:
        return (pooled - self.mean if pooled.requires_grad else pooled.sub_(self.mean)).mul_(self.scale)

    def _images(self, batch: Tensor, least: int) -> Tensor:
        """Return a batch as (n, in_channels, height, width), or refuse it."""
        images = batch[:, None] if batch.ndim == 3 and self.in_channels == 1 else batch
        if images.ndim != 4 or images.shape[1] != self.in_channels or min(images.shape[2:]) < least:
            is_last = batch.ndim == 4 and batch.shape[3] == self.in_channels != batch.shape[1]
            raise ValueError(
                f"{type(self).__name__} takes images (n, {self.in_channels}, height, width) of at least {least} pixels "
                f"a side, but the batch has shape {tuple(batch.shape)}"
                + ("; its channels seem to come last, so move them with permute(0, 3, 1, 2)" if is_last else "")
            )
        return images
