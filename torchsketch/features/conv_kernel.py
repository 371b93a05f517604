"""A convolutional kernel network of two layers (Mairal; Bietti), made cheap by patches of low rank."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchsketch.backend.checks import check_int
from torchsketch.backend.memory import send
from torchsketch.backend.products import batch_pieces, linear, pieces
from torchsketch.backend.random import Random, Stream
from torchsketch.features.base import Needs
from torchsketch.features.patches import band_units, principal_axes, random_patches, spherical_k_means
from torchsketch.features.pooling import ROOT_FLOOR, PooledMap, gaussian_windows
from torchsketch.kernels.targets import CalibrationTargets

_IMAGES, _PATCHES = 512, 40_000  # that a layer is fitted on
_PATCH_ENTRIES = 1 << 25  # held at most, which images of many bands would exceed
_RIDGE = 0.01  # of the whitening
_FAINT = 0.01  # a patch with this share of the mean energy is too faint to be scaled up
_TILE_FILTERS = 256  # on a CPU, whose cache then holds a tile of responses between the operators that use it
_TILE = {"cpu": 1 << 20}  # responses at a time


class _Layer(nn.Module):
    """Whitens each patch down to `rank` numbers z, and responds to it with relu(filter·z)² / ‖z‖."""

    whitening: Tensor
    offset: Tensor
    bank: Tensor

    def __init__(self, channels: int, patch_size: int, rank: int, filters: int, stride: int = 1) -> None:
        super().__init__()
        self.stride = stride
        self.register_buffer("whitening", torch.zeros(rank, channels, patch_size, patch_size))
        self.register_buffer("offset", torch.zeros(rank))
        self.register_buffer("bank", torch.zeros(filters, rank))

    def fit(self, maps: Tensor, power: float, random: Random) -> None:
        """Choose the whitening and the filters, on the host, so that every device gets the same ones.

        Each axis is divided by this `power` of its variance: ½ whitens it fully.
        """
        (rank, channels, size, _), like = self.whitening.shape, self.bank
        count = max(_PATCHES, 8 * len(like))
        patches = random_patches(maps, size, min(count, _PATCH_ENTRIES // (channels * size**2)), random).cpu()
        mean = patches.mean(0)
        axes, variances = principal_axes(patches.sub_(mean), _RIDGE)
        whitening = (axes * variances**-power)[:, -rank:]
        z = patches @ whitening
        energies = z.square().sum(1)
        norm = energies.mean().sqrt() if energies.mean() > 1e-6 else torch.ones(())
        whitening, z, energies = whitening / norm, z / norm, energies / norm**2
        # Half of the patches are drawn in proportion to their energy, so that blank ones are rare. Each has its own
        # key, so that rounding in one does not change the others' luck, and another machine draws the same ones.
        drawn = (energies / (1e-9 - random.uniform(len(z)).log())).topk(len(z) // 2).indices
        z = z[drawn] * (energies[drawn, None] + _FAINT).rsqrt()
        bank = spherical_k_means(z, len(like), random)
        bank /= (bank @ (z.T @ z / len(z)) * bank).sum(1, keepdim=True).clamp_min(1e-3 / rank).sqrt()
        self.whitening = send(whitening.T.reshape(self.whitening.shape).contiguous(), like.device)
        self.offset, self.bank = send(-mean @ whitening, like.device), send(bank, like.device)

    def whitened(self, maps: Tensor) -> Tensor:
        """Return z / √‖z‖ for each patch of (n, channels, height, width), as (n, height, width, rank)."""
        # The result takes the weight's layout. That of images with one band is ambiguous.
        whitening = self.whitening.to(memory_format=torch.channels_last)
        z = F.conv2d(maps, whitening, self.offset, self.stride).permute(0, 2, 3, 1)
        return z * (torch.linalg.vector_norm(z, dim=3, keepdim=True).square() + _FAINT).rsqrt().sqrt()

    def cost(self) -> int:
        """Return the multiplications at one place."""
        return self.whitening.numel() + self.bank.numel()


def _responses(whitened: Tensor, bank: Tensor) -> Tensor:
    rectified = linear(whitened, bank, relu=True)
    return rectified.square() if rectified.requires_grad else rectified.square_()


def _windows(maps: Tensor, count: int) -> Tensor:
    """Return the weights (n, count², places) of a grid of windows on maps (n, height, width, channels)."""
    places = torch.arange(max(maps.shape[1:3]), device=maps.device, dtype=maps.dtype)
    down, across = (gaussian_windows(places[:side], side, count) for side in maps.shape[1:3])
    return (down[:, None, :, None] * across[None, :, None, :]).flatten(2).flatten(0, 1).expand(maps.shape[0], -1, -1)


class ConvKernelFeatures(PooledMap):
    """Maps images (n, in_channels, height, width) to the standardised features of two convolutional layers.

    Neither labels nor gradients choose the filters: they are the commonest directions of whitened patches. Each band
    is centred and scaled, so bands may have any units, and uint8 is taken as it is. Images may have any size from 8
    pixels a side, or from five times `stride`.

    There are filters·pool_size² features from the second layer, and a few from the first: see `out_features`.

    Args:
        in_channels: The bands of an image. With one, a batch may also be (n, height, width).
        filters: Of the second layer.
        pool_size: The windows a side in which responses are averaged. With 1, it does not matter where things are.
        stride: Of the first layer. It divides the work by its square, and suits images of over 64 pixels a side.
        mirror: Average the features of an image and of its mirror image, at twice the cost.
        seed: Of the patches that are drawn.
    """

    unit: Tensor

    def __init__(
        self,
        in_channels: int,
        filters: int = 1024,
        *,
        pool_size: int = 3,
        stride: int = 1,
        mirror: bool = False,
        seed: int = 0,
    ) -> None:
        bands, filters = check_int("in_channels", in_channels), check_int("filters", filters)
        pool_size, stride = check_int("pool_size", pool_size), check_int("stride", stride)
        patch_size = max(4, 2 * stride)
        # A grey patch varies in fewer ways. With many bands, the brightness of each still has room.
        rank, first_filters, second_rank = (12, 32, 48) if bands == 1 else (max(24, 2 * bands), 128, 64)
        self._grids = 2 * pool_size - 1, pool_size
        settings = {"filters": filters, "pool_size": pool_size, "stride": stride, "mirror": bool(mirror)}
        out_features = first_filters * self._grids[0] ** 2 + filters * pool_size**2
        super().__init__(bands, out_features, settings | {"seed": check_int("seed", seed, 0)})
        self.register_buffer("unit", torch.ones(bands))
        self.first = _Layer(bands, patch_size, rank, first_filters, stride)
        self.second = _Layer(first_filters, 2, second_rank, filters)

    @property
    def needs(self) -> Needs:
        return Needs(rows=_IMAGES)

    def l2_factor(self, saturates: bool) -> float:
        """A softmax that fits its rows hardly curves, and the usual l2 would swamp the many narrow directions."""
        return 0.1 if saturates else 1

    def _places(self, shape: Sequence[int]) -> int:
        """Return about how many places the second layer has, on an image of this shape and its mirror image."""
        return math.prod(shape[-2:]) * (1 + self.settings["mirror"]) // (3 * self.first.stride) ** 2 + 1

    def cost(self, shape: Sequence[int]) -> float:
        return self._places(shape) * (9 * self.first.cost() + self.second.cost())

    def _chunks(self, batch: Tensor) -> list[Tensor]:
        images = self._images(batch, max(8, 5 * self.first.stride))
        filters = _TILE_FILTERS if images.is_cpu else max(len(self.second.bank), 9 * len(self.first.bank))
        responses = _TILE.get(images.device.type, 1 << 27)
        return batch_pieces(images, max(responses // (self._places(images.shape) * filters), 1))

    def _scaled(self, images: Tensor) -> Tensor:
        """Return the images in the bands' units, with a margin of one pixel. Precise ones are centred first."""
        scaled = ((images - self.centre[:, None, None]) / self.unit[:, None, None]).to(self.centre.dtype)
        return F.pad(scaled, (1, 1, 1, 1), "replicate")

    def _first_maps(self, scaled: Tensor) -> Tensor:
        """Return the first layer's responses (n, filters, height, width), blurred to a third of the resolution."""
        responses = _responses(self.first.whitened(scaled), self.first.bank).permute(0, 3, 1, 2)
        taps = (3 - torch.arange(-2, 3, device=scaled.device, dtype=scaled.dtype).abs()) / 9
        blur = (taps[:, None] * taps).expand(len(self.first.bank), 1, 5, 5)
        return F.conv2d(responses, blur, None, 3, 2, groups=len(self.first.bank)).add_(ROOT_FLOOR).sqrt_()

    def _pooled(self, images: Tensor) -> Tensor:
        scaled, mirror = self._scaled(images), self.settings["mirror"]
        maps = self._first_maps(torch.cat([scaled, scaled.flip(3)]) if mirror else scaled)
        whitened, maps = self.second.whitened(maps), maps.permute(0, 2, 3, 1)
        first = torch.bmm(_windows(maps, self._grids[0]), maps.flatten(1, 2))
        windows, whitened = _windows(whitened, self._grids[1]), whitened.flatten(1, 2)
        banks = pieces(self.second.bank, _TILE_FILTERS) if images.is_cpu else [self.second.bank]
        second = (torch.bmm(windows, _responses(whitened, bank)).add_(ROOT_FLOOR).sqrt_() for bank in banks)
        pooled = torch.cat([part.flatten(1) for part in (first, *second)], 1)
        return pooled.unflatten(0, (2, -1)).mean(0) if mirror else pooled

    def _calibrate(self, sample: Tensor, sample_targets: CalibrationTargets | None) -> None:
        chunks = self._chunks(sample[:: max(len(sample) // _IMAGES, 1)])
        images, random = torch.cat(chunks), Random(self.settings["seed"], Stream.CONV_KERNEL)
        self.centre, self.unit = (send(part.to(self.unit.dtype), self.unit.device) for part in band_units(images))
        self.first.fit(self._scaled(images), 0.5, random)
        enough = 4 * _PATCHES // self._places(images.shape) + 64  # images, whose first maps are all held at once
        some = self._chunks(images[:: max(len(images) // enough, 1)])
        self.second.fit(torch.cat([self._first_maps(self._scaled(chunk)) for chunk in some]), 0.3, random)
        self._choose_scale(torch.cat([self._pooled(chunk) for chunk in chunks]))

    def forward(self, images: Tensor) -> Tensor:
        self._require_calibration()
        return self._standardised(torch.cat([self._pooled(chunk) for chunk in self._chunks(images)]))

    def write(self, inputs: Tensor, out: Tensor) -> Tensor:
        chunks = self._chunks(inputs)
        for chunk, part in zip(chunks, pieces(out, max(len(chunks[0]), 1)), strict=True):
            part.copy_(self._standardised(self._pooled(chunk)))
        return out
