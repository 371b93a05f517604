"""Measuring a device: the operators and reads of a fit, and the prices that the planner assumes."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchsketch.ops.devices import Prices, synchronise
from torchsketch.ops.linalg import eigh, try_cholesky
from torchsketch.ops.precision import accumulation_dtype, full_precision
from torchsketch.ops.products import gram, matmul
from torchsketch.ops.random import Random
from torchsketch.ops.softmax import cross_entropy

_STEP_OPERATORS = 60  # about, in one step of Newton's method


class _Operators(TorchDispatchMode):
    count = views = scalars = 0

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count, self.views = self.count + 1, self.views + operator.is_view
        self.scalars += operator is torch.ops.aten._local_scalar_dense.default
        return operator(*args, **kwargs or {})


class _Lists(TorchFunctionMode):
    calls = values = 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.tolist:
            self.calls, self.values = self.calls + 1, self.values + args[0].numel()
        return function(*args, **kwargs or {})


def count_work(work: Callable[[], object]) -> dict[str, int]:
    """Return the operators of `work`, those of them that are only views, its reads, and the values in those."""
    with _Operators() as operators, _Lists() as lists:
        work()
    return {
        "operators": operators.count,
        "views": operators.views,
        "reads": operators.scalars + lists.calls,
        "values": operators.scalars + lists.values,
    }


def measure_prices(device: torch.device, side: int) -> Prices:
    """Time each kind of work on matrices of about this `side`, in units of one operation of a large product."""

    def seconds(work: Callable[[], object]) -> float:
        times = []
        for _ in range(3):
            synchronise(device)
            began = time.perf_counter()
            work()
            synchronise(device)
            times.append(time.perf_counter() - began)
        return min(times)

    def step() -> float:
        for _ in range(_STEP_OPERATORS):
            scalar.add_(1)
        return float(scalar)

    with full_precision(device):
        tall, scalar = Random(0, device=device).normal(8 * side, side), torch.zeros((), device=device)
        square, logits, system = tall[:side], tall.view(8, -1), gram(tall.T)
        labels = torch.zeros_like(logits[:1], dtype=torch.long)
        small = system[: side // 2, : side // 2].to(accumulation_dtype(device))
        unit = seconds(lambda: matmul(tall, square)) / (2 * tall.numel() * side)
        return Prices(
            read=seconds(lambda: matmul(tall, square[:1])) / tall.numel() / unit,
            logit=seconds(lambda: cross_entropy(logits, labels)) / logits.numel() / unit,
            launch=seconds(step) / unit,
            cholesky=seconds(lambda: try_cholesky(system)) / side**3 / unit,
            eigh=seconds(lambda: eigh(small)) / len(small) ** 3 / unit,
            triangle=seconds(lambda: gram(tall.T)) / (tall.numel() * side) / unit,
        )
