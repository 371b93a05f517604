"""A random convolutional layer (after Coates and Ng, and Recht et al.)."""

import math
import warnings
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.features.kernel_learning import CalibrationTargets
from torchsketch.features.pooling import ROOT_FLOOR, PooledMap, box_windows, random_patches
from torchsketch.ops.checks import check_int, one_of
from torchsketch.ops.devices import HOST, sizes
from torchsketch.ops.linalg import eigh
from torchsketch.ops.products import linear, pieces
from torchsketch.ops.random import Random, Stream
from torchsketch.ops.transfers import send

_UNLIKE_UNITS = 20  # times the deviation of another band
_RIDGE = 1e-3  # added to the covariance of unit patches
_PATCHES = 50_000  # that the covariance is measured on


def _pool(images: Tensor, norms: Tensor, filters: Tensor, down: Tensor, across: Tensor) -> Tensor:
    """Return the pooled relu(±r − 1), (n, 2, windows, filters), for responses r to the patches over their `norms`.

    One set of responses is clamped in place twice, since relu(−r − 1) is max(r, −1) − r, and r is linear in the patch.
    """

    def pooled(values: Tensor) -> Tensor:
        by_row = (down.T.expand(values.shape[0], -1, -1) @ values.flatten(2)).unflatten(2, values.shape[2:])
        return (across.T @ by_row).flatten(1, 2)

    size, bank = int(filters.shape[2]), filters.permute(0, 2, 3, 1).flatten(1)
    windows = images.permute(0, 2, 3, 1).contiguous().unfold(1, size, 1).unfold(2, size, 1)
    patches = windows.permute(0, 1, 2, 4, 5, 3).flatten(3) / norms[..., None]
    mean_patches, parts = pooled(patches), []
    for some in pieces(bank, sizes(images.device).filters):
        responses = linear(patches, some)
        negative = pooled(responses.clamp_min_(-1)) - linear(mean_patches, some)
        parts.append(torch.stack([pooled(responses.clamp_min_(1)) - 1, negative], 1))
    return torch.cat(parts, 3)


