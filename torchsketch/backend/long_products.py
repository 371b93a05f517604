"""On M1 and M2, MPS gets a product wrong if it sums over 32,767 terms or more (pytorch issues 193487 and 195163)."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

_LONGEST, _CHUNK = 32_766, 16_384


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
