"""A random convolutional layer (after Coates and Ng, and Recht et al.)."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.backend.checks import one_of, whole
from torchsketch.backend.linalg import eigh
from torchsketch.backend.products import batch_pieces
from torchsketch.backend.random import Random, Stream
from torchsketch.features.base import FeatureMap

_RIDGE = 1e-3  # added to the covariance of unit patches
_PATCHES = 50_000  # that the covariance is measured on
_RESPONSES = {"cpu": 1 << 20}  # filter responses held at a time


def _windows(side: int, count: int, like: Tensor) -> Tensor:
    """Return the weights (side, count) of adaptive average pooling, which MPS has only for sizes that divide."""
    places, windows = (torch.arange(size, device=like.device) for size in (side, count))
    inside = (places[:, None] >= windows * side // count) & (places[:, None] * count < (windows + 1) * side)
    return inside.to(like.dtype) / inside.sum(0)


class RandomConvFeatures(FeatureMap):
    """Maps images (n, in_channels, h, w) to 2·filters·pool_size² standardised features.

    Patches are centred and scaled to unit norm, so the pixels' range does not matter. With
    `init="patches"` the filters are patches of the data times (Σ + 0.001·I)⁻¹; with `"gaussian"` they are
    Gaussian. Responses go through relu(±r − 1) and are averaged over a pool_size × pool_size grid.
    """

    filters: Tensor
    floor: Tensor
    mean: Tensor
    scale: Tensor

    def __init__(
        self,
        in_channels: int,
        filters: int = 256,
        *,
        patch_size: int = 6,
        pool_size: int = 3,
        init: str = "patches",
        seed: int = 0,
    ) -> None:
        super().__init__(
            False,
            whole("in_channels", in_channels),
            in_channels=int(in_channels),
            filters=whole("filters", filters),
            patch_size=whole("patch_size", patch_size, 2),
            pool_size=whole("pool_size", pool_size),
            init=one_of("init", init, ("patches", "gaussian")),
            seed=whole("seed", seed, 0),
        )
        self.in_channels, self.patch_size, self.pool_size = int(in_channels), int(patch_size), int(pool_size)
        self.out_features = 2 * int(filters) * self.pool_size**2
        self.register_buffer("filters", torch.zeros(filters, in_channels * patch_size**2))
        self.register_buffer("floor", torch.ones(()))  # keeps a flat patch's noise from being blown up
        self.register_buffer("mean", torch.zeros(self.out_features))
        self.register_buffer("scale", torch.ones(self.out_features))

    def _checked(self, images: Tensor) -> Tensor:
        images = images[:, None] if images.ndim == 3 and self.in_channels == 1 else images
        if images.ndim != 4 or images.shape[1] != self.in_channels or min(images.shape[2:]) < self.patch_size:
            raise ValueError(
                f"RandomConvFeatures takes images (n, {self.in_channels}, height, width) of at least "
                f"{self.patch_size} pixels a side, but the batch has shape {tuple(images.shape)}"
            )
        return images.to(self.filters.dtype)

    def _pool_chunk(self, images: Tensor, filters: Tensor, pool: Tensor) -> Tensor:
        """For a centred filter's response r to a patch of norm ν, relu(r/ν − 1) is max(r, ν)/ν − 1.

        So one plain convolution will do, and 1/ν goes into the pooling weights.
        """
        images = images - images.mean((1, 2, 3), keepdim=True)
        moments = torch.stack([images.mean(1), images.square().mean(1)], 1)
        moments = F.avg_pool2d(moments, self.patch_size, 1).flatten(2)
        variances = (moments[:, 1] - moments[:, 0].square()).clamp_min(0)
        norms = (self.filters.shape[1] * variances + self.floor.square()).sqrt()[:, :, None]
        responses = F.conv2d(images.contiguous(memory_format=torch.channels_last), filters).flatten(2).mT
        weights = (pool / norms).mT
        above, below = weights @ torch.maximum(responses, norms), weights @ torch.minimum(responses, -norms)
        return (torch.cat([above, -below], 2) - 1).mT.flatten(1)

    def _pooled(self, images: Tensor) -> Tensor:
        height, width = (side - self.patch_size + 1 for side in images.shape[2:])
        down, across = (_windows(side, self.pool_size, images) for side in (height, width))
        pool = (down[:, None, :, None] * across[None, :, None, :]).reshape(height * width, -1)
        step = max(_RESPONSES.get(images.device.type, 1 << 26) // (len(pool) * len(self.filters)), 1)
        filters = self.filters - self.filters.mean(1, keepdim=True)
        filters = filters.view(len(filters), self.in_channels, self.patch_size, self.patch_size)
        chunks = batch_pieces(images, step)
        return torch.cat([self._pool_chunk(chunk, filters, pool) for chunk in chunks])

    def _calibrate(self, sample: Tensor, centred: bool) -> None:
        images, count = self._checked(sample), len(self.filters)
        self.centre = images.mean((0, 2, 3)) * centred
        images = images - self.centre[:, None, None]
        random = Random(self.settings["seed"], Stream.CONVOLUTION, device=images.device)
        windows = images.unfold(2, self.patch_size, 1).unfold(3, self.patch_size, 1)
        image, top, left = (random.integers(windows.shape[axis], _PATCHES + count) for axis in (0, 2, 3))
        patches = windows[image, :, top, left].flatten(1)
        patches = patches - patches.mean(1, keepdim=True)
        contrast = patches.square().sum(1).mean().sqrt()
        self.floor = torch.where(contrast > 0, 0.05 * contrast, 1)
        patches = patches * (patches.square().sum(1, keepdim=True) + self.floor.square()).rsqrt()
        if self.settings["init"] == "gaussian":
            self.filters = random.normal(*self.filters.shape, dtype=images.dtype) * 2
        else:
            identity = torch.eye(patches.shape[1], device=images.device, dtype=images.dtype)
            covariance = patches.T @ patches / len(patches) + _RIDGE * identity
            flat = (patches.norm(dim=1) < 0.5).to(images.dtype)  # blank patches make dead filters
            chosen = patches[flat.argsort(stable=True)[:count]]
            values, vectors = eigh(covariance)
            self.filters = (chosen @ vectors / values) @ vectors.T
        pooled = self._pooled(images)
        self.mean, deviation = pooled.mean(0), pooled.std(0, correction=0)
        typical = torch.where(deviation.mean() > 1e-4, deviation.mean(), 1)
        self.scale = 1 / torch.maximum(deviation, 0.1 * typical)  # a feature rare in the sample stays small

    def forward(self, images: Tensor) -> Tensor:
        self._require_calibration()
        return (self._pooled(self._checked(images) - self.centre[:, None, None]) - self.mean) * self.scale
