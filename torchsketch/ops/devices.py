"""How the kinds of device differ: what each can do, the sizes of its blocks, and the prices of its work.

Other modules ask for one of these traits, and never for the kind itself.
"""

import os
import platform
import re
from dataclasses import dataclass, replace
from pathlib import Path

import torch

HOST = torch.device("cpu")


# What each kind of work costs on a device. The unit is one floating-point operation of a large matrix product.


@dataclass(frozen=True)
class Prices:
    read: float  # reading one entry of a matrix in a product with one vector; twice that with several
    logit: float  # evaluating the loss at one logit
    launch: float  # the fixed overhead of the operators in one step of a solver
    cholesky: float  # a Cholesky factorisation, over the cube of the matrix's side
    eigh: float  # the same for an eigendecomposition in float64
    triangle: float  # a Gram matrix, for each row and pair of columns

    def product(self, rows: float, n_columns: float, vectors: int, fetch: float = 0) -> float:
        """`fetch` is the price of an entry that has to be brought or computed first."""
        return rows * n_columns * (fetch + max(2 * vectors, self.read * min(vectors, 2)))

    def sparse_product(self, entries: float, vectors: int) -> float:
        """A stored entry costs about as much as ten dense ones."""
        return self.product(entries, 10, vectors)

    def gram(self, rows: float, n_columns: float) -> float:
        return rows * n_columns * (self.triangle * n_columns + 4 * self.read)  # the rows are copied and centred


CPU_PRICES = Prices(read=36, logit=800, launch=1e8, cholesky=0.7, eigh=25, triangle=1.15)

# Not measured; `torchsketch check` prints a device's own beside these. NVIDIA's data sheet gives an H100 67 TFLOP/s in
# float32, 3.35 TB/s from its memory and 64 GB/s each way over PCIe 5, which makes `read` and BUS. The others are
# guesses: sixty operators of 7 µs, factorisations that fill a GPU badly, and a Gram matrix computed whole.
GPU_PRICES = Prices(read=80, logit=1600, launch=3e10, cholesky=6, eigh=200, triangle=2)
BUS = 4200  # an entry that is held on the host


@dataclass(frozen=True, kw_only=True)
class Sizes:
    """How many entries are worked on at a time. A CPU's sizes fit its caches, and a GPU's keep all of it busy."""

    small_tile: int  # of values that many operators sweep in turn, as the stages of a transform do
    tile: int  # of values that a few operators sweep
    block: int  # of a product's result, or of rows that are gathered
    copied: int  # of rows that are cast, or that cross to the device
    logits: int  # of a fused pass, which holds about ten arrays of that size
    logit_rows: int  # the most rows of those
    responses: int  # of a convolutional map
    filters: int  # that give those responses
    gram_rows: int  # that are added to a Gram matrix
    kernel_side: int  # of a tile of a kernel matrix
    feature_bytes: int  # of a block of A that a feature map computes
    feature_rows: int  # the most rows of that block
    backbone_entries: int  # of the inputs to one call of a backbone
    backbone_inputs: tuple[int, int]  # the most in that call: of images or texts, and of vectors


@dataclass(frozen=True, kw_only=True)
class Traits:
    sizes: Sizes
    prices: Prices
    queues_work: bool  # whether operators run behind the host, so that reading a value means waiting for them
    prefetches: bool  # whether a thread may fetch inputs. A CPU has no core to spare, and MPS is not thread-safe.
    has_float64: bool = True
    has_bfloat16: bool = True
    has_sparse_rows: bool = True
    multiplies_into_slices: bool = True
    sums_long_products: bool = True  # see `ChunkedProducts`
    shares_host_memory: bool = False
    # On AMD's processors MKL shares a thin product badly among threads. oneDNN, or a batch of runs, is twice as fast.
    has_mkl_on_amd: bool = False
    # Nor does MKL use their AVX-512. oneDNN does, which doubles the rate of a product that is bound by arithmetic.
    has_idle_avx512: bool = False


def _about_the_processor() -> str:
    try:
        with Path("/proc/cpuinfo").open() as file:
            return file.read(256)
    except OSError:
        return platform.processor()


_MKL_ON_AMD = torch.backends.mkl.is_available() and "AuthenticAMD" in _about_the_processor()
CPU = Traits(
    sizes=Sizes(
        small_tile=1 << 18,
        tile=1 << 20,
        block=1 << 22,
        copied=1 << 21,
        logits=1 << 18,
        logit_rows=2048,
        responses=1 << 20,
        filters=256,
        gram_rows=2048,
        kernel_side=2048,
        feature_bytes=1 << 25,
        feature_rows=8192,
        backbone_entries=1 << 20,
        backbone_inputs=(64, 1024),
    ),
    prices=CPU_PRICES,
    queues_work=False,
    prefetches=False,
    has_mkl_on_amd=_MKL_ON_AMD,
    has_idle_avx512=_MKL_ON_AMD and torch.backends.cpu.get_cpu_capability() == "AVX512",
)
CUDA = Traits(
    sizes=Sizes(
        small_tile=1 << 26,
        tile=1 << 26,
        block=1 << 26,
        copied=1 << 24,
        logits=1 << 24,
        logit_rows=65536,
        responses=1 << 27,
        filters=1 << 16,
        gram_rows=1 << 14,
        kernel_side=8192,
        feature_bytes=1 << 28,
        feature_rows=65536,
        backbone_entries=1 << 25,
        backbone_inputs=(256, 8192),
    ),
    prices=GPU_PRICES,
    queues_work=True,
    prefetches=True,
)
MPS = replace(
    CUDA,
    prefetches=False,
    has_float64=False,
    has_bfloat16=False,  # before macOS 14
    has_sparse_rows=False,
    multiplies_into_slices=False,
    sums_long_products=False,
    shares_host_memory=True,
)
TRAITS = {"cpu": CPU, "cuda": CUDA, "mps": MPS}


def traits(device: torch.device) -> Traits:
    """Return the traits of a device. An accelerator of another kind is taken to be like CUDA."""
    return TRAITS.get(device.type, CUDA)


def sizes(device: torch.device) -> Sizes:
    return traits(device).sizes


def queues_work(device: torch.device) -> bool:
    return traits(device).queues_work


def synchronise(device: torch.device) -> None:
    """Wait for queued work, so that a clock reads true."""
    if queues_work(device):
        torch.accelerator.synchronize(device)


def named_device(name: str | None, may_choose_mps: bool = False) -> torch.device:
    """Return the device of this name, or without one a GPU if there is any. Under torchrun each rank has its own."""
    name = name or ("mps" if may_choose_mps and torch.backends.mps.is_available() else None)
    name = name or ("cuda" if torch.cuda.is_available() else "cpu")
    return torch.empty(0, device=f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if name == "cuda" else name).device


def hardware(device: torch.device) -> dict[str, str]:
    """Return the kind of device and its model's name."""
    if device.type == "cuda":
        return {"device": "cuda", "device_name": torch.cuda.get_device_name(device)}
    model = re.search(r"model name\s*: (.*)", _about_the_processor())
    return {"device": device.type, "device_name": model[1] if model else platform.processor() or platform.machine()}
