"""The two products with a block of rows, each in the orientation that is fastest for thin factors."""

import torch
from torch import Tensor

_THIN = 64  # vectors; beyond this a plain product runs at the machine's rate
_TILE, _WIDE = 32, 4096  # rows multiplied at a time, of blocks with so many columns or more


def pieces(tensor: Tensor, size: int) -> list[Tensor]:
    """Return runs of `size` rows, as slices: some backends lack `split` and `unbind`."""
    return [tensor[start : start + size] for start in range(0, max(len(tensor), 1), size)]


def is_capturing() -> bool:
    """Is a graph being recorded? A Python loop over the batch would then fix the batch's size."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def batch_pieces(batch: Tensor, size: int) -> list[Tensor]:
    return [batch] if is_capturing() else pieces(batch, size)


def _is_thin_on_cpu(block: Tensor, count: int) -> bool:
    return block.device.type == "cpu" and 1 < count <= _THIN and block.numel() >= 1 << 20


def _onednn_linear(block: Tensor, vectors: Tensor) -> Tensor | None:
    """oneDNN does not repack a tall matrix as MKL does. The operator is private, so it may be missing."""
    usable = torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled
    if not usable or block.dtype != torch.float32 or not block.is_contiguous():
        return None
    try:
        return torch.ops.mkldnn._linear_pointwise(block, vectors.contiguous(), None, "none", [], "")
    except (AttributeError, RuntimeError):
        return None


def images(block: Tensor, vectors: Tensor) -> Tensor:
    """Return vectors @ blockᵀ: (rows, d) and (c, d) give (c, rows), not always contiguous."""
    if block.layout != torch.strided:
        return (block @ vectors.T).T
    if not _is_thin_on_cpu(block, len(vectors)):
        return vectors @ block.T
    product = _onednn_linear(block, vectors)
    return (block @ vectors.T.contiguous() if product is None else product).T


def combinations(block: Tensor, factors: Tensor) -> Tensor:
    """Return factors @ block: (rows, d) and (c, rows) give (c, d)."""
    if block.layout != torch.strided:
        return (block.t() @ factors.T).T
    threads = torch.get_num_threads()
    tiles = len(block) // (threads * _TILE)
    if not tiles or block.shape[1] < _WIDE or block.stride(1) != 1 or not _is_thin_on_cpu(block, len(factors)):
        return factors @ block
    # Each thread reads its own stretch of memory, so few rows at a time that the processor can prefetch them all.
    even, total = threads * tiles * _TILE, block.new_zeros(threads, len(factors), block.shape[1])
    parts = factors[:, :even].unflatten(1, (threads, tiles, _TILE)).permute(2, 1, 0, 3).contiguous()
    for part, rows in zip(parts, block[:even].unflatten(0, (threads, tiles, _TILE)).unbind(1), strict=True):
        total.baddbmm_(part, rows)
    return total.sum(0).addmm_(factors[:, even:], block[even:])
