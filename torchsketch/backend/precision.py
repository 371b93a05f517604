"""Which floating-point type work runs in, and the global modes that would lower it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any

import torch

MPS_TYPES = {"mps"}  # the devices that are treated as Apple's; tests add a stand-in
_users_device: ContextVar[torch.device | None] = ContextVar("default device", default=None)


def is_mps(device: torch.device) -> bool:
    return device.type in MPS_TYPES


def widest(device: torch.device) -> torch.dtype:
    """Return the most precise real type on `device`: MPS has no float64."""
    return torch.float32 if is_mps(device) else torch.float64


def working(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Return the type that values of `dtype` are solved in: float32 or better."""
    return widest(device) if dtype == torch.float64 else torch.float32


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
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autograd, inference mode, autocast, TF32 and any default device, and restore them on the way out."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        for kind in {"cpu", device.type} & {"cpu", "cuda", "mps"}:
            stack.enter_context(torch.autocast(kind, enabled=False))
        stack.enter_context(_exact_products())
        if (default := torch.empty(0).device).type != "cpu":
            stack.callback(_users_device.reset, _users_device.set(default))
            stack.enter_context(torch.device("cpu"))
        yield


def users_default_device() -> AbstractContextManager[Any]:
    """Give the default device back to code of the user's, which may rely on it."""
    return _users_device.get() or nullcontext()


def synchronise(device: torch.device) -> None:
    """Wait for queued work, so that a clock reads true."""
    if device.type in ("cuda", "mps"):
        torch.accelerator.synchronize(device)
