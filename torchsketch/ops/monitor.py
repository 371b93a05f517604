"""The clock and the progress bar of one fit."""

import math
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import torch
from tqdm import tqdm

from torchsketch.ops import cuda
from torchsketch.ops.devices import HOST, synchronise

_COLUMNS = 80
_REDRAW_SECONDS = 0.1


# The seconds that each stage of a fit takes, measured without making a GPU wait.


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


class Monitor:
    """Counts seconds by stage, and shows the fit in one line. With `show=None` it is quiet off a terminal.

    Until there is a gap, the bar follows the rows of a pass; then the gap's way down to `tol`, in decades.
    """

    def __init__(self, show: bool | None = False, device: torch.device = HOST, tol: float = 1e-4) -> None:
        self._clock, self._tol = StageClock(device), tol
        self._stages: list[str] = []  # that have begun and not ended, the innermost last
        self._started = time.perf_counter()
        self._drawn = -math.inf
        self._round, self._pass, self._rows, self._total = 1, 0, 0, 0
        self._steps: list[int] | None = None  # of learning a kernel: those done, and all
        self._l2: float | None = None
        self._gaps: tuple[float, float] | None = None  # the largest for this l2, and the latest
        columns = min(shutil.get_terminal_size().columns, _COLUMNS) - 1
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
        self._bar = (
            None
            if show is False
            else tqdm(total=100, bar_format=layout, ncols=columns, disable=False if show else None, leave=False)
        )

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def seconds(self) -> dict[str, float]:
        return self._clock.seconds()

    def _draw(self, now: bool = False) -> None:
        if self._bar is None or self._bar.disable or (not now and self.elapsed < self._drawn + _REDRAW_SECONDS):
            return
        text = f"{(self._stages or ['prepare'])[-1]:<8} round {self._round}, pass {self._pass}, "
        if self._steps is not None:
            text = f"learning the kernel, step {self._steps[0]}"
            share = self._steps[0] / self._steps[1]
        elif self._gaps is None:
            text, share = text + f"{self._rows:,} rows", self._rows / (self._total or math.inf)
        else:
            first, gap = self._gaps
            text += f"gap {gap:.0e} to {self._tol:.0e}"
            share = 1.0 if gap <= self._tol else math.log(first / gap) / math.log(first / self._tol)
        self._bar.n, self._drawn = min(100 * share, 100), self.elapsed
        self._bar.set_description_str(text)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the body's seconds under `name`, less those of any stage inside it."""
        self._stages.append(name)
        self._clock.begin(name)
        self._draw()
        try:
            yield
        finally:
            self._stages.pop()
        self._clock.begin(self._stages[-1] if self._stages else None)

    def start_learning(self, count: int) -> Callable[[], None]:
        steps = self._steps = [0, count]

        def tick() -> None:
            steps[0] += 1
            self._draw(now=steps[0] == 1)

        return tick

    def start_pass(self, number: int, rows: int | None) -> None:
        self._pass, self._rows, self._total, self._steps = number, 0, rows or 0, None
        self._draw()

    def advance(self, rows: int) -> None:
        self._rows += rows
        self._draw()

    def note(self, l2: float, passes: int, gap: float | None) -> None:
        """Show a solver's progress, with its estimate of the gap if that is of the whole problem."""
        self._pass, self._steps = passes, None
        if gap is not None and math.isfinite(gap):
            largest = self._gaps[0] if self._gaps is not None and l2 == self._l2 else gap
            self._l2, self._gaps = l2, (max(largest, gap), gap)
        self._draw()

    def end_round(self, record: Any, weights: torch.Tensor, bias: torch.Tensor) -> None:
        """Show a round's record. The weights are for a subclass that follows the iterates."""
        self.note(record.l2, record.passes, record.gap)
        self._draw(now=True)
        self._round += 1

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
