"""A simulated CUDA device, on which a library's `cuda` branches run, and are counted, on a machine without a GPU.

    with simulated_cuda() as counts:
        SketchedLinearHead(device="cuda").fit(x, y)
    print(counts.launches, counts.waits, counts.sent)

A tensor on the device is a CPU tensor whose storage carries a mark. A function mode makes it report `cuda:0` and moves
it, and a dispatch mode hands the mark on, refuses what CUDA refuses, and counts. Threads that start inside the block
share the device. After the block, all tensors are plain CPU tensors again.

It cannot show timing. It runs no real kernels, so it knows nothing of CUDA's rounding, TF32, autocast, most missing
kernels, running out of memory, or the many kernels and waits inside one cuSOLVER call. It has no real asynchrony: all
work ends at once, so a race between streams, or a pinned buffer that is reused too early, goes unseen. There is one
device, no NCCL, and no support for `torch.compile`, CUDA graphs or gradients that cross between host and device.
"""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache, partial
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor, overrides
from torch.utils import _device, _python_dispatch

CUDA, CPU, MEMORY = torch.device("cuda", 0), torch.device("cpu"), 85_000_000_000
H100 = SimpleNamespace(name="Simulated H100 80GB", major=9, minor=0, total_memory=MEMORY, multi_processor_count=132)

# These operators make the host wait: it needs a value, a shape that depends on values, or a solver's status.
_WAITS = {"_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"}
_WAITS |= {"_unique", "_unique2", "unique_dim", "unique_consecutive", "_coalesce", "_to_sparse", "_to_sparse_csr"}
_WAITS |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_lstsq", "linalg_pinv"}
# These are not views, yet they start no kernel.
_FREE = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view", "resize_", "set_"}
_FREE |= {"_local_scalar_dense", "_linalg_check_errors", "is_same_size", "_nnz", "sparse_dim", "dense_dim"}
_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "addmm_", "baddbmm_", "mv", "addmv", "dot"}
_FROM_DATA = {"tensor", "as_tensor", "asarray", "new_tensor", "sparse_coo_tensor", "sparse_csr_tensor"}
_UNTOUCHED = {"__set__", "device", "untyped_storage", "_has_compatible_shallow_copy_type", "size", "dim", "numel"}
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_MIXED = "Expected all tensors to be on the same device, but found at least two devices, cuda:0 and cpu! (in {})"


@dataclass
class Counts:
    launches: int = 0  # operators on the device, without views and allocations
    waits: int = 0  # times that the host waits for the device
    sent: int = 0  # bytes copied from the host to the device
    sent_aside: int = 0  # the part of them that was copied on another stream than the default one
    fetched: int = 0  # bytes copied from the device to the host
    touched: int = 0  # bytes in the operands and the results of all launches
    pinnings: int = 0  # allocations of pinned memory
    kinds: set = field(default_factory=set)  # the types and layouts of all results on the device
    reasons: Counter = field(default_factory=Counter)  # the waits by cause

    def wait(self, reason: str) -> None:
        self.waits += 1
        _Marker.epoch += 1
        self.reasons[reason] += 1

    def copy(self, size: int, to_device: bool, non_blocking: bool = False) -> None:
        self.sent += size * to_device
        self.sent_aside += size * (to_device and _thread.stream is not _DEFAULT_STREAM)
        self.fetched += size * (not to_device)
        if size and not non_blocking:
            self.wait("copy to the device" if to_device else "copy to the host")


class _Allocation:
    """The mark on a storage. It lives as long as the storage does, and so keeps the account of memory."""

    live = peak = 0

    def __init__(self, size: int) -> None:
        self.size = size
        _Allocation.live += size
        _Allocation.peak = max(_Allocation.peak, _Allocation.live)

    def __del__(self) -> None:
        type(self).live -= self.size


def _parts(tensor: Tensor) -> list[Tensor]:
    """Return the dense tensors that hold a tensor's data."""
    if tensor.layout == torch.strided:
        return [tensor]
    with torch._C._DisableTorchDispatch(), torch.no_grad():
        if tensor.layout == torch.sparse_coo:
            return [tensor._values(), tensor._indices()]
        if tensor.layout in (torch.sparse_csr, torch.sparse_bsr):
            return [tensor.values(), tensor.crow_indices(), tensor.col_indices()]
        return [tensor.values(), tensor.ccol_indices(), tensor.row_indices()]


