"""A convolutional kernel network of two layers (Mairal; Bietti), made cheap by patches of low rank."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchsketch.features.base import Needs
from torchsketch.features.kernel_learning import CalibrationTargets
from torchsketch.features.pooling import (
    ROOT_FLOOR,
    PooledMap,
    gaussian_windows,
    principal_axes,
    random_patches,
    spherical_k_means,
)
from torchsketch.ops.checks import check_int
from torchsketch.ops.devices import HOST, sizes
from torchsketch.ops.products import is_capturing, joined, linear, pieces
from torchsketch.ops.random import Random, Stream
from torchsketch.ops.transfers import send

_IMAGES, _PATCHES = 512, 30_000  # that a layer is fitted on
_PATCH_ENTRIES = 1 << 25  # held at most, which images of many bands would exceed
_RIDGE = 0.003  # of the whitening
_FAINT = 0.01  # a patch with this share of the mean energy is too faint to be scaled up


def _squared(values: Tensor) -> Tensor:
    return values.square() if values.requires_grad else values.square_()


def _windows(sides: Sequence[int], count: int, like: Tensor) -> Tensor:
    """Return the weights (count², places) of a grid of windows on a map with these `sides`."""
    places = torch.arange(max(sides), device=like.device if is_capturing() else HOST, dtype=like.dtype)
    down = gaussian_windows(places[: sides[0]], sides[0], count)
    across = down if sides[1] == sides[0] else gaussian_windows(places[: sides[1]], sides[1], count)
    return send((down[:, None, :, None] * across[None, :, None, :]).flatten(2).flatten(0, 1), like.device)


class _Layer(nn.Module):
    """Whitens each patch down to `rank` numbers z, to which a filter responds with relu(filter·z)² / ‖z‖."""

    whitening: Tensor
    offset: Tensor
    bank: Tensor

    def __init__(self, channels: int, patch_size: int, rank: int, filters: int, stride: int = 1) -> None:
        super().__init__()
        self.stride = stride
        self.register_buffer("whitening", torch.zeros(rank, channels, patch_size, patch_size))
        self.register_buffer("offset", torch.zeros(rank))
        self.register_buffer("bank", torch.zeros(filters, rank))

    def fit(self, maps: Tensor, random: Random, entries: int, is_first: bool) -> None:
        """Choose the whitening and the filters. The random numbers are the host's, and so the same on every device.

        The few filters of a first layer are the commonest directions of fully whitened patches. The many of a second
        are Gaussian, and its patches are whitened in part. The patches have about so many `entries` at most.
        """
        (rank, channels, size, _), device = self.whitening.shape, self.bank.device
        patches = random_patches(maps, size, min(_PATCHES, max(entries // (channels * size**2), 4 * rank)), random)
        mean = patches.mean(0)
        axes, variances, spreads = principal_axes(patches.sub_(mean), _RIDGE)
        scales = variances[-rank:] ** (-0.5 if is_first else -0.3)
        energy = float(spreads[-rank:] @ scales.square())  # the mean of ‖z‖²
        whitening = send(axes[:, -rank:] * scales / (energy**0.5 if energy > 1e-6 else 1), device)
        z = patches @ whitening
        energies = z.square().sum(1)
        # Half of the patches are drawn in proportion to their energy, so that blank ones are rare. Each has its own
        # key, so that rounding in one does not change the others' luck, and another machine draws the same ones.
        drawn = (energies / send(1e-9 - random.uniform(len(z)).log(), device)).topk(len(z) // 2).indices
        z = z[drawn] * (energies[drawn, None] + _FAINT).rsqrt_()
        if is_first:
            bank = spherical_k_means(z, len(self.bank), random)
        else:  # drawn among the patches' own entries, so the signs that LAPACK gave the axes do not matter
            gaussian = random.normal(len(self.bank), len(axes), dtype=z.dtype) @ axes[:, -rank:]
            bank = F.normalize(send(gaussian, device) * z.square().mean(0).sqrt())
        self.bank = bank / (bank @ (z.T @ z / len(z)) * bank).sum(1, keepdim=True).clamp_min(1e-3 / rank).sqrt()
        self.whitening, self.offset = whitening.T.reshape(self.whitening.shape).contiguous(), -mean @ whitening

    def whitened(self, maps: Tensor) -> Tensor:
        """Return z / √‖z‖ for each patch of (n, channels, height, width), as (n, height, width, rank)."""
        # The result takes the weight's layout. That of images with one band is ambiguous.
        whitening = self.whitening.to(memory_format=torch.channels_last)
        z = F.conv2d(maps, whitening, self.offset, self.stride).permute(0, 2, 3, 1)
        return z * (torch.linalg.vector_norm(z, dim=3, keepdim=True).square() + _FAINT) ** -0.25

    def cost(self) -> int:
        """Return the multiplications at one place."""
        return self.whitening.numel() + self.bank.numel()


class _Branch(nn.Module):
    """Two layers on all bands of the images, or on their mean. The second holds one of each two opposite filters."""

    blur: Tensor

    def __init__(self, first: _Layer, patch_size: int, filters: int) -> None:
        super().__init__()
        self.filters, self.first = filters, first
        rank = 48 if filters < 4096 else 96  # more directions need more filters to cover them
        self.second = _Layer(len(first.bank), patch_size, rank, -(-filters // 2))
        taps = (4 - torch.arange(-3, 4).abs()) / 16
        self.register_buffer("blur", torch.outer(taps, taps).repeat(len(first.bank), 1, 1, 1))

    def seen(self, images: Tensor) -> Tensor:
        return images.mean(1, keepdim=True) if self.first.whitening.shape[1] < images.shape[1] else images

    def maps(self, images: Tensor) -> Tensor:
        """Return the roots (n, filters, height, width) of the first responses, blurred to a third of the resolution."""
        responses = _squared(linear(self.first.whitened(self.seen(images)), self.first.bank, relu=True))
        blurred = F.conv2d(responses.permute(0, 3, 1, 2), self.blur, None, 3, 3, groups=len(self.blur))
        return blurred.add_(ROOT_FLOOR).sqrt_()

    def forward(self, maps: Tensor, windows: Tensor) -> Tensor:
        """Return the roots (n, windows, filters) of the second responses' means in the `windows`."""
        whitened, windows, means = self.second.whitened(maps).flatten(1, 2), windows.expand(maps.shape[0], -1, -1), []
        for bank in pieces(self.second.bank, sizes(maps.device).filters):
            products = linear(whitened, bank)
            positive = windows.bmm(_squared(products.relu()))
            means += [positive, positive.baddbmm(windows, _squared(products), beta=-1)]
        return torch.cat(means[::2] + means[1::2], 2)[..., : self.filters].clamp_min(ROOT_FLOOR).sqrt_()


