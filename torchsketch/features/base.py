"""What the built-in feature maps share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchsketch.backend.memory import send
from torchsketch.backend.precision import call_exactly, full_precision
from torchsketch.backend.spread import inlier_indices
from torchsketch.kernels.targets import CalibrationTargets, calibration_targets

CALIBRATION_ROWS = 2048


class FeatureMap(nn.Module, ABC):
    """A map without parameters that may need one look at the data before its first use."""

    is_calibrated: Tensor
    centre: Tensor  # taken off the inputs, so that an offset in them changes nothing

    def __init__(self, calibrated: bool, centre_size: int, **settings: Any) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(centre_size))
        self.settings = settings  # the constructor's arguments, for saved files
        self._calibrated = (
            calibrated  # mirrors the buffer once it is true, so that a call reads nothing from the device
        )
        self.register_buffer("is_calibrated", torch.tensor(calibrated))

    @property
    def calibrated(self) -> bool:
        if not self._calibrated and not self.is_calibrated.is_meta:  # some loaders set buffers and tell nobody
            self._calibrated = bool(self.is_calibrated)
        return self._calibrated

    @property
    def sample_rows(self) -> int:
        """How many rows a fit draws to calibrate it on."""
        return CALIBRATION_ROWS

    def calibrate(self, sample: Tensor, targets: Any = None) -> Self:
        """Fix what depends on the data from a batch of inputs.

        The first `fit` does this, also inside `nn.Sequential`, on up to 2,048 rows: a random sample, or an iterable's
        first rows. A map that learns or samples rows gets up to 16,384, from a whole pass unless the data is a
        one-shot iterator. The map then stays fixed, through later fits too, until this is called again.

        With `gamma="learned"` it needs the batch's `targets` too: one column of integers or text is classes.
        """
        sample = sample if isinstance(sample, Tensor) else torch.from_numpy(np.array(sample))
        return self._calibrate_by(
            on_inliers, sample, None if targets is None else calibration_targets(targets, len(sample))
        )

    def _calibrate_by(self, rule: "Calibration", sample: Tensor, sample_targets: CalibrationTargets | None) -> Self:
        with full_precision(self.is_calibrated.device):
            if not torch.isfinite(sample).all():
                raise ValueError(f"the sample that calibrates {type(self).__name__} holds NaN or infinity")
            rule(self, send(sample, self.is_calibrated.device), sample_targets)
            self.is_calibrated = torch.ones_like(self.is_calibrated)
        self._calibrated = True
        return self

    @abstractmethod
    def _calibrate(self, sample: Tensor, sample_targets: CalibrationTargets | None) -> None:
        """Replace buffers; never write into them, so that a failed fit can put the old ones back."""

    def __call__(self, *args: Any, **named: Any) -> Any:
        """A backbone before the map may run under the caller's autocast or TF32, but the map itself never does."""
        return call_exactly(super().__call__, self.is_calibrated.device, *args, **named)

    def _require_calibration(self) -> None:
        if not self.calibrated:
            raise RuntimeError(
                f"{type(self).__name__} depends on the data: fit a head that holds it, or call .calibrate(batch) first"
            )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "is_calibrated" in state_dict:  # version 1 has no centre
            state_dict.setdefault(prefix + "centre", torch.zeros_like(self.centre))
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._calibrated = not self.is_calibrated.is_meta and bool(self.is_calibrated)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_calibrated": state.pop("calibrated", False)} | state)
        if "centre" not in self._buffers:  # pickled with version 1
            size = self.settings.get("in_features") or self.settings["in_channels"]
            self.register_buffer("centre", next(part for part in self.buffers() if part.ndim).new_zeros(size))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings.items())


Calibration = Callable[[FeatureMap, Tensor, CalibrationTargets | None], None]


def on_inliers(part: FeatureMap, sample: Tensor, sample_targets: CalibrationTargets | None) -> None:
    """Calibrate a map without the outlier rows. A map that learns γ gets all rows, and clips each column itself."""
    places = inlier_indices(sample) if sample.ndim > 1 and part.settings.get("gamma") != "learned" else None
    if places is not None:
        sample, sample_targets = sample[places], sample_targets and sample_targets.take(places)
    part._calibrate(sample, sample_targets)
