"""Time, peak memory, and the machine's own rates."""

import math
import re
import time
from contextlib import contextmanager
from pathlib import Path

import torch

from torchsketch import SketchedLinearHead


def synchronise(device):
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def timed(work, device):
    synchronise(device)
    started = time.perf_counter()
    result = work()
    synchronise(device)
    return time.perf_counter() - started, result


def machine_rates(device):
    """Return the best float32 operations a second, and bytes read a second, of a few tries."""
    square, long = torch.ones(2048, 2048, device=device), torch.ones(1 << 27, device=device)
    product, read = (min(timed(work, device)[0] for _ in range(5)) for work in (lambda: square @ square, long.sum))
    return {"operations": 2 * 2048**3 / product, "bytes": long.nbytes / read}


@contextmanager
def peak_memory(device):
    """Yield a list that ends up holding the most bytes in use beyond those at the start."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before, peak = torch.cuda.memory_allocated(device), [0]
        yield peak
        peak[0] = torch.cuda.max_memory_allocated(device) - before
        return
    status, peak = Path("/proc/self/status"), [math.nan]

    def high_water():
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])

    try:
        Path("/proc/self/clear_refs").write_text("5")  # Linux: start the high-water mark afresh
        before = high_water()
    except OSError:
        before = None
    yield peak
    if before is not None:
        peak[0] = high_water() - before


def measured_fit(device, keywords, *data, **options):
    with peak_memory(device) as peak:
        seconds, head = timed(
            lambda: SketchedLinearHead(device=device, **keywords).fit(*data, progress=False, **options), device
        )
    return seconds, peak[0], head
