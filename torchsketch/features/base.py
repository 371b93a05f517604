"""The contract between a fit and the built-in feature maps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchsketch.features.kernel_learning import CalibrationTargets, calibration_targets
from torchsketch.features.padding import padded
from torchsketch.ops.outliers import LEAST_FILL, fill_values, inlier_indices, unmasked, warn_of_fill_value
from torchsketch.ops.precision import call_exactly, full_precision
from torchsketch.ops.transfers import fetch, send

CALIBRATION_ROWS, ORIGIN_ROWS = 2048, 32
BYTES_AN_ENTRY = 48  # of the memory budget, for each entry of a temporary: a map holds several at once
FINER = torch.float64, torch.int64, torch.int32  # the types that float32 would round
BUILT_IN: dict[str, type["FeatureMap"]] = {}  # the maps that a model file can name


class Needs(NamedTuple):
    """The sample on which a map calibrates."""

    rows: int = CALIBRATION_ROWS
    targets: bool = False
    outliers: bool = False  # whether outlier rows stay in it, for a map that deals with them itself
    padding: bool = False  # whether NaN may stand in it, for a map that reads NaN as padding
    all_rows: bool = False  # whether it must have so many rows, even where the memory budget would give it fewer


class FeatureMap(nn.Module, ABC):
    """A map without parameters that may need one look at the data before its first use.

    A subclass writes `forward`, `_calibrate` and `cost`, and keeps all that it learns in buffers, its own or its
    children's. It passes its constructor's arguments on as `settings`, from which files and clones rebuild it.
    """

    out_features: int
    is_calibrated: Tensor
    centre: Tensor  # taken off the inputs, so that an offset in them changes nothing
    origin: Tensor  # hashes of some rows of the fit that calibrated the map; zeros if none did
    series_channels: int | None = None  # of the series that it takes, if it does
    room: float = math.inf  # the entries that one temporary may have, while a fit with a memory budget runs
    half_dtype: torch.dtype | None = None  # that the map was cast to: inputs of that type give features of it
    _shaped_by_data: tuple[str, ...] = ()  # the buffers that take the shapes of a saved state

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith(f"{__package__}."):
            BUILT_IN[cls.__name__] = cls

    def __init__(self, calibrated: bool, centre_size: int, **settings: Any) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(centre_size))
        self.settings = settings
        # This mirrors the buffer once it is true, so that a call reads nothing from the device.
        self._calibrated = calibrated
        self.register_buffer("is_calibrated", torch.tensor(calibrated))
        for name, value in self._later_buffers().items():
            self.register_buffer(name, value)

    def _later_buffers(self) -> dict[str, Tensor]:
        """Return the buffers that states before version 5 lack, with the values at which they change nothing."""
        return {"origin": self.centre.new_zeros(ORIGIN_ROWS, dtype=torch.long)}

    @property
    def calibrated(self) -> bool:
        if not self._calibrated and not self.is_calibrated.is_meta:  # some loaders set buffers and tell nobody
            self._read_buffers()
        return self._calibrated

    def _read_buffers(self) -> None:
        """Copy to the host what `forward` must know of the buffers. Call this whenever they have been replaced."""
        self._calibrated = not self.is_calibrated.is_meta and bool(self.is_calibrated)

    @property
    def needs(self) -> Needs:
        return Needs()

    @abstractmethod
    def cost(self, shape: Sequence[int]) -> float:
        """Return about how many multiplications one input of this shape takes."""

    def _within_room(self, entries: int) -> int:
        return entries if entries <= self.room else max(int(self.room), 1)

    def l2_factor(self, saturates: bool) -> float:
        """Return what to multiply the default l2 by for these features, under a loss that saturates or another."""
        return 1

    def as_batch(self, data: Any) -> Any:
        """Return one tensor for a sequence of series, if the map takes those; other data as it is."""
        return data if self.series_channels is None else padded(data, self.series_channels)

    def length_groups(self, inputs: Tensor) -> list[tuple[Tensor, int]]:
        """Return the groups of rows that are better computed apart, each cut to its own length."""
        return []

    def check(self, inputs: Tensor, locate: Callable[[int], str]) -> None:
        """Refuse an input that the map cannot take, or warn of one. `locate` says where the user finds a row."""

    def _check_values(self, inputs: Tensor, locate: Callable[[int], str]) -> None:
        """The part of `check` that needs no calibration."""

    def _calibrate_without_fill_values(self, sample: Tensor, sample_targets: CalibrationTargets | None) -> None:
        """A column's fill value may have a meaning, so it stays. But a few rows that hold one do not set the scale."""
        fits = sample.ndim > 1 and sample[0].numel() == len(self.centre)
        found = suspects(sample.reshape(len(sample), -1, 1), lone=False)[0] if fits else {}
        if found:
            warn_of_fill_value(next(iter(found.values()))[0], is_replaced=False)
            marks = [torch.isin(sample.flatten(1)[:, at], sample.new_tensor(each)) for at, each in found.items()]
            kept = (~torch.stack(marks).any(0)).nonzero()[:, 0]
            if 2 * len(kept) > len(sample) and not self.needs.outliers:
                sample, sample_targets = sample[kept], sample_targets and sample_targets.take(kept)
        on_inliers(self, sample, sample_targets)

    def write(self, inputs: Tensor, out: Tensor) -> Tensor:
        """Return the features without gradients: inside `out`, if the map can save a large temporary that way."""
        return self(inputs)  # type: ignore[no-any-return]

    def calibrate(self, sample: Tensor, targets: Any = None) -> Self:
        """Fix what depends on the data from a batch of inputs.

        The first `fit` does this, also inside `nn.Sequential`, on up to 2,048 rows: a random sample, or an iterable's
        first rows. A map that learns or samples rows gets up to 16,384, from a whole pass unless the data is a
        one-shot iterator. The map then stays fixed, through later fits too, until this is called again.

        With `gamma="learned"` it needs the batch's `targets` too: one column of integers or text is classes.
        """
        sample = self.as_batch(sample)
        sample = sample if isinstance(sample, Tensor) else torch.from_numpy(np.array(unmasked(sample)))
        self._check_values(sample, "row {}".format)
        return self._calibrate_by(
            on_usual_values, sample, None if targets is None else calibration_targets(targets, len(sample))
        )

    def _calibrate_by(self, rule: "Calibration", sample: Tensor, sample_targets: CalibrationTargets | None) -> Self:
        with full_precision(self.is_calibrated.device):
            if (sample.isinf() if self.needs.padding else ~sample.isfinite()).any():
                raise ValueError(
                    f"the sample that calibrates {type(self).__name__} holds NaN or infinity, or masked cells"
                )
            for name, value in self._later_buffers().items():
                setattr(self, name, value)
            rule(self, sample, sample_targets)
            self.is_calibrated, self._calibrated = torch.ones_like(self.is_calibrated), True
        return self

    @abstractmethod
    def _calibrate(self, sample: Tensor, sample_targets: CalibrationTargets | None) -> None:
        """Replace buffers; never write into them, so that a failed fit can put the old ones back."""

    def __call__(self, *args: Any, **named: Any) -> Any:
        """A backbone before the map may run under the caller's autocast or TF32, but the map itself never does."""
        features = call_exactly(super().__call__, self.is_calibrated.device, *args, **named)
        is_half = self.half_dtype is not None and args and args[0].dtype == self.half_dtype
        return features.to(self.half_dtype) if is_half else features

    def _apply(self, convert: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Refuse to round the buffers to half precision: whitening and long sums would magnify that error."""

        def keeping_precision(tensor: Tensor) -> Tensor:
            converted = convert(tensor)
            if not converted.is_floating_point() or converted.dtype == tensor.dtype:
                return converted
            self.half_dtype = converted.dtype if converted.dtype.itemsize < 4 else None
            return send(tensor, converted.device) if self.half_dtype else converted

        return super()._apply(keeping_precision, recurse)  # type: ignore[no-any-return]

    def _require_calibration(self) -> None:
        if not self.calibrated:
            raise RuntimeError(
                f"{type(self).__name__} depends on the data: fit a head that holds it, or call .calibrate(batch) first"
            )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "is_calibrated" in state_dict:  # version 1 has no centre
            for name, value in (self._later_buffers() | {"centre": torch.zeros_like(self.centre)}).items():
                state_dict.setdefault(prefix + name, value)
        for owner, name, path in buffer_places(self):
            if path in self._shaped_by_data and prefix + path in state_dict:
                setattr(owner, name, getattr(owner, name).new_empty(state_dict[prefix + path].shape))
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._read_buffers()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_calibrated": state.pop("calibrated", False)} | state)
        if "centre" not in self._buffers:  # pickled with version 1
            size = self.settings.get("in_features") or self.settings["in_channels"]
            self.register_buffer("centre", next(part for part in self.buffers() if part.ndim).new_zeros(size))
        for name, value in self._later_buffers().items():
            if name not in self._buffers:
                self.register_buffer(name, value)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings.items())


def is_built_in(module: object) -> bool:
    """Return whether `module` is one of our maps, and not a user's subclass, which may compute anything."""
    return BUILT_IN.get(type(module).__name__) is type(module)


def buffer_places(module: nn.Module) -> Iterator[tuple[nn.Module, str, str]]:
    """Yield, for each buffer at any depth, the module that owns it, its name there, and its path from `module`."""
    for path in dict(module.named_buffers(remove_duplicate=False)):
        owner, _, name = path.rpartition(".")
        yield module.get_submodule(owner), name, path


Calibration = Callable[[FeatureMap, Tensor, CalibrationTargets | None], None]


def on_inliers(part: FeatureMap, sample: Tensor, sample_targets: CalibrationTargets | None) -> None:
    """Calibrate a map without the outlier rows, unless it asks for them."""
    places = inlier_indices(sample) if sample.ndim > 1 and not part.needs.outliers else None
    if places is not None:
        sample, sample_targets = sample[places], sample_targets and sample_targets.take(places)
    part._calibrate(send(sample, part.is_calibrated.device), sample_targets)


def on_usual_values(part: FeatureMap, sample: Tensor, sample_targets: CalibrationTargets | None) -> None:
    part._calibrate_without_fill_values(sample, sample_targets)


def suspects(bands: Tensor, lone: bool, is_padded: bool = False) -> tuple[dict[int, list[float]], Tensor]:
    """Return the fill values of each band of (n, bands, …) that has some, and all bands' ranges, on the host."""
    low, high = (part.double() for part in fetch(*extremes(bands, is_padded)))
    large = (torch.maximum(-low, high) >= LEAST_FILL).nonzero()[:, 0].tolist() if bands.element_size() > 1 else []
    cells = fetch(bands if bands.dtype != torch.bfloat16 else bands.float())[0].detach().numpy() if large else None
    found = {band: fill_values(cells[:, band], lone).tolist() for band in large if cells is not None}
    return {band: values for band, values in found.items() if values}, high - low


def extremes(bands: Tensor, is_padded: bool = False) -> tuple[Tensor, Tensor]:
    """Return the least and the greatest value of each band of (n, bands, …). Padding does not count."""
    axes, bands = (0, *range(2, bands.ndim)), bands.detach()
    bands = torch.where(bands.isnan(), bands[..., :1], bands) if is_padded and bands.is_floating_point() else bands
    return bands.amin(axes), bands.amax(axes)
