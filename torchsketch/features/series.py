"""Random dilated convolutions for time series, after ROCKET and its successors (Dempster, Schmidt and Webb)."""

import math
import warnings
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.features.base import Needs
from torchsketch.features.kernel_learning import CalibrationTargets
from torchsketch.features.padding import filled, group_by_group, groups_by_length, refuse_gaps
from torchsketch.features.pooling import PooledMap, deviations, gaussian_windows
from torchsketch.ops.checks import check_int
from torchsketch.ops.devices import sizes
from torchsketch.ops.linalg import eigh
from torchsketch.ops.products import batch_pieces, gram, is_capturing, is_free_to_read, largest_or_zero, linear, pieces
from torchsketch.ops.random import Random, Stream
from torchsketch.ops.transfers import fetch, send

_TAPS, _WINDOWS = 9, 2
_WEIGHTS = 1, 0.65, 0.65, 0.7  # of the share of places where a filter fires, its share in each window, its maximum
_SERIES, _PATCHES = 64, 256  # in the sample, and from it for each dilation
_PATCH_STEPS = 1 << 15  # of the sample's series, at most, that those patches come from
_FLAT = 1e-3  # a patch with this share of its channel's variance is too flat to be scaled up
_FIRING = 0.15  # a response counts as firing in full from here on. A sharp step would make rounding matter.
_KINDS = (0.4, 0.6)  # the shares of the filters that see a patch as it is, and without its level and size
_KEPT_MEAN = 0.3  # the share of its own mean that a filter keeps, so that a patch's level does not drown its shape
# A dilation's filters go as its stride to the first power, since they are cheaper, and its weight falls as the dilation
# to the second, since neighbouring dilations see much the same of a smooth series.
_MORE_FILTERS, _LESS_WEIGHT = 0.4, 0.45
_VECTOR = 16  # filters, in multiples of which a CPU is a third faster
_FLOOR = 1e-5  # under the square root, which is steep at zero
_DAMPED, _LEVEL = 32, 0.3  # directions, and the share of the mean variance towards which they are brought down


