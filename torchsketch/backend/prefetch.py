"""Fetching the next block while the device works on this one."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import torch

from torchsketch.backend.devices import traits

T = TypeVar("T")


def prefetched(items: Iterator[T], device: torch.device) -> Iterator[T]:
    """Yield `items`, one ahead in a thread."""
    if not traits(device).prefetches:
        yield from items
        return

    stream = torch.cuda.current_stream(device) if device.type == "cuda" else None

    def fetch() -> T | None:
        if stream is not None:  # a new thread starts on the default device and stream, whatever the caller's are
            torch.cuda.set_device(device)
            torch.cuda.set_stream(stream)
        with torch.no_grad():
            return next(items, None)

    item = next(items, None)  # on the caller's thread, which a loader starts its workers from
    with ThreadPoolExecutor(1, "torchsketch-prefetch") as pool:
        while item is not None:
            coming = pool.submit(copy_context().run, fetch)  # the context holds the caller's modes
            yield item
            item = coming.result()