def _is_on(tensor: Tensor) -> bool:
    return hasattr(_parts(tensor)[0].untyped_storage(), "allocation")


def _size(tensor: Tensor) -> int:
    return sum(min(part.nbytes, part.untyped_storage().nbytes()) for part in _parts(tensor))


def _mark(storage):
    if not hasattr(storage, "allocation"):
        storage.allocation = _Allocation(storage.nbytes())
    return storage


def _tensors(*values) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(*value)


def _placed(result):
    for part in (part for tensor in _tensors(result) for part in _parts(tensor)):
        _mark(part.untyped_storage())
    return result


def _is_cuda(device) -> bool:
    device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    if device.type == "cuda" and device.index:
        raise RuntimeError("CUDA error: invalid device ordinal")
    return device.type == "cuda"


class _Marker:
    """A stream or an event. An event counts as unfinished until the host has next waited, which is the worst case."""

    device, device_index, cuda_stream, epoch = CUDA, 0, 0, 0

    def __init__(self, *args, **kwargs) -> None:
        self.record()

    def record(self, stream=None) -> None:
        self._epoch, self._time = _Marker.epoch, time.perf_counter()

    def record_event(self, event=None):
        return _Marker()

    def query(self) -> bool:
        return self._epoch < _Marker.epoch

    def elapsed_time(self, end) -> float:
        return 1000 * (end._time - self._time)

    def synchronize(self) -> None:
        _open[-1].wait("event")

    wait = wait_event = wait_stream = is_capturing = lambda self, *args, **kwargs: None


@contextmanager
def _on_stream(stream) -> Iterator[None]:
    before, _thread.stream = _thread.stream, stream
    try:
        yield
    finally:
        _thread.stream = before


class _Thread(threading.local):
    stream = _Marker()
    named = None  # whether the device that the present call names is the simulated one
    near = False  # whether the present call has an argument on the device


_thread, _DEFAULT_STREAM, _HostGenerator = _Thread(), _Thread.stream, torch.Generator
_open: list[Counts] = [Counts()]  # the last one belongs to the innermost block


class _AnyGenerator(type(_HostGenerator)):
    def __instancecheck__(cls, value) -> bool:
        return isinstance(value, _HostGenerator)


class _Generator(_HostGenerator, metaclass=_AnyGenerator):
    """A generator of the device. As on CUDA, it draws other numbers from a seed than the host's does."""

    device = CUDA

    def __new__(cls, device="cpu"):
        return super().__new__(cls) if _is_cuda(device) else _HostGenerator(device)

    def manual_seed(self, seed: int):
        return super().manual_seed(seed ^ 0x5EED)


@cache
def _is_composite(operator) -> bool:
    has = partial(torch._C._dispatch_has_kernel_for_dispatch_key, operator.name())
    return operator.namespace == "aten" and has(_COMPOSITE) and not has(torch._C.DispatchKey.CPU)


@contextmanager
def _pushed(module, mode) -> Iterator[None]:
    """Push a mode on this thread's stack. Entering it in the usual way would also set flags of the process."""
    module._push_mode(mode)
    try:
        yield
    finally:
        module._pop_mode()


