"""Which floating-point type work runs in, and the global modes that would lower it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


def widest(device: torch.device) -> torch.dtype:
    """Return the most precise real type on `device`: MPS has no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def working(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Return the type that values of `dtype` are solved in: float32 or better."""
    return widest(device) if dtype == torch.float64 else torch.float32


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autograd, inference mode, autocast and TF32, and restore them on the way out."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        for kind in {"cpu", device.type} & {"cpu", "cuda", "mps"}:
            stack.enter_context(torch.autocast(kind, enabled=False))
        if hasattr(torch.backends, "fp32_precision"):  # the switches of torch 2.9 and later
            for products in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
                stack.callback(setattr, products, "fp32_precision", products.fp32_precision)
                products.fp32_precision = "ieee"
        else:
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        yield


def synchronise(device: torch.device) -> None:
    """Wait for queued work, so that a clock reads true."""
    if device.type in ("cuda", "mps"):
        torch.accelerator.synchronize(device)
