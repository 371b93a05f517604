"""The seconds that each stage of a fit takes, measured without making a GPU wait."""

import time
from itertools import pairwise
from typing import Any

import torch

from torchsketch.backend import cuda
from torchsketch.backend.devices import synchronise


class StageClock:
    """Marks the moments at which the stage changes. On CUDA a mark is an event, which the device times itself."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._has_events = device, device.type == "cuda"
        self._marks: list[tuple[str | None, Any]] = []

    def begin(self, stage: str | None) -> None:
        """From now on, count the time under `stage`, or under none."""
        if not self._has_events:
            synchronise(self._device)
        self._marks.append((stage, cuda.mark_time(self._device) if self._has_events else time.perf_counter()))

    def seconds(self) -> dict[str, float]:
        totals: dict[str, float] = {}
        for (stage, start), (_, end) in pairwise(self._marks):
            if stage is not None:
                spent = cuda.seconds_between(start, end) if self._has_events else end - start
                totals[stage] = totals.get(stage, 0.0) + spent
        return totals
