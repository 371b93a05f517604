"""What the maps on flat rows share: their sizes, and for a radial kernel γ."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsketch.features.base import FINER, FeatureMap, Needs
from torchsketch.features.kernel_learning import LEARNING_ROWS, CalibrationTargets, learn_kernel
from torchsketch.features.kernels import Gamma, check_gamma, scale_gamma, warn_of_wide_columns
from torchsketch.ops.checks import check_int
from torchsketch.ops.precision import accumulation_dtype
from torchsketch.ops.transfers import send


class FlatMap(FeatureMap):
    in_features: int

    def _flat(self, inputs: Tensor) -> Tensor:
        """Return the rows (n, d) in the map's type, or in float64 if that would round them."""
        if inputs.ndim < 2 or math.prod(inputs.shape[1:]) != self.in_features:
            raise ValueError(
                f"{type(self).__name__} takes {self.in_features} values a row, "
                f"but the batch has shape {tuple(inputs.shape)}"
            )
        is_finer = inputs.dtype in FINER
        return inputs.flatten(1).to(accumulation_dtype(inputs.device) if is_finer else self.centre.dtype)

    def _centred(self, inputs: Tensor) -> Tensor:
        """Take the centre off before rounding the rows, so that an offset such as a Unix time costs no digits."""
        return (self._flat(inputs) - self.centre).to(self.centre.dtype)


class RowMap(FlatMap):
    gamma: Tensor  # one value, or one for each column

    def __init__(
        self, in_features: int, out_features: int, kernel: str, gamma: Gamma, seed: int, needs_rows: bool, **others: Any
    ) -> None:
        width, height = check_int("in_features", in_features), check_int("out_features", out_features)
        gamma, seed = check_gamma(gamma, width), check_int("seed", seed, 0)
        settings = {"in_features": width, "out_features": height, "gamma": gamma, "seed": seed, "kernel": kernel}
        super().__init__(not (needs_rows or isinstance(gamma, str)), width, **settings, **others)
        self.in_features, self.out_features = width, height
        unknown = [math.nan] * width if gamma == "learned" else math.nan
        self.register_buffer("gamma", torch.tensor(unknown if isinstance(gamma, str) else gamma))

    @property
    def learns(self) -> bool:
        return self.settings["gamma"] == "learned"

    @property
    def needs(self) -> Needs:
        return Needs(LEARNING_ROWS, targets=True, outliers=True, all_rows=True) if self.learns else Needs()

    def _choose_gamma(self, sample: Tensor, sample_targets: CalibrationTargets | None) -> str:
        """Set the centre and any γ that was not given. Return the kernel, which learning may have chosen."""
        kernel = self.settings.get("kernel", "gaussian")
        rows = self._flat(sample)
        dtype = self.centre.dtype
        if self.learns:
            self.centre = send(rows.cpu().median(0).values.to(dtype), rows.device)
            rows = rows if rows.dtype == dtype else self._centred(sample)
            kernel, self.gamma = learn_kernel(rows, sample_targets, kernel, self.settings["seed"])
            return str(kernel)
        self.centre = (rows[0] + (rows - rows[0]).mean(0)).to(dtype)
        if self.settings["gamma"] == "scale":
            variances = (rows - rows[0]).var(0, correction=0).to(dtype)
            remedy = "use gamma='learned', or standardise the map's inputs, as standardize=True applies to its outputs"
            warn_of_wide_columns(variances, remedy)
            self.gamma = scale_gamma(variances)
        return str(kernel)
