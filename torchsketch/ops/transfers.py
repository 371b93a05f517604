"""Moving tensors between the host and a device, with as few waits as can be.

Every read makes the host wait until a GPU has done all its queued work, and the GPU then idles until more is queued.
So a value that is not needed at once is asked for with `Later`, and comes with the next read.
"""

import threading
import weakref
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import torch
from torch import Tensor

from torchsketch.ops import cuda
from torchsketch.ops.devices import queues_work, traits

T = TypeVar("T")


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy to `device` as stored, or as MPS can hold it. From the host to CUDA, it does not wait."""
    if tensor.device == device:
        return tensor
    if tensor.layout != torch.strided and not traits(device).has_sparse_rows:
        tensor = tensor.to_dense()
    if tensor.dtype == torch.float64 and not traits(device).has_float64:
        tensor = tensor.float()
    is_plain = tensor.layout == torch.strided and not (tensor.requires_grad or torch.compiler.is_compiling())
    return cuda.upload(tensor, device) if is_plain and tensor.is_cpu and device.type == "cuda" else tensor.to(device)


def send_like(tensor: Tensor, like: Tensor) -> Tensor:
    """Return `tensor` in the type and on the device of `like`."""
    return send(tensor.to(like.dtype), like.device)


class _Waiting(threading.local):
    def __init__(self) -> None:
        self.values: list[weakref.ref[Later]] = []


_waiting = _Waiting()


class Later:
    """A dense tensor that comes to the host with this thread's next read. It must not be written to until then."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor
        if queues_work(tensor.device):
            _waiting.values.append(weakref.ref(self))

    def get(self) -> Tensor:
        """Return it on the host. If it has not come yet, this is the next read."""
        if not self._tensor.is_cpu:
            waiting = [self, *(value for ref in _waiting.values if (value := ref()) not in (None, self))]
            _waiting.values = []
            _bring([value for value in waiting if value is not None and value._tensor.device == self._tensor.device])
        return self._tensor


def _bring(values: list[Later]) -> None:
    """Copy all their bytes at once. The widest types go first, which keeps each one aligned."""
    if len(values) == 1:
        values[0]._tensor = values[0]._tensor.detach().cpu()
        return
    values.sort(key=lambda value: -value._tensor.element_size())
    flat = [value._tensor.detach().contiguous() for value in values]
    raw = [part.as_strided((part.numel(),), (1,)).view(torch.uint8) for part in flat]
    for value, part in zip(values, torch.cat(raw).cpu().split([len(part) for part in raw]), strict=True):
        value._tensor = part.view(value._tensor.dtype).view(value._tensor.shape)


def fetch(*tensors: Tensor) -> list[Tensor]:
    """Return dense tensors on the host, from one read."""
    return [value.get() for value in [Later(tensor) for tensor in tensors]]


# Fetching the next block while the device works on this one.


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
