"""Which floating-point type work runs in, and the global modes that keep products exact."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchsketch.ops.devices import traits

_LONGEST, _CHUNK = 32_766, 16_384

# Inside `full_precision`, this holds functions that re-enter the caller's autocast and default device.
_users_modes: ContextVar[tuple[Callable[[], Any], ...] | None] = ContextVar("the caller's modes", default=None)
_owner: ContextVar[int | None] = ContextVar("the thread that entered it", default=None)


class ChunkedProducts(TorchDispatchMode):
    """Sums each such product in chunks. As a mode it reaches every product, whichever function asks for it."""

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        full_name, kwargs = operator.overloadpacket.__name__, kwargs or {}
        name, added, left, right = full_name.rstrip("_"), None, None, None
        if name in ("mm", "bmm"):
            left, right = args[:2]
        elif name in ("addmm", "baddbmm"):
            added, left, right = args[:3]
        elif name == "linear" and args[1].ndim == 2:
            left, right, added = args[0], args[1].T, (*args, None)[2]
        is_long = left is not None and left.shape[-1] > _LONGEST
        if left is None or right is None or not is_long or {left.layout, right.layout} != {torch.strided}:
            return operator(*args, **kwargs)
        total: Tensor = left[..., :_CHUNK] @ right[..., :_CHUNK, :]
        for start in range(_CHUNK, left.shape[-1], _CHUNK):
            total += left[..., start : start + _CHUNK] @ right[..., start : start + _CHUNK, :]
        total *= kwargs.get("alpha", 1)
        if added is not None and kwargs.get("beta", 1):
            total.add_(added, alpha=kwargs.get("beta", 1))
        out = added if full_name.endswith("_") else kwargs.get("out")
        return total if out is None else out.copy_(total)


def accumulation_dtype(device: torch.device) -> torch.dtype:
    """Return the type for long sums on `device`. That is float64, except on MPS, which has none."""
    return torch.float64 if traits(device).has_float64 else torch.float32


def working_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Return the type in which values of `dtype` are solved, which is float32 or float64."""
    return accumulation_dtype(device) if dtype == torch.float64 else torch.float32


@contextmanager
def _switch(owner: Any, value: str) -> Iterator[None]:
    before, owner.fp32_precision = owner.fp32_precision, value
    try:
        yield
    finally:
        owner.fp32_precision = before


def _older_setting(products: list[Any]) -> str:
    """Return `get_float32_matmul_precision`, which refuses to answer while the newer switches disagree with it."""
    for values in (("ieee", "ieee"), ("tf32", "tf32"), ("tf32", "bf16")):
        with _switch(products[0], values[0]), _switch(products[1], values[1]), suppress(RuntimeError):
            return torch.get_float32_matmul_precision()
    return "highest"


@contextmanager
def _exact_products() -> Iterator[None]:
    """Turn off TF32 and bfloat16 products by the older switch, which keeps the newer ones of torch 2.9 in step."""
    backends: Any = torch.backends
    products = [backends.cuda.matmul, backends.mkldnn.matmul] if hasattr(backends, "fp32_precision") else []
    if products and all(owner.fp32_precision in ("none", "ieee") for owner in products):
        yield
        return
    with ExitStack() as parents:  # a switch that is not set reads as its parent, and must not be restored as that
        for owner in (backends, backends.cudnn, backends.mkldnn) if products else ():
            parents.enter_context(_switch(owner, "none"))
        own = [owner.fp32_precision for owner in products]
        older = _older_setting(products) if products else torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for owner, value in zip(products, own, strict=True):
            owner.fp32_precision = value


@contextmanager
def _exact_convolutions() -> Iterator[None]:
    """cuDNN has switches of its own for TF32, which are on by default. The older one must agree with the newer two."""
    cudnn: Any = torch.backends.cudnn
    with ExitStack() as stack:
        for owner in (cudnn.conv, cudnn.rnn) if hasattr(cudnn, "conv") else ():
            stack.callback(setattr, owner, "fp32_precision", owner.fp32_precision)
        with suppress(RuntimeError):  # it cannot be read once the user has set the newer ones
            stack.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
            cudnn.allow_tf32 = False
        if hasattr(cudnn, "conv"):
            cudnn.conv.fp32_precision = cudnn.rnn.fp32_precision = "ieee"
        yield


class _SharedExactProducts:
    """The switches belong to the process, so the first thread in sets them and the last one out restores them."""

    def __init__(self) -> None:
        self._lock, self._inside, self._restore = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._restore.enter_context(_exact_products())
                self._restore.enter_context(_exact_convolutions())
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._restore.close()

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Step out for the body, which gets the user's switches unless another thread is inside."""
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()


_EXACT_PRODUCTS = _SharedExactProducts()


def _autocast_kinds(device: torch.device) -> list[str]:
    return [kind for kind in ("cpu", "cuda", "mps") if kind in ("cpu", device.type) and torch.is_autocast_enabled(kind)]


@contextmanager
def without_autocast(device: torch.device) -> Iterator[None]:
    with ExitStack() as stack:
        for kind in _autocast_kinds(device):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


@contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """Turn off autocast and TF32, and on MPS keep products short enough to be right. Gradients still flow."""
    with (
        without_autocast(device),
        _EXACT_PRODUCTS,
        nullcontext() if traits(device).sums_long_products else ChunkedProducts(),
    ):
        yield


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autograd, inference mode, autocast, TF32 and any default device, and restore them on the way out."""
    # Autocast's cache would hand weights that were cast without gradients to the caller's next step.
    modes: list[Callable[[], Any]] = [
        partial(torch.autocast, kind, torch.get_autocast_dtype(kind), cache_enabled=False)
        for kind in _autocast_kinds(device)
    ]
    with ExitStack() as stack:
        for mode in (torch.inference_mode(False), exact_products(device)):
            stack.enter_context(mode)
        stack.enter_context(torch.no_grad())
        if (default := torch.empty(0).device).type != "cpu":
            modes.append(partial(torch.device, default))
            stack.enter_context(torch.device("cpu"))
        stack.callback(_users_modes.reset, _users_modes.set(tuple(modes)))
        stack.callback(_owner.reset, _owner.set(threading.get_ident()))
        yield


@contextmanager
def users_modes() -> Iterator[None]:
    """Give the caller's autocast, TF32 and default device back to code of the user's, which may rely on them."""
    with ExitStack() as stack:
        modes = _users_modes.get()
        for mode in modes or ():
            stack.enter_context(mode())
        if (
            modes is not None and _owner.get() == threading.get_ident()
        ):  # a thread that fetches runs beside our products
            stack.enter_context(_EXACT_PRODUCTS.suspended())
        stack.callback(_users_modes.reset, _users_modes.set(None))
        yield


def call_exactly(function: Callable[..., torch.Tensor], device: torch.device, *args: Any, **named: Any) -> torch.Tensor:
    """Call a layer under `exact_products`.

    A graph that is being compiled cannot switch TF32, but does drop autocast.
    """
    if not torch.compiler.is_compiling():
        with exact_products(device):
            return function(*args, **named)
    if device.type in ("cpu", "cuda") and torch.is_autocast_enabled(device.type):
        with torch.autocast(device.type, enabled=False):
            return function(*args, **named)
    return function(*args, **named)


def without_denormals(values: torch.Tensor, least: float) -> torch.Tensor:
    """Raise `values` to `least` in place, on a CPU only. There, products of tiny numbers are very slow."""
    return values.clamp_min_(least) if values.is_cpu else values
