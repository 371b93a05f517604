"""The clock and the progress bar of one fit."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from tqdm import tqdm

from torchsketch.backend.memory import HOST
from torchsketch.backend.precision import synchronise


class Monitor:
    """Counts seconds by stage and shows each pass. With `show=None` it is quiet off a terminal."""

    def __init__(self, show: bool | None = False, device: torch.device = HOST) -> None:
        self.seconds: dict[str, float] = {}
        self._device, self._started = device, time.perf_counter()
        self._stage = ""
        self._bar = None if show is False else tqdm(unit=" rows", disable=False if show else None, leave=False)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self._stage, before = name, self.elapsed
        yield
        synchronise(self._device)
        self.seconds[name] = self.seconds.get(name, 0.0) + self.elapsed - before

    def start_pass(self, number: int, rows: int | None) -> None:
        if self._bar is not None:
            self._bar.set_description(f"pass {number} ({self._stage})", refresh=False)
            self._bar.reset(total=rows)

    def advance(self, rows: int) -> None:
        if self._bar is not None:
            self._bar.update(rows)

    def end_round(self, record: Any, weights: torch.Tensor, bias: torch.Tensor) -> None:
        """Show a round's record. The weights are for a subclass that follows the iterates."""
        if self._bar is not None:
            self._bar.set_postfix_str(str(record))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
