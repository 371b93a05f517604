"""Measuring the prices that the planner assumes."""

import time
from collections.abc import Callable

import torch

from torchsketch.backend.devices import synchronise
from torchsketch.backend.linalg import eigh, try_cholesky
from torchsketch.backend.precision import accumulation_dtype, full_precision
from torchsketch.backend.prices import Prices
from torchsketch.backend.products import gram, matmul
from torchsketch.backend.random import Random
from torchsketch.backend.softmax import cross_entropy

_STEP_OPERATORS = 60  # about, in one step of Newton's method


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