class _Operators(_python_dispatch.TorchDispatchMode):
    _should_skip_dynamo = classmethod(lambda cls: False)  # skipping it would import the compiler, which is slow

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs, counts, name = kwargs or {}, _open[-1], operator.overloadpacket.__name__
        if _is_composite(operator):  # only inference mode lets such an operator arrive whole
            with _pushed(_python_dispatch, self):
                return operator._op_dk(_COMPOSITE, *args, **kwargs)
        tensors = list(_tensors(*args, *kwargs.values()))
        on_host = [tensor for tensor in tensors if not _is_on(tensor)]
        is_on = len(on_host) < len(tensors) if tensors else _thread.near
        if _thread.named is not None and not operator.is_view:
            is_on, on_host = _thread.named, []
        if not is_on:
            return operator(*args, **kwargs)
        if on_host and name == "copy_":
            counts.copy(_size(args[0]), _is_on(args[0]), any(args[2:]) or kwargs.get("non_blocking", False))
            if not _is_on(args[0]):
                return operator(*args, **kwargs)
        elif on_host:
            indices = list(_tensors(args[1])) if name in ("index", "index_put", "index_put_") else []
            written = [*_tensors(kwargs.get("out")), *(tensors[:1] if name.endswith("_") or indices else ())]
            for tensor in on_host:
                if any(tensor is index for index in indices):
                    counts.copy(_size(tensor), True)
                elif tensor.ndim or name in ("stack", "cat") or any(tensor is other for other in written):
                    raise RuntimeError(_MIXED.format(name))
        if name in _PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex()):
            raise NotImplementedError(f'"{name}_cuda" not implemented for {args[0].dtype}')
        if name in _PRODUCTS and operator._overloadname.startswith("dtype"):
            widened = [value.to(args[-1]) for value in args[:-1]]
            result = getattr(torch, name)(*widened, **kwargs)
        else:
            result = operator(*args, **kwargs)
        if name in _WAITS or self._has_unknown_shape(name, args, kwargs):
            counts.wait(name)
        if not (operator.is_view or name in _FREE or torch.Tag.inplace_view in operator.tags):
            counts.launches += 1
            counts.kinds |= {kind for part in _tensors(result) for kind in (part.dtype, part.layout)}
            counts.touched += sum(map(_size, _tensors(tensors, result)))
        return _placed(result)

    @staticmethod
    def _has_unknown_shape(name: str, args, kwargs) -> bool:
        if name not in ("index", "index_put", "index_put_"):
            return name == "repeat_interleave" and kwargs.get("output_size") is None
        masks = [index for index in _tensors(args[1]) if index.dtype == torch.bool and _is_on(index)]
        return bool(masks) and (name == "index" or args[2].numel() > 1)


def _call(function, args, kwargs, named=None, near=False):
    """Call a function of torch's, and tell the operators inside it where new tensors belong."""
    before, _thread.named, _thread.near = (_thread.named, _thread.near), named, near
    try:
        return function(*args, **kwargs)
    finally:
        _thread.named, _thread.near = before


def _moved(tensor: Tensor, to_device: bool, non_blocking: bool = False, **options) -> Tensor:
    if _is_on(tensor) == to_device:
        return tensor.to(**options)
    result = _call(Tensor.to, [tensor], options | {"copy": True}, named=to_device)
    _open[-1].copy(_size(result), to_device, non_blocking)
    return result


def _parsed(args, kwargs):
    """Return the device, type, `non_blocking` and memory format that the arguments of `to` ask for."""
    device, *others = torch._C._nn._parse_to(*args, **kwargs)
    return CUDA if any(map(_is_on, _tensors(*args, *kwargs.values()))) else device, *others