def _stride(dilation: int) -> int:
    return max(dilation // 2, 1)


def _smoothed(series: Tensor, dilation: int) -> Tensor:
    """Return the means of `dilation` steps, at every stride, with margins for the patches at both ends."""
    reach = _TAPS // 2 * dilation
    longer = F.pad(series, (reach + dilation // 2, reach + (dilation - 1) // 2), "replicate")
    return F.avg_pool1d(longer, dilation, _stride(dilation)) if dilation > 1 else longer


def _patches(smooth: Tensor, dilation: int, *chosen: Tensor) -> tuple[Tensor, Tensor]:
    """Return the patches (taps, channels, n, places) of smoothed series: as they are, and without level and size.

    If rows and places are `chosen`, one axis of those stands for the last two.
    """
    step, smooth = dilation // _stride(dilation), smooth.transpose(0, 1)
    places = smooth.shape[2] - (_TAPS - 1) * step
    if chosen:
        plain = smooth[:, chosen[0], chosen[1] + step * torch.arange(_TAPS, device="cpu")[:, None]].transpose(0, 1)
    else:
        plain = torch.stack([smooth[..., tap * step : tap * step + places] for tap in range(_TAPS)])
    centred = torch.sub(plain, plain.sum(0), alpha=1 / _TAPS)
    return plain, centred * (centred.square().sum(0) / _TAPS + _FLAT).rsqrt()


def _random_filters(count: int, channels: int, random: Random) -> Tensor:
    """Return Gaussian filters (count, channels, taps), each of which mixes a few channels.

    Every third one is differenced twice, which brings out the quick changes that a smooth series has little of.
    """
    filters = random.normal(count, channels, _TAPS)
    filters[1::3] = F.pad(filters[1::3, :, 2:], (2, 2)).diff(2)
    mixed = (min(channels, 9) + 1) ** random.uniform(count, 1) - 1  # at least one, and more often few than many
    return filters * (random.uniform(count, channels).argsort(1) < mixed)[..., None]


def _with_thresholds(filters: Tensor, responses: Tensor, random: Random) -> Tensor:
    """Scale each filter by its `responses` to a sample, and append a bias with which it fires on 1% to 50% of them."""
    ranks = _PATCHES // 2 + random.integers(int(0.49 * _PATCHES), len(filters), 1)
    thresholds = torch.from_numpy(np.sort(responses.numpy())).gather(1, ranks)
    return torch.cat([filters, -thresholds], 1) / deviations(responses.T).clamp_min(1e-4)[:, None]


def _pool(patches: Tensor, filters: Tensor, windows: Tensor) -> Tensor:
    """Return the statistics (n, 4, f) of the responses of `filters` (inputs, f) to patches (inputs, n, places)."""
    responses = (patches.flatten(1).T @ filters).unflatten(0, patches.shape[1:])
    largest = largest_or_zero(responses, 1)
    firing = responses.clamp(0.0, _FIRING) if responses.requires_grad else responses.clamp_(0.0, _FIRING)
    return torch.cat([torch.bmm(windows, firing), largest[:, None]], 1)


class TimeSeriesFeatures(PooledMap):
    """Maps series (n, in_channels, length) to 4·filters standardised features of random dilated convolutions.

    A filter gives its maximum, and the share of places where it fires: in the whole series, and in each half. Each
    channel is centred and scaled, so channels may have any units. The dilations suit the lengths in the sample.

    Series may have any length. One that is shorter than its batch ends in NaN, and gets the features that it would get
    alone. A head also takes a list of series, and pads it. NaN anywhere else is an error.

    Args:
        in_channels: With one, a batch may also be (n, length).
        filters: Over all dilations.
        seed: Of the filters.
    """

    unit: Tensor
    banks: Tensor  # for each dilation: itself, and where its filters begin, change their kind, and end
    filters: Tensor
    damping: Tensor
    _shaped_by_data = ("banks", "damping")

    def __init__(self, in_channels: int = 1, filters: int = 1600, *, seed: int = 0) -> None:
        channels, filters = check_int("in_channels", in_channels), check_int("filters", filters, 2)
        super().__init__(channels, len(_WEIGHTS) * filters, {"filters": filters, "seed": check_int("seed", seed, 0)})
        self.register_buffer("unit", torch.ones(channels))
        self.register_buffer("banks", torch.tensor([[1, 0, 1, filters]]))
        self.register_buffer("filters", torch.zeros(filters, channels * _TAPS + 1))
        self.register_buffer("damping", torch.zeros(1, self.out_features))
        self._banks = [[1, 0, 1, filters]]

    def _read_buffers(self) -> None:
        super()._read_buffers()
        self._banks = self.banks.tolist() if self._calibrated else self._banks

    @property
    def needs(self) -> Needs:
        return Needs(rows=_SERIES, padding=True, outliers=True)

    def cost(self, shape: Sequence[int]) -> float:
        responses = sum(shape[-1] / _stride(dilation) * (last - first) for dilation, first, _, last in self._banks)
        return responses * (self.filters.shape[1] + 12) + 2 * self.damping.numel()  # pooling costs as much as 12 taps

    def l2_factor(self, saturates: bool) -> float:
        """Damping takes most of the variance that the default l2 goes by. Only a softmax is better off for that."""
        return 0.02 if saturates else 3

    @property
    def series_channels(self) -> int:  # type: ignore[override]
        return self.in_channels

    @property
    def longest_span(self) -> int:
        """The steps that the widest filter covers."""
        return (_TAPS - 1) * self._banks[-1][0] + 1

    def _bands(self, batch: Tensor) -> Tensor:
        series = batch[:, None] if batch.ndim == 2 and self.in_channels == 1 else batch
        if series.ndim != 3 or series.shape[1] != self.in_channels or not series.shape[2]:
            is_last = batch.ndim == 3 and (batch.shape[2] == self.in_channels or batch.shape[2] < batch.shape[1])
            raise ValueError(
                f"TimeSeriesFeatures takes series (n, {self.in_channels}, length), but the batch has shape "
                f"{tuple(batch.shape)}"
                + ("; its channels seem to come last, so swap its last two axes" if is_last else "")
            )
        return series

    def _check_values(self, inputs: Tensor, locate: Callable[[int], str]) -> None:
        refuse_gaps(self._bands(inputs), locate)

    def length_groups(self, inputs: Tensor) -> list[tuple[Tensor, int]]:
        return groups_by_length(self._bands(inputs))

    def _scaled(self, series: Tensor) -> tuple[Tensor, Tensor]:
        return filled((self._centred(series) / self.unit[:, None]).to(self.centre.dtype))

    def _pool_dilation(self, series: Tensor, lengths: Tensor, dilation: int, *edges: int) -> Tensor:
        """Return the statistics of one dilation's filters. One length stands for all, if no series is padded."""
        stride, banks = _stride(dilation), [self.filters[start:stop].T.contiguous() for start, stop in pairwise(edges)]
        counts = ((lengths - 1) // stride + 1).to(series.dtype)[:, None, None]
        places = torch.arange((series.shape[2] - 1) // stride + 1, device=series.device, dtype=series.dtype)
        inside = (places < counts).to(series.dtype)
        windows = torch.cat([inside / counts, gaussian_windows(places, counts, _WINDOWS)], 1) / _FIRING
        inside, windows = (part.expand(series.shape[0], -1, -1) for part in (inside, windows))
        entries = max(banks[1].shape[1], 4 * self.filters.shape[1]) * places.shape[0]
        step, parts = max(2 * self._within_room(sizes(series.device).responses) // entries, 1), []
        chunks = (batch_pieces(part, step) for part in (_smoothed(series, dilation), windows, inside))
        for smooth, weights, ones in zip(*chunks, strict=True):
            # Beyond its end a series has zero patches and no bias, and so no response.
            kinds, ones = (part.flatten(0, 1) for part in _patches(smooth, dilation)), ones.transpose(0, 1)
            patches = (torch.cat([part * ones if inside.stride(0) else part, ones]) for part in kinds)
            parts.append(torch.cat([_pool(*pair, weights) for pair in zip(patches, banks, strict=True)], 2))
        return torch.cat(parts)

    def _pooled(self, series: Tensor) -> Tensor:
        series, lengths = self._scaled(series)
        if is_free_to_read(series) and (lengths == series.shape[2]).all():
            lengths = lengths[:1]
        return torch.cat([self._pool_dilation(series, lengths, *bank) for bank in self._banks], 2).add_(_FLOOR).sqrt_()

    def _choose_banks(self, length: int) -> Tensor:
        """Share the filters out among two dilations to the octave, and return each filter's weight."""
        octaves, total = math.log2(max((length - 1) / (_TAPS - 1), 1)), len(self.filters)
        spans = 2 ** np.linspace(0, octaves, min(int(2 * octaves) + 1, total // 2))
        dilations = np.unique(np.where(spans < 1.5, 1, 2 * np.round(spans / 2))).astype(int)
        shares = np.outer(np.maximum(dilations // 2, 1) ** _MORE_FILTERS, _KINDS).cumsum()
        unit = _VECTOR if total >= 2 * _VECTOR * len(shares) else 1
        spare = np.round(shares / shares[-1] * (total // unit - len(shares))).astype(int)  # each bank has one for sure
        edges = np.r_[0, unit * (spare + np.arange(1, len(shares) + 1))[:-1], total]
        self._banks = np.c_[dilations, edges[:-1:2], edges[1::2], edges[2::2]].tolist()
        counts = np.diff(edges[::2])
        weights = np.repeat(dilations**-_LESS_WEIGHT / counts, counts)
        return torch.from_numpy(np.sqrt(weights / weights.mean()))

    def _choose_damping(self, features: Tensor) -> None:
        """Find the directions in which the sample's features (n, d) vary most, and how much to take off each.

        Those few directions hold most of the variance. Left as they are, they would make the default l2 too strong for
        the others, and leave a softmax with only a few rows near its margin to learn from.
        """
        variances, vectors = eigh(gram(features).cpu().double())
        level = _LEVEL * variances.mean().clamp_min(1e-6)
        variances, vectors = variances[-_DAMPED:].clamp_min(0), vectors[:, -_DAMPED:]
        shares = 1 - ((variances[0] + level) / (variances + level)).sqrt()
        factors = vectors * (shares / (variances + 1e-9 * level)).sqrt()
        self.damping = send(factors.T.to(features.dtype), features.device) @ features

    def _calibrate(self, sample: Tensor, sample_targets: CalibrationTargets | None) -> None:
        series, device = self._bands(sample[:: -(-len(sample) // _SERIES)]), self.unit.device
        if series.shape[1] > series.shape[2]:
            warnings.warn(
                f"the series have {series.shape[1]} channels of only {series.shape[2]} steps; if their channels come "
                "last, swap the last two axes, and give the map their number",
                stacklevel=2,
            )
        self.unit = self._choose_centre(series)
        scaled, lengths = fetch(*self._scaled(series))
        weights = torch.tensor(_WEIGHTS)[:, None] * self._choose_banks(int(lengths.median()))
        some = slice(None, None, -(-len(scaled) * scaled.shape[2] // _PATCH_STEPS))
        scaled, lengths, random = scaled[some], lengths[some], Random(self.settings["seed"], Stream.SERIES)
        filters = _random_filters(len(self.filters), self.in_channels, random).to(scaled.dtype)
        filters = F.normalize((filters - (1 - _KEPT_MEAN) * filters.mean(2, keepdim=True)).mT.flatten(1))
        rows, responses = random.integers(len(scaled), _PATCHES), []
        for dilation, *edges in self._banks:
            places = ((1 - random.uniform(_PATCHES)) * lengths[rows]).long() // _stride(dilation)
            kinds = _patches(_smoothed(scaled, dilation), dilation, rows, places)
            for patches, bank in zip(kinds, pairwise(edges), strict=True):
                responses.append(filters[slice(*bank)] @ patches.flatten(0, 1))
        self.banks = send(torch.tensor(self._banks), device)
        self.filters = send(_with_thresholds(filters, torch.cat(responses), random), device)
        self._choose_scale(pooled := self._in_parts(self._pooled, series))
        self.scale = self.scale * send(weights.flatten().to(self.scale.dtype), device)
        self._choose_damping(self._standardised(pooled.flatten(1)))

    def _features(self, series: Tensor) -> Tensor:
        features = self._standardised(self._pooled(series).flatten(1))
        return linear(linear(features, self.damping).neg_(), self.damping.T).add_(features)

    def _in_parts(self, compute: Callable[[Tensor], Tensor], series: Tensor) -> Tensor:
        """Apply `compute` to a few series of like length at a time."""

        def by_chunks(some: Tensor) -> Tensor:
            if is_capturing():
                return compute(some)
            step = self._within_room(sizes(some.device).block) // max(self.out_features, math.prod(some.shape[1:])) + 1
            return torch.cat([compute(chunk) for chunk in pieces(some, step)])

        groups = groups_by_length(series) if is_free_to_read(series) else []
        return group_by_group(by_chunks, series, groups) if groups else by_chunks(series)

    def forward(self, series: Tensor) -> Tensor:
        self._require_calibration()
        if is_free_to_read(series):  # elsewhere that would wait for the device, and a gap gives NaN
            self._check_values(series, "row {}".format)
        return self._in_parts(self._features, self._bands(series))