class RandomConvFeatures(PooledMap):
    """Maps images (n, in_channels, h, w) to 2·filters·pool_size² standardised features.

    Patches are centred and scaled to unit norm, so the pixels' range does not matter. With
    `init="patches"` the filters are patches of the data times (Σ + 0.001·I)⁻¹; with `"gaussian"` they are
    Gaussian. Responses go through relu(±r − 1) and are averaged over a pool_size × pool_size grid.

    So the map cannot see an image's mean level, and a fit warns if the targets depend on that.
    Each channel's mean is taken off, but the map is not blind to a constant added to single pixels.

    Args:
        overlap: The share of a window that its neighbour covers too.
        square_root: Take the square root of the averages.
        mirror: Average the features of an image and of its mirror image, at twice the cost.
    """

    filters: Tensor
    floor: Tensor
    _legacy_draws = False  # whether to draw on the device, as the release did that began a checkpoint

    def __init__(
        self,
        in_channels: int,
        filters: int = 256,
        *,
        patch_size: int = 6,
        pool_size: int = 3,
        init: str = "patches",
        overlap: float = 0.0,
        square_root: bool = False,
        mirror: bool = False,
        seed: int = 0,
    ) -> None:
        if not (isinstance(overlap, int | float) and 0 <= overlap < 1):
            raise ValueError(f"overlap must be at least 0 and below 1, not {overlap!r}")
        self.patch_size, self.pool_size = check_int("patch_size", patch_size, 2), check_int("pool_size", pool_size)
        filters = check_int("filters", filters)
        settings = {
            "filters": filters,
            "patch_size": self.patch_size,
            "pool_size": self.pool_size,
            "init": one_of("init", init, ("patches", "gaussian")),
            "overlap": float(overlap),
            "square_root": bool(square_root),
            "mirror": bool(mirror),
            "seed": check_int("seed", seed, 0),
        }
        super().__init__(check_int("in_channels", in_channels), 2 * filters * self.pool_size**2, settings)
        self.register_buffer("filters", torch.zeros(filters, in_channels * patch_size**2))
        self.register_buffer("floor", torch.ones(()))  # keeps a flat patch's noise from being blown up

    def cost(self, shape: Sequence[int]) -> float:
        places = math.prod(max(side - self.patch_size + 1, 1) for side in shape[-2:])
        return places * self.filters.numel() * (2 if self.settings.get("mirror") else 1)

    def _bands(self, batch: Tensor) -> Tensor:
        return self._images(batch, self.patch_size)

    def _checked(self, images: Tensor) -> Tensor:
        return self._centred(self._bands(images)).to(self.filters.dtype)

    def _pool_chunk(self, images: Tensor, filters: Tensor, down: Tensor, across: Tensor) -> Tensor:
        images = images - images.mean((1, 2, 3), keepdim=True)
        moments = F.avg_pool2d(torch.stack([images.mean(1), images.square().mean(1)], 1), self.patch_size, 1)
        variances = (moments[:, 1] - moments[:, 0].square()).clamp_min(0)
        norms = (self.filters.shape[1] * variances + self.floor.square()).sqrt()
        pooled = _pool(images, norms, filters, down, across)
        if self.settings.get("square_root"):
            pooled = (pooled.clamp_min(0) + ROOT_FLOOR).sqrt()
        return pooled

    def _pooled(self, images: Tensor) -> Tensor:
        height, width = (side - self.patch_size + 1 for side in images.shape[2:])
        down, across = (
            box_windows(side, self.pool_size, images, self.settings.get("overlap", 0)) for side in (height, width)
        )
        filters = self.filters - self.filters.mean(1, keepdim=True)
        filters, parts = filters.view(-1, self.in_channels, self.patch_size, self.patch_size), []
        for chunk in self._tiles(images, height * width, *self.filters.shape):
            pooled = self._pool_chunk(chunk, filters, down, across)
            if self.settings.get("mirror"):
                pooled = (pooled + self._pool_chunk(chunk.flip(3), filters, down, across)) / 2
            parts.append(pooled.transpose(2, 3).flatten(1))
        return torch.cat(parts)

    def _calibrate(self, sample: Tensor, sample_targets: CalibrationTargets | None) -> None:
        self._choose_centre(self._bands(sample))
        images = self._checked(sample)
        spreads = images.std((0, 2, 3), correction=0).tolist()
        if max(spreads) > _UNLIKE_UNITS * min(filter(None, spreads), default=math.inf):
            warnings.warn(
                f"band {spreads.index(max(spreads))} varies so much more than another that the filters hardly see the "
                "other; scale each band, or use ConvKernelFeatures, which does",
                stacklevel=2,
            )
        self._choose_filters(images)

    def _choose_filters(self, images: Tensor) -> None:
        count = len(self.filters)
        random = Random(self.settings["seed"], Stream.CONVOLUTION, device=images.device if self._legacy_draws else HOST)
        width = self.filters.shape[1]
        patches = random_patches(images, self.patch_size, self._within_room(_PATCHES * width) // width + count, random)
        patches = patches - patches.mean(1, keepdim=True)
        contrast = patches.square().sum(1).mean().sqrt()
        self.floor = torch.where(contrast > 0, 0.05 * contrast, 1)
        patches = patches * (patches.square().sum(1, keepdim=True) + self.floor.square()).rsqrt()
        if self.settings["init"] == "gaussian":
            self.filters = send(random.normal(*self.filters.shape, dtype=images.dtype), images.device) * 2
        else:
            identity = torch.eye(patches.shape[1], device=images.device, dtype=images.dtype)
            covariance = patches.T @ patches / len(patches) + _RIDGE * identity
            flat = (patches.norm(dim=1) < 0.5).to(images.dtype)  # blank patches make dead filters
            chosen = patches[flat.argsort(stable=True)[:count]]
            values, vectors = eigh(covariance)
            self.filters = (chosen @ vectors / values) @ vectors.T
        self._choose_scale(self._pooled(images))

    def forward(self, images: Tensor) -> Tensor:
        self._require_calibration()
        return self._standardised(self._pooled(self._checked(images)))
