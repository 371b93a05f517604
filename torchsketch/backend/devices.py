"""How the kinds of device differ: what each can do, the sizes of its blocks, and the prices of its work.

Other modules ask for one of these traits, and never for the kind itself.
"""

from dataclasses import dataclass, replace

import torch

from torchsketch.backend.prices import CPU_PRICES, GPU_PRICES, Prices

HOST = torch.device("cpu")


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
    sums_long_products: bool = True  # see `long_products.py`
    shares_host_memory: bool = False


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
