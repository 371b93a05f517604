"""What only CUDA has: a stream for copies, events for a clock, and tensor cores."""

import threading
from functools import cache

import torch
from torch import Tensor

_BUFFER_BYTES = 1 << 25
_ALIGNMENT = 256  # bytes
_LARGE_BYTES = 1 << 20  # of a tensor that counts as a block of rows


class _Uploader:
    """Copies to one device beside its products, on a stream of its own and through two pinned buffers.

    The host fills one buffer while the other crosses. It waits only if it returns to a buffer that is still crossing.
    """

    def __init__(self, device: torch.device) -> None:
        self._device, self._stream, self._lock = device, torch.cuda.Stream(device), threading.Lock()
        with torch.inference_mode(False):
            self._buffers = [torch.empty(_BUFFER_BYTES, dtype=torch.uint8, device="cpu", pin_memory=True) for _ in "ab"]
        self._used = 0  # bytes of the first buffer
        self._crossed: torch.cuda.Event | None = None  # once the second buffer is free
        self._consumed: torch.cuda.Event | None = None  # once the block before the last has been worked on

    def _room(self, size: int) -> Tensor:
        """Return `size` pinned bytes that no copy is reading."""
        if self._used + size > _BUFFER_BYTES:
            if self._crossed is not None and not self._crossed.query():
                self._crossed.synchronize()
            self._crossed, self._used = self._stream.record_event(), 0
            self._buffers.reverse()
        start, self._used = self._used, self._used + -(-size // _ALIGNMENT) * _ALIGNMENT
        return self._buffers[0][start : start + size]

    def upload(self, tensor: Tensor) -> Tensor:
        compute, step = torch.cuda.current_stream(self._device), _BUFFER_BYTES // tensor.element_size()
        with self._lock, torch.cuda.stream(self._stream):
            if tensor.nbytes >= _LARGE_BYTES:  # copies that ran far ahead of the products would fill the device
                if self._consumed is not None:
                    self._stream.wait_event(self._consumed)
                self._consumed = compute.record_event()
            result = torch.empty(tensor.shape, dtype=tensor.dtype, device=self._device)
            for part, place in zip(tensor.reshape(-1).split(step), result.view(-1).split(step), strict=True):
                place.copy_(self._room(part.nbytes).view(part.dtype).copy_(part), non_blocking=True)
            compute.wait_stream(self._stream)
        result.record_stream(compute)
        return result


_uploader = cache(_Uploader)


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """Return a dense tensor of the host on `device`, without waiting for it. The caller may overwrite it at once."""
    index = torch.cuda.current_device() if device.index is None else device.index
    return _uploader(torch.device("cuda", index)).upload(tensor)


def mark_time(device: torch.device) -> torch.cuda.Event:
    """Return an event that takes its time when the device has done all that is queued now."""
    return torch.cuda.current_stream(device).record_event(torch.cuda.Event(enable_timing=True))  # type: ignore[no-any-return]


def seconds_between(start: torch.cuda.Event, end: torch.cuda.Event) -> float:
    if not end.query():
        end.synchronize()
    return float(start.elapsed_time(end)) / 1000


def free_bytes(device: torch.device) -> float:
    (free, total), in_use = torch.cuda.mem_get_info(device), torch.cuda.memory_allocated(device)
    own_share = torch.cuda.get_per_process_memory_fraction(device) * total  # beyond which the allocator refuses
    return min(free + torch.cuda.memory_reserved(device), own_share) - in_use


def has_tensor_cores(device: torch.device, dtype: torch.dtype = torch.float16) -> bool:
    """Whether half-precision operands can give a float32 product there, without the process-wide TF32 switch.

    Torch refuses that product while it may accumulate in float16, and on ROCm before version 2.9.
    """
    if device.type != "cuda" or not hasattr(torch.ops.aten.mm, "dtype"):
        return False
    is_refused = torch.backends.cuda.matmul.allow_fp16_accumulation or (torch.version.hip and torch.__version__ < "2.9")
    return not is_refused and torch.cuda.get_device_capability(device)[0] >= (7 if dtype == torch.float16 else 8)


def split_product(vectors: Tensor, matrix: Tensor) -> Tensor:
    """Return vectors @ matrix for float32 `vectors` and a half-precision `matrix`, which is not cast.

    The vectors are split into a sum of half-precision terms, enough of them to keep 22 bits, which share one product.
    """
    unit = torch.linalg.vector_norm(vectors, torch.inf, 1, keepdim=True).clamp_min_(1e-30).mul_(2.0**-14)
    rest, terms = vectors / unit, matrix.new_empty(2 if matrix.dtype == torch.float16 else 3, *vectors.shape)
    for term in terms[:-1]:
        rest.sub_(term.copy_(rest))
    terms[-1].copy_(rest)
    products = torch.mm(terms.flatten(0, 1), matrix, out_dtype=torch.float32)  # type: ignore[call-overload]
    return products.unflatten(0, terms.shape[:2]).sum(0).mul_(unit)  # type: ignore[no-any-return]