class _Functions(overrides.TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, counts, name = dict(kwargs or {}), _open[-1], getattr(function, "__name__", "")
        if name == "__get__":
            shown = {"device": CUDA, "is_cuda": True, "is_cpu": False}.get(getattr(function.__self__, "__name__", ""))
            return shown if shown is not None and _is_on(args[0]) else function(*args)
        if name in _UNTOUCHED:
            return function(*args, **kwargs)
        if name == "_parse_to":
            return _parsed(args, kwargs)
        if name in ("to", "type_as", "cuda", "cpu"):
            copy = kwargs.pop("copy", False)
            if name in ("cuda", "cpu"):
                args = [args[0], CPU if name == "cpu" else (args[1:] or [kwargs.pop("device", None)])[0] or CUDA]
            device, dtype, non_blocking, form = _parsed(args[1:], kwargs)
            options = {"dtype": dtype, "copy": copy, "memory_format": form or torch.preserve_format}
            if device is not None and device.type not in ("cpu", "cuda"):
                return _call(Tensor.to, [args[0], device], options, named=False)
            return _moved(args[0], _is_on(args[0]) if device is None else _is_cuda(device), non_blocking, **options)
        there = [tensor for tensor in _tensors(*args, *kwargs.values()) if _is_on(tensor)]
        if there and name == "get_device":
            return 0
        if there and name in ("numpy", "__array__", "tolist"):
            if name != "tolist" and not kwargs.get("force"):
                raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")
            return function(_moved(args[0].detach(), False), **kwargs)
        if there and name == "one_hot" and (*args, kwargs.get("num_classes", -1))[1] > 0:
            classes = (*args, kwargs.get("num_classes"))[1]  # only the CPU's version reads the labels to check them
            return args[0].new_zeros(*args[0].shape, classes).scatter_(-1, args[0][..., None], 1)
        device, generator, pins = kwargs.get("device"), kwargs.get("generator"), kwargs.pop("pin_memory", False)
        if device is None and function in _device._device_constructors():
            device = _device.CURRENT_DEVICE  # which `set_default_device` sets
        named = None if device is None else _is_cuda(device)
        is_on = bool(there) if named is None else named
        if named:
            kwargs["device"] = CPU
        if generator is not None and (generator.device.type == "cuda") != is_on:
            wanted = "cuda" if is_on else "cpu"
            raise RuntimeError(f"Expected a '{wanted}' device type for generator but found '{generator.device.type}'")
        if name in _FROM_DATA:
            result = function(*args, **kwargs)
            if name in ("tensor", "as_tensor") and there and not isinstance(args[0], Tensor):
                for tensor in there:  # each entry of the list is read on its own, into a tensor on the host
                    counts.copy(_size(tensor), False)
                is_on = bool(named)
            elif there and not name.startswith("new"):
                _placed(result)
            result = _moved(result, is_on)
        else:
            result = _call(function, args, kwargs, named, bool(there))
        counts.pinnings += bool(pins)
        return _placed(result) if there and name == "__deepcopy__" else result


@contextmanager
def _modes() -> Iterator[None]:
    with _pushed(overrides, _Functions()), _pushed(_python_dispatch, _Operators()):
        yield


def _start(thread: threading.Thread, start=threading.Thread.start) -> None:
    thread.run = _modes()(thread.run)
    start(thread)


def _runtime() -> dict:
    """Return what stands in for the functions of `torch.cuda` and `torch.accelerator`."""
    answers = {"is_available": True, "is_bf16_supported": True, "is_current_stream_capturing": False, "device_count": 1}
    answers |= {"current_device": 0, "current_device_index": 0, "current_accelerator": CUDA, "empty_cache": None}
    answers |= {"get_device_properties": H100, "get_device_name": H100.name, "get_device_capability": (9, 0)}
    answers |= {"get_per_process_memory_fraction": 1.0, "default_stream": _DEFAULT_STREAM, "init": None}
    answers |= {"set_device": None, "set_device_index": None, "device": nullcontext()}
    return {name: lambda *args, answer=answer, **kwargs: answer for name, answer in answers.items()} | {
        "Stream": _Marker,
        "Event": _Marker,
        "stream": _on_stream,
        "current_stream": lambda device=None: _thread.stream,
        "set_stream": lambda stream: setattr(_thread, "stream", stream),
        "synchronize": lambda device=None: _open[-1].wait("synchronize"),
        "mem_get_info": lambda device=None: (MEMORY - _Allocation.live, MEMORY),
        "memory_allocated": lambda device=None: _Allocation.live,
        "memory_reserved": lambda device=None: _Allocation.live,
        "max_memory_allocated": lambda device=None: _Allocation.peak,
        "reset_peak_memory_stats": lambda device=None: setattr(_Allocation, "peak", _Allocation.live),
    }


@contextmanager
def simulated_cuda() -> Iterator[Counts]:
    """Provide the device, and yield the counts of the block. A block inside another one takes over the counting."""
    with ExitStack() as stack:
        if len(_open) == 1:
            for name, value in _runtime().items():
                for module in (module for module in (torch.cuda, torch.accelerator) if hasattr(module, name)):
                    stack.enter_context(mock.patch.object(module, name, value))
            # A file says that a storage was on the device, and loading puts it there again.
            saved = (
                0,
                lambda storage: "cuda:0" if hasattr(storage, "allocation") else None,
                lambda storage, place: _mark(storage) if place.startswith("cuda") else None,
            )
            packages = [saved, *torch.serialization._package_registry]
            stack.enter_context(mock.patch.object(torch.serialization, "_package_registry", packages))
            stack.enter_context(mock.patch.object(torch, "Generator", _Generator))
            stack.enter_context(mock.patch.object(Tensor, "record_stream", lambda tensor, stream: None))
            stack.enter_context(mock.patch.object(threading.Thread, "start", _start))
            stack.enter_context(_modes())
        _open.append(Counts())
        stack.callback(_open.pop)
        yield _open[-1]
