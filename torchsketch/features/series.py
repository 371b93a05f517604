"""Random dilated convolutions for time series, after ROCKET and its successors (Dempster, Schmidt and Webb)."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.backend.checks import check_int
from torchsketch.backend.linalg import eigh
from torchsketch.backend.memory import send
from torchsketch.backend.products import batch_pieces, gram, is_capturing, linear
from torchsketch.backend.random import Random, Stream
from torchsketch.features.base import Needs
from torchsketch.features.padding import filled, padded, refuse_gaps
from torchsketch.features.patches import band_units, deviations, principal_axes
from torchsketch.features.pooling import PooledMap, gaussian_windows
from torchsketch.kernels.targets import CalibrationTargets

_TAPS, _WINDOWS = 11, 3
_WEIGHTS = (1, *[0.5] * _WINDOWS, 1, 1)  # of a filter's mean, local means, maximum, and share of places where it fires
_SERIES, _PATCHES = 128, 256  # in the sample, and from it for each dilation
_FLAT = 1e-3  # a patch with this share of its channel's variance is too flat to be scaled up
_FIRING = 0.05  # a response counts as firing in full from here on. A sharp step would make rounding matter.
_TILE = {"cpu": 1 << 20}  # responses at a time
_AT_ONCE = {"cpu": 1 << 22}  # features; the system would have to map fresh memory for larger temporaries
_FLOOR = 1e-5  # under the square root, which is steep at zero
_DAMPED = 0.3  # of the mean variance: the level towards which the larger ones are brought down


def _stride(dilation: int) -> int:
    return 1 if dilation % 2 else dilation // 2


def _patches(series: Tensor, dilation: int) -> tuple[Tensor, Tensor]:
    """Return patches (n, channels, taps, places) as they are, and without their level and size.

    A dilated patch comes from the smoothed series, and is taken at fewer places.
    """
    stride, reach = _stride(dilation), _TAPS // 2 * dilation
    longer = F.pad(series, (reach + dilation // 2, reach + (dilation - 1) // 2), "replicate")
    smooth, step = F.avg_pool1d(longer, dilation, stride), dilation // stride
    places = smooth.shape[2] - (_TAPS - 1) * step
    plain = torch.stack([smooth[..., tap * step : tap * step + places] for tap in range(_TAPS)], 2)
    centred = plain - plain.mean(2, keepdim=True)
    return plain, centred * (centred.square().mean(2, keepdim=True) + _FLAT).rsqrt()


def _random_filters(patches: Tensor, count: int, level: float, random: Random) -> Tensor:
    """Return filters (count, channels·taps + 1) for a sample of patches (channels, taps, s), with the bias last.

    Each keeps the share `level` of its mean, mixes a few channels, and fires on between 1% and 50% of the patches.
    Every other one is whitened.
    """
    channels, centring = len(patches), torch.eye(_TAPS, dtype=patches.dtype) - (1 - level) / _TAPS
    axes, variances = principal_axes(patches.mT.flatten(0, 1) @ centring, 1e-3)
    filters = random.normal(count, channels, _TAPS, dtype=patches.dtype)
    filters[1::2] = filters[1::2] @ (axes * variances.rsqrt()) @ axes.T
    mixed = (min(channels, 9) + 1) ** random.uniform(count, 1) - 1  # at least one, and more often few than many
    is_used = random.uniform(count, channels).argsort(1) < mixed
    filters = F.normalize((filters @ centring * is_used[..., None]).flatten(1))
    responses = filters @ patches.flatten(0, 1)
    ranks = _PATCHES // 2 + random.integers(int(0.49 * _PATCHES), count, 1)
    thresholds = torch.from_numpy(np.sort(responses.numpy())).gather(1, ranks)
    return torch.cat([filters, -thresholds], 1) / deviations(responses.T).clamp_min(1e-4)[:, None]


def _pool(patches: Tensor, filters: Tensor, windows: Tensor) -> Tensor:
    """Return the statistics (n, 6, filters) of the rectified responses to patches (n, inputs, places).

    Every operator shares the series out among the threads alike, so a response stays in one core's cache.
    """
    responses = torch.bmm(filters.expand(patches.shape[0], -1, -1), patches).relu_()
    means = torch.bmm(windows, responses.mT)
    if responses.requires_grad or is_capturing() or not responses.is_cpu or responses.dtype != torch.float32:
        largest, firing = responses.amax(2), responses.clamp_max(_FIRING)
    else:  # floats that are not negative are ordered as their bits are, which a CPU compares faster
        largest, firing = responses.view(torch.int32).amax(2).view(torch.float32), responses.clamp_max_(_FIRING)
    return torch.cat([means, largest[:, None], firing.sum(2)[:, None] * (windows[:, :1, :1] / _FIRING)], 1)


class TimeSeriesFeatures(PooledMap):
    """Maps series (n, in_channels, length) to 6·filters standardised features of random dilated convolutions.

    A filter gives its mean, three local means, its maximum, and the share of places where it fires. Each channel is
    centred and scaled, so channels may have any units. The dilations suit the lengths in the calibration's sample.

    Series may have any length. One that is shorter than its batch ends in NaN, and gets the features that it would get
    alone. A head also takes a list of series, and pads it. NaN anywhere else is an error.

    Args:
        in_channels: With one, a batch may also be (n, length).
        filters: Over all dilations.
        seed: Of the filters.
    """

    unit: Tensor
    dilations: Tensor
    filters: Tensor
    damping: Tensor
    _shaped_by_data = ("dilations", "damping")

    def __init__(self, in_channels: int = 1, filters: int = 1600, *, seed: int = 0) -> None:
        channels, filters = check_int("in_channels", in_channels), check_int("filters", filters, 2)
        super().__init__(channels, len(_WEIGHTS) * filters, {"filters": filters, "seed": check_int("seed", seed, 0)})
        self.register_buffer("unit", torch.ones(channels))
        self.register_buffer("dilations", torch.ones(1, dtype=torch.long))
        self.register_buffer("filters", torch.zeros(filters, channels * _TAPS + 1))
        self.register_buffer("damping", torch.zeros(1, self.out_features))
        self._dilations = [1]

    def _read_buffers(self) -> None:
        super()._read_buffers()
        self._dilations = self._dilations if self.dilations.is_meta else self.dilations.tolist()

    @property
    def needs(self) -> Needs:
        return Needs(rows=_SERIES, padding=True, outliers=True)

    def cost(self, shape: Sequence[int]) -> float:
        places = sum(shape[-1] / _stride(dilation) for dilation in self._dilations) / len(self._dilations)
        convolving = places * len(self.filters) * (self.filters.shape[1] + 30)  # pooling costs as much as 30 taps
        return convolving + 2 * self.damping.numel()

    def l2_factor(self, saturates: bool) -> float:
        """Damping takes most of the variance that the default l2 goes by. Only a softmax is better off for that."""
        return 0.3 if saturates else 5

    def as_batch(self, data: Any) -> Any:
        return padded(data, self.in_channels)

    def _series(self, batch: Tensor) -> Tensor:
        series = batch[:, None] if batch.ndim == 2 and self.in_channels == 1 else batch
        if series.ndim != 3 or series.shape[1] != self.in_channels or not series.shape[2]:
            is_last = batch.ndim == 3 and batch.shape[2] == self.in_channels
            raise ValueError(
                f"TimeSeriesFeatures takes series (n, {self.in_channels}, length), but the batch has shape "
                f"{tuple(batch.shape)}" + "; its channels seem to come last, so swap its last two axes" * is_last
            )
        return series

    def check(self, inputs: Tensor, locate: Callable[[int], str]) -> None:
        refuse_gaps(self._series(inputs), locate)

    def _scaled(self, series: Tensor) -> tuple[Tensor, Tensor]:
        return filled(((series - self.centre[:, None]) / self.unit[:, None]).to(self.centre.dtype))

    def _banks(self) -> Iterator[tuple[int, slice, slice]]:
        """Yield each dilation, with its filters for plain patches and those for their shapes."""
        count, total = len(self._dilations), len(self.filters)
        for place, dilation in enumerate(self._dilations):
            first, middle, last = (total * (2 * place + half) // (2 * count) for half in range(3))
            yield dilation, slice(first, middle), slice(middle, last)

    def _pool_dilation(self, series: Tensor, lengths: Tensor, dilation: int, banks: Sequence[slice]) -> list[Tensor]:
        """Return the statistics for chunks of the series. One length stands for all, if none is padded."""
        stride, length = _stride(dilation), series.shape[2]
        counts = ((lengths - 1) // stride + 1).to(series.dtype)[:, None, None]
        places = torch.arange((length - 1) // stride + 1, device=series.device, dtype=series.dtype)
        inside = (places < counts).to(series.dtype)
        windows = torch.cat([inside / counts, gaussian_windows(places, counts, _WINDOWS)], 1)
        inside, windows = (part.expand(series.shape[0], -1, -1) for part in (inside, windows))
        entries = _TILE.get(series.device.type, 1 << 27) * stride // length  # of one place, in all series of a tile
        threads, inputs = torch.get_num_threads() if series.is_cpu and not is_capturing() else 1, self.filters.shape[1]
        tile = max(entries // (max(banks[1].stop - banks[1].start, inputs) * threads), 1) * threads
        step, parts = max(entries // (inputs * tile), 1) * tile, []
        for chunk, weights, ones in zip(*(batch_pieces(part, step) for part in (series, windows, inside)), strict=True):
            statistics = []
            for patches, bank in zip(_patches(chunk, dilation), banks, strict=True):
                # Beyond its end a series has zero patches and no bias, and so no response.
                patches = torch.cat(
                    [patches.flatten(1, 2) * ones if inside.stride(0) else patches.flatten(1, 2), ones], 1
                )
                tiles = zip(batch_pieces(patches, tile), batch_pieces(weights, tile), strict=True)
                statistics.append(torch.cat([_pool(some, self.filters[bank], theirs) for some, theirs in tiles]))
            parts.append(torch.cat(statistics, 2))
        return parts

    def _pooled(self, series: Tensor) -> Tensor:
        series, lengths = self._scaled(series)
        if series.is_cpu and not is_capturing() and (lengths == series.shape[2]).all():
            lengths = lengths[:1]
        parts = [torch.cat(self._pool_dilation(series, lengths, dilation, banks)) for dilation, *banks in self._banks()]
        return torch.cat(parts, 2).add_(_FLOOR).sqrt_()

    def _choose_damping(self, features: Tensor) -> None:
        """Find the directions in which the sample's features (n, d) vary most, and how much to take off each.

        Those few directions hold most of the variance. Left as they are, they would make the default l2 too strong for
        the others, and leave a softmax with only a few rows near its margin to learn from.
        """
        variances, vectors = eigh(gram(features).cpu().double())
        variances, level = variances.clamp_min(0), _DAMPED * variances.mean().clamp_min(1e-6)
        shares = 1 - (level / (variances + level)).sqrt()
        factors = vectors * (shares / (variances + 1e-9 * level)).sqrt()
        self.damping = send(factors.T.to(features.dtype), features.device) @ features

    def _calibrate(self, sample: Tensor, sample_targets: CalibrationTargets | None) -> None:
        series, device = self._series(sample[:: -(-len(sample) // _SERIES)]), self.unit.device
        self.centre, self.unit = (send(part.to(self.unit.dtype), device) for part in band_units(series))
        scaled, lengths = (part.cpu() for part in self._scaled(series))
        octaves = math.log2(max((int(lengths.median()) - 1) / (_TAPS - 1), 1))
        spans = 2 ** np.linspace(0, octaves, min(int(2 * octaves) + 1, len(self.filters) // 2))
        self._dilations = sorted({round(span) if span < 3.5 else 2 * round(span / 2) for span in spans})
        random, banks = Random(self.settings["seed"], Stream.SERIES), []
        rows = random.integers(len(scaled), _PATCHES)
        for dilation, *slices in self._banks():
            places = ((1 - random.uniform(_PATCHES)) * lengths[rows]).long() // _stride(dilation)
            for patches, bank, level in zip(_patches(scaled, dilation), slices, (0.3, 0), strict=True):
                banks.append(
                    _random_filters(patches[rows, :, :, places].permute(1, 2, 0), bank.stop - bank.start, level, random)
                )
        self.dilations, self.filters = send(torch.tensor(self._dilations), device), send(torch.cat(banks), device)
        self._choose_scale(pooled := self._pooled(series))
        self.scale = (self.scale.view(len(_WEIGHTS), -1) * self.scale.new_tensor(_WEIGHTS)[:, None]).flatten()
        self._choose_damping(self._standardised(pooled.flatten(1)))

    def _features(self, series: Tensor) -> Tensor:
        features = self._standardised(self._pooled(series).flatten(1))
        return linear(linear(features, self.damping).neg_(), self.damping.T).add_(features)

    def forward(self, series: Tensor) -> Tensor:
        self._require_calibration()
        if series.is_cpu and not is_capturing():  # elsewhere that would wait for the device, and a gap gives NaN
            self.check(series, "row {}".format)
        step = _AT_ONCE.get(series.device.type, 1 << 28) // self.out_features + 1
        return torch.cat([self._features(chunk) for chunk in batch_pieces(self._series(series), step)])
