"""What the convolutional maps share: windows that average responses, and standardising those averages."""

from typing import Any

import torch
from torch import Tensor

from torchsketch.backend.devices import sizes
from torchsketch.backend.products import batch_pieces
from torchsketch.features.base import FeatureMap
from torchsketch.features.patches import deviations

ROOT_FLOOR = 1e-3  # under the square root of an average, since the root is steep at zero


def tiles(images: Tensor, places: int, filters: int) -> list[Tensor]:
    """Split a batch so that each part's responses, at so many places an image, fit a CPU's cache or fill a GPU."""
    usual = sizes(images.device)
    return batch_pieces(images, max(usual.responses // (places * min(filters, usual.filters)), 1))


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

    def __init__(self, in_channels: int, out_features: int, settings: dict[str, Any]) -> None:
        super().__init__(False, in_channels, in_channels=in_channels, **settings)
        self.in_channels, self.out_features = in_channels, out_features
        self.register_buffer("mean", torch.zeros(out_features))
        self.register_buffer("scale", torch.ones(out_features))

    def _choose_scale(self, pooled: Tensor) -> None:
        """Standardise the sample's features (n, …). One that is rare beside others on the last axis stays small."""
        deviation = deviations(pooled)
        typical = deviation.mean(-1, keepdim=True)
        floor = 0.1 * torch.where(typical > 1e-4, typical, 1)
        self.mean, self.scale = pooled.mean(0).flatten(), 1 / torch.maximum(deviation, floor).flatten()

    def _standardised(self, pooled: Tensor) -> Tensor:
        return pooled.sub_(self.mean).mul_(self.scale)

    def _images(self, batch: Tensor, least: int) -> Tensor:
        """Return a batch as (n, in_channels, height, width), or refuse it."""
        images = batch[:, None] if batch.ndim == 3 and self.in_channels == 1 else batch
        if images.ndim != 4 or images.shape[1] != self.in_channels or min(images.shape[2:]) < least:
            is_last = batch.ndim == 4 and batch.shape[3] == self.in_channels != batch.shape[1]
            raise ValueError(
                f"{type(self).__name__} takes images (n, {self.in_channels}, height, width) of at least {least} pixels "
                f"a side, but the batch has shape {tuple(batch.shape)}"
                + "; its channels seem to come last, so move them with permute(0, 3, 1, 2)"
                * is_last
            )
        return images
