"""What the built-in feature maps share."""

from abc import ABC, abstractmethod
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsketch.backend.precision import full_precision


class FeatureMap(nn.Module, ABC):
    """A map without parameters that may need one look at the data before its first use."""

    is_calibrated: Tensor

    def __init__(self, calibrated: bool, **settings: Any) -> None:
        super().__init__()
        self.settings = settings  # the constructor's arguments, for saved files
        self.calibrated = calibrated  # mirrors the buffer, so that a call reads nothing from the device
        self.register_buffer("is_calibrated", torch.tensor(calibrated))

    def calibrate(self, sample: Tensor) -> Self:
        """Fix what depends on the data from a batch of inputs. `fit` does this if it has not been done."""
        with full_precision(self.is_calibrated.device):
            if not torch.isfinite(sample).all():
                raise ValueError(f"the sample that calibrates {type(self).__name__} holds NaN or infinity")
            self._calibrate(sample.to(self.is_calibrated.device))
            self.is_calibrated = torch.ones_like(self.is_calibrated)
        self.calibrated = True
        return self

    @abstractmethod
    def _calibrate(self, sample: Tensor) -> None:
        """Replace buffers; never write into them, so that a failed fit can put the old ones back."""

    def _require_calibration(self) -> None:
        if not self.calibrated:
            raise RuntimeError(
                f"{type(self).__name__} depends on the data: fit a head that holds it, or call .calibrate(batch) first"
            )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args)
        self.calibrated = bool(self.is_calibrated)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings.items())


def scale_gamma(sample: Tensor) -> Tensor:
    """Return 1/(width·variance of all entries), as scikit-learn's gamma="scale"; 1 for constant data."""
    spread = sample.var(correction=0) * sample[0].numel()
    return torch.where(spread > 0, 1 / spread, 1)
