"""Every large product, in the form that is fastest on this processor: A·x, Aᵀ·z, layers and Gram matrices."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.ops import cuda
from torchsketch.ops.devices import traits
from torchsketch.ops.memory import allocate

_PANEL, _GRAM_RUN = 256, 2048  # rows of a triangle, and terms of its sums, that are computed at a time
_THIN = 64  # vectors; beyond this a plain product runs at the machine's rate
_TILE, _WIDE = 32, 4096  # rows multiplied at a time, of blocks with so many columns or more
_RUN = 1024  # rows, at least, that one thread takes at a time
_LARGE = 1 << 20  # entries of a block, below which the orientation does not matter
_MEMORY_BOUND = 16  # vectors, up to which a product waits for memory rather than for arithmetic
_LEAST_WORK = 1 << 23  # multiplications, below which a call to oneDNN costs more than it saves


def pieces(tensor: Tensor, size: int) -> list[Tensor]:
    """Return runs of `size` rows. Unlike the results of `split`, these may be written to under autograd."""
    return [tensor[start : start + size] for start in range(0, max(len(tensor), 1), size)]


def joined(parts: list[Tensor], axis: int = 0) -> Tensor:
    """As `torch.cat`, but a single part is not copied."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)


def is_capturing() -> bool:
    """Return whether a graph is being compiled or traced. A Python loop over the batch would then fix its size."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_free_to_read(tensor: Tensor) -> bool:
    """Return whether a branch on its values would neither make a device wait nor be frozen into a graph."""
    return tensor.is_cpu and not is_capturing()


def largest_or_zero(values: Tensor, axis: int) -> Tensor:
    """Return the rectified maxima along an axis. A CPU compares bits faster, which order positive floats alike."""
    if values.dtype == torch.float32 and is_free_to_read(values) and not values.requires_grad:
        return values.view(torch.int32).amax(axis).view(torch.float32).relu()
    return values.amax(axis).relu()


def batch_pieces(batch: Tensor, size: int) -> list[Tensor]:
    return [batch] if is_capturing() else pieces(batch, size)


def _is_large_on_cpu(block: Tensor) -> bool:
    return block.device.type == "cpu" and block.numel() >= _LARGE


def _is_thin_on_cpu(block: Tensor, count: int) -> bool:
    return 1 < count <= _THIN and _is_large_on_cpu(block)


def _needs_avx512(block: Tensor, count: int) -> bool:
    """Return whether a product with `count` vectors is one that oneDNN does faster only because it uses AVX-512."""
    if not (traits(block.device).has_idle_avx512 and block.is_contiguous() and count * block.numel() >= _LEAST_WORK):
        return False
    return count > (1 if block.shape[1] >= _WIDE else _MEMORY_BOUND)


def _runs(block: Tensor, count: int) -> Tensor | None:
    """Return all but the block's last few rows as (runs, rows, d), if a product with `count` vectors gains by that."""
    if not (
        traits(block.device).has_mkl_on_amd
        and 0 < count <= 4 * _THIN
        and _is_large_on_cpu(block)
        and block.stride(1) == 1
    ):
        return None
    threads = torch.get_num_threads()
    runs = threads * max(len(block) // (threads * _RUN), 1)
    rows, step = len(block) // runs, block.stride(0)
    return block.as_strided((runs, rows, block.shape[1]), (rows * step, step, 1)) if rows >= 8 * count else None


def _onednn_linear(left: Tensor, right: Tensor, bias: Tensor | None = None, relu: bool = False) -> Tensor | None:
    """Return left @ rightᵀ, where `right` or its transpose is contiguous, or None if oneDNN cannot.

    oneDNN does not repack a tall matrix as MKL does, but this private operator may go.
    """
    if not (torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled and left.dtype == torch.float32):
        return None
    try:
        return torch.ops.mkldnn._linear_pointwise(left.contiguous(), right, bias, "relu" if relu else "none", [], "")
    except (AttributeError, RuntimeError):
        return None


def _gains_by_onednn(rows: Tensor, count: int) -> bool:
    is_plain = rows.is_cpu and rows.dtype == torch.float32 and not (is_capturing() or rows.requires_grad)
    return is_plain and traits(rows.device).has_idle_avx512 and rows.numel() * count >= _LEAST_WORK


def linear(rows: Tensor, weight: Tensor, bias: Tensor | None = None, relu: bool = False) -> Tensor:
    """Return `F.linear`, rectified if `relu`, by whichever library is faster for a large product on this processor."""
    if _gains_by_onednn(rows, weight.shape[0]) and not weight.requires_grad:
        is_fused = relu and bool(rows.sum().isfinite())  # oneDNN's ReLU turns NaN into zero
        product = _onednn_linear(rows, weight if weight.T.is_contiguous() else weight.contiguous(), bias, is_fused)
        if product is not None:
            return product.relu_() if relu and not is_fused else product
    product = F.linear(rows, weight, bias)
    return product.relu_() if relu else product


def write_linear(rows: Tensor, weight: Tensor, bias: Tensor, out: Tensor) -> Tensor:
    """Return `linear`: in `out`, unless a temporary repays itself."""
    if _gains_by_onednn(rows, len(weight)):
        return linear(rows, weight, bias)
    return torch.addmm(bias, rows, weight.T, out=out)


def add_lower_gram(total: Tensor, vectors: Tensor) -> Tensor:
    """Add vectors @ vectorsᵀ to `total` (c, c), on and below the diagonal and a little above it."""
    count, is_faster = len(vectors), _gains_by_onednn(vectors, len(vectors)) and len(vectors) >= _PANEL
    step = _PANEL if vectors.is_cpu else count
    for run in pieces(vectors.T, _GRAM_RUN) if is_faster else [vectors.T]:
        run = run.T.contiguous() if is_faster else run.T  # so that the rows of a panel are contiguous too
        for start in range(0, count, step):
            stop = min(start + step, count)
            if is_faster:
                total[start:, start:stop] += linear(run[start:], run[start:stop])
            elif traits(
                vectors.device
            ).has_mkl_on_amd:  # there MKL is a sixth faster on a tall panel than on a wide one
                total[start:, start:stop].addmm_(run[start:], run[start:stop].T)
            else:
                total[start:stop, :stop].addmm_(run[start:stop], run[:stop].T)
    return total


def gram(vectors: Tensor) -> Tensor:
    """Return vectors @ vectorsᵀ for (…, c, d), computing little more than one triangle when c is large."""
    count = vectors.shape[-2]
    if count < 192 or not vectors.is_cpu:
        return vectors @ vectors.mT
    result = allocate((*vectors.shape[:-1], count), vectors.dtype, vectors.device)
    is_summed = vectors.ndim == 2 and count >= _PANEL and _gains_by_onednn(vectors, count)
    if is_summed:
        add_lower_gram(result.zero_(), vectors)
    step = _PANEL if is_summed or count >= 768 else 96
    for start in range(0, count, step):
        stop = min(start + step, count)
        if not is_summed:
            result[..., start:stop, :stop] = vectors[..., start:stop, :] @ vectors[..., :stop, :].mT
        result[..., :start, start:stop] = result[..., start:stop, :start].mT
    return result


def _matmul_on_amd(block: Tensor, vectors: Tensor) -> Tensor:
    if block.is_contiguous() and (product := _onednn_linear(vectors, block)) is not None:
        return product
    if (runs := _runs(block, len(vectors))) is None:
        return vectors @ block.T
    product = torch.bmm(vectors.expand(len(runs), -1, -1), runs.mT).transpose(0, 1).flatten(1)
    done = product.shape[1]
    return product if done == len(block) else torch.cat([product, vectors @ block[done:].T], 1)


def matmul(block: Tensor, vectors: Tensor, bias: Tensor | None = None) -> Tensor:
    """Return vectors @ blockᵀ: (rows, d) and (c, d) give (c, rows).

    With a `bias` (c, 1) these are logits, and are laid out as the device's softmax reads them fastest.
    """
    if bias is not None:
        if block.is_cpu or block.layout != torch.strided:
            return matmul(block, vectors).contiguous().add_(bias)
        return torch.addmm(bias.T, block, vectors.T).T
    if block.layout != torch.strided:
        return (block @ vectors.T).T
    if block.dtype != vectors.dtype:
        return cuda.split_product(vectors, block.T)
    is_slow = _is_large_on_cpu(block) and traits(block.device).has_mkl_on_amd and len(vectors)
    if is_slow or _needs_avx512(block, len(vectors)):
        return _matmul_on_amd(block, vectors)
    if not _is_thin_on_cpu(block, len(vectors)):
        return vectors @ block.T
    product = _onednn_linear(block, vectors.contiguous()) if block.is_contiguous() else None
    return (block @ vectors.T.contiguous() if product is None else product).T


def rmatmul(block: Tensor, factors: Tensor) -> Tensor:
    """Return factors @ block: (rows, d) and (c, rows) give (c, d)."""
    if block.layout != torch.strided:
        return (block.t() @ factors.T).T
    if block.dtype != factors.dtype:
        return cuda.split_product(factors, block)
    if _needs_avx512(block, len(factors)) and (product := _onednn_linear(factors, block.T)) is not None:
        return product
    if (runs := _runs(block, len(factors))) is not None:
        done = runs.shape[0] * runs.shape[1]
        total = torch.bmm(factors[:, :done].unflatten(1, runs.shape[:2]).transpose(0, 1), runs).sum(0)
        return total if done == len(block) else total.addmm_(factors[:, done:], block[done:])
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


def half_matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return left @ right in float32, for float16 operands. Without tensor cores it gives the same numbers, slowly."""
    if not left.is_cpu and hasattr(torch.ops.aten.mm, "dtype"):
        return torch.mm(left, right, out_dtype=torch.float32)  # type: ignore[call-overload,no-any-return]
    return left.float() @ right.float()
