"""Seeded random numbers that leave torch's global generator alone."""

from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from torchsketch.ops.devices import HOST, TRAITS
from torchsketch.ops.transfers import send


class Stream(IntEnum):
    """What a generator is for. The values give each seed its meaning, so they never change."""

    CALIBRATION = 0
    SKETCH = 1
    PREVIEW = 2
    HOLD_OUT = 3
    SOLVER = 4
    INITIAL_WEIGHTS = 5
    POWER_ITERATION = 6
    VALIDATION_SUMMARY = 7
    SPECTRUM = 8
    PRINCIPAL_AXES = 9
    FOURIER = 101
    CONVOLUTION = 102
    LEARNING = 103
    NYSTROM = 104
    CONV_KERNEL = 105
    SERIES = 106
    RELU = 107


def _mix(*keys: int) -> int:
    return int(np.random.SeedSequence([int(key) for key in keys]).generate_state(1, np.uint64)[0]) >> 1


class Random:
    """Draws on `device`. Different `keys` (a seed, then whatever tells uses apart) are independent."""

    def __init__(self, *keys: int, device: torch.device = HOST) -> None:
        self.keys, self.device = keys, device
        self._home = device if device.type in TRAITS else HOST  # others may have no generator
        self.generator = torch.Generator(self._home).manual_seed(_mix(*keys))

    def normal(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        draw = torch.randn(shape, generator=self.generator, device=self._home, dtype=torch.float32)
        return draw.to(self.device, dtype)

    def uniform(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        """Uniform on (0, 1]."""
        draw = torch.rand(shape, generator=self.generator, device=self._home, dtype=torch.float32)
        return send((1 - draw).to(dtype), self.device)

    def integers(self, high: int, *shape: int) -> Tensor:
        return torch.randint(high, shape, generator=self.generator, device=self._home).to(self.device)

    def permutation(self, count: int) -> Tensor:
        return torch.randperm(count, generator=self.generator, device=self._home).to(self.device)