class ConvKernelFeatures(PooledMap):
    """Maps images (n, in_channels, height, width) to the standardised features of two convolutional layers.

    Neither labels nor gradients choose the filters: they come from whitened patches of a sample of images. Each band
    is centred and scaled, so bands may have any units, and uint8 is taken as it is. Images may have any size from
    8·stride pixels a side.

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
    branches: Sequence[_Branch]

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
        size, grey = max(4, 2 * stride), filters // 2 if bands == 3 else 0
        if bands == 1:  # a grey patch varies in fewer ways, which leaves room for a wider view
            branches = [_Branch(_Layer(1, size, 12, 32, stride), 3, filters)]
        else:  # with many bands, the brightness of each still has room in the rank
            branches = [_Branch(_Layer(bands, size, max(24, 2 * bands), 128, stride), 2, filters - grey)]
        if grey:  # whitening gives colour most of the filters, so shape gets a branch of its own
            branches.append(_Branch(_Layer(1, size, 14, 64, stride), 2, grey))
        settings = {"filters": filters, "pool_size": pool_size, "stride": stride, "mirror": bool(mirror)}
        from_first = sum(len(branch.first.bank) for branch in branches) * (2 * pool_size - 1) ** 2
        super().__init__(bands, from_first + filters * pool_size**2, settings | {"seed": check_int("seed", seed, 0)})
        self.register_buffer("unit", torch.ones(bands))
        self.add_module("branches", nn.ModuleList(branches))

    @property
    def needs(self) -> Needs:
        return Needs(rows=_IMAGES)

    def l2_factor(self, saturates: bool) -> float:
        """A softmax that fits its rows hardly curves, and the usual l2 would swamp the many narrow directions."""
        return 0.1 if saturates else 1

    def _places(self, shape: Sequence[int]) -> int:
        """Return about how many places the second layer has, on an image of this shape and its mirror image."""
        return math.prod(shape[-2:]) * (1 + self.settings["mirror"]) // (3 * self.settings["stride"]) ** 2 + 1

    def cost(self, shape: Sequence[int]) -> float:
        return self._places(shape) * sum(9 * branch.first.cost() + branch.second.cost() for branch in self.branches)

    def _bands(self, batch: Tensor) -> Tensor:
        return self._images(batch, 8 * self.settings["stride"])

    def _chunks(self, batch: Tensor) -> list[Tensor]:
        images = self._bands(batch)
        widest = max(self.settings["filters"], 9 * len(self.branches[0].first.bank))
        return self._tiles(images, self._places(images.shape), widest)

    def _scaled(self, images: Tensor) -> Tensor:
        """Return the images in the bands' units, with a margin of one pixel."""
        scaled = (self._centred(images) / self.unit[:, None, None]).to(self.centre.dtype)
        return F.pad(scaled, (1, 1, 1, 1), "replicate")

    def _pooled(self, images: Tensor) -> Tensor:
        scaled, mirror = self._scaled(images), self.settings["mirror"]
        scaled = torch.cat([scaled, scaled.flip(3)]) if mirror else scaled
        maps, grid = [branch.maps(scaled) for branch in self.branches], self.settings["pool_size"]
        sides, margin = maps[0].shape[2:], self.branches[0].second.whitening.shape[2] - 1
        fine, coarse = _windows(sides, 2 * grid - 1, scaled), _windows([side - margin for side in sides], grid, scaled)
        parts = [fine.expand(own.shape[0], -1, -1).bmm(own.flatten(2).mT) for own in maps]
        parts += [branch(own, coarse) for branch, own in zip(self.branches, maps, strict=True)]
        pooled = torch.cat([part.flatten(1) for part in parts], 1)
        return pooled.unflatten(0, (2, -1)).mean(0) if mirror else pooled

    def _calibrate(self, sample: Tensor, sample_targets: CalibrationTargets | None) -> None:
        images = self._bands(sample[:: max(len(sample) // _IMAGES, 1)])
        chunks, random = self._chunks(images), Random(self.settings["seed"], Stream.CONV_KERNEL)
        self.unit, entries = self._choose_centre(images), 2 * self._within_room(_PATCH_ENTRIES // 2)
        enough = 4 * _PATCHES // self._places(images.shape) + 64  # images, whose first maps are all held at once
        each = self._places(images.shape) * len(self.branches[0].first.bank)
        fitting = -(-len(images) * each // self._within_room(len(images) * each))
        some = self._chunks(images[:: max(len(images) // enough, fitting // 2, 1)])
        for branch in self.branches:
            branch.first.fit(branch.seen(self._scaled(images)), random, entries, is_first=True)
            branch.second.fit(
                joined([branch.maps(self._scaled(chunk)) for chunk in some]), random, entries, is_first=False
            )
        self._choose_scale(joined([self._pooled(chunk) for chunk in chunks]))

    def forward(self, images: Tensor) -> Tensor:
        self._require_calibration()
        return self._standardised(joined([self._pooled(chunk) for chunk in self._chunks(images)]))

    def write(self, inputs: Tensor, out: Tensor) -> Tensor:
        chunks = self._chunks(inputs)
        for chunk, part in zip(chunks, pieces(out, max(len(chunks[0]), 1)), strict=True):
            torch.mul(self._pooled(chunk).sub_(self.mean), self.scale, out=part)
        return out
