"""Factorisations with checks and fallbacks, and an orthonormalisation that drops linearly dependent vectors."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.ops.devices import queues_work
from torchsketch.ops.group import ALONE, Group
from torchsketch.ops.precision import accumulation_dtype
from torchsketch.ops.products import gram, linear
from torchsketch.ops.transfers import fetch, send

_FEW = 64  # rows, up to which Cholesky factors orthonormalise faster than an eigendecomposition does on a CPU
_SMALL = 512  # the side of a matrix that the host decomposes. A GPU is poorly filled by it, and would wait twice.


def solve_triangular(factor: Tensor, right: Tensor, *, upper: bool, left: bool = True) -> Tensor:
    """As torch's, which on MPS is wrong for a strided view with an offset (pytorch 176335). Such a view is copied."""
    factor, right = (part.contiguous() if part.storage_offset() else part for part in (factor, right))
    return torch.linalg.solve_triangular(factor, right, upper=upper, left=left)


def cholesky_solve(factor: Tensor, rows: Tensor) -> Tensor:
    """Return rows @ (factor factorᵀ)⁻¹."""
    half = solve_triangular(factor, rows.T, upper=False)
    return solve_triangular(factor.T, half, upper=True).T.contiguous()


def triangular_inverse(factors: Tensor) -> Tensor:
    """Invert lower factors. For many right-hand sides, a product with the inverse is faster than a solve."""
    identity = torch.eye(factors.shape[-1], dtype=factors.dtype, device=factors.device)
    return solve_triangular(factors, identity, upper=False)


def _is_factor(factors: Tensor, failed: Tensor) -> Tensor:
    """Return whether all of these are valid Cholesky factors. Some LAPACK builds return NaN and report success."""
    least = torch.add(factors.diagonal(0, -2, -1).min(), factors.sum(), alpha=0)  # NaN unless all is finite
    return (least > 0) > failed.any()


def _cholesky_ex(matrices: Tensor) -> tuple[Tensor, Tensor]:
    try:
        factors, failed = torch.linalg.cholesky_ex(matrices)
    except NotImplementedError:  # as on MPS in torch 2.6
        factors, failed = (part.to(matrices.device) for part in torch.linalg.cholesky_ex(matrices.cpu()))
    return factors, failed


def try_cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return lower factors, and whether all of them are sound, without reading the device."""
    factors, failed = _cholesky_ex(matrices)
    return factors, _is_factor(factors, failed)


def cholesky(matrices: Tensor) -> Tensor:
    """Return lower factors of positive semi-definite matrices, for use as preconditioners.

    Where the device fails, NumPy factors them in float64, with the diagonal raised as little as will do.
    """
    factors, sound = try_cholesky(matrices)
    if sound:
        return factors
    precise, info = matrices.cpu().double().clone(), torch.finfo(matrices.dtype)
    lift, diagonal = info.eps, precise.diagonal(dim1=-2, dim2=-1).abs_()  # centring can cancel an entry to below zero
    while lift < 1e3 and precise.isfinite().all():
        diagonal.mul_(1 + lift).add_(lift**2 * diagonal.amax(-1, keepdim=True) + info.tiny)
        with suppress(np.linalg.LinAlgError):
            factors = torch.from_numpy(np.linalg.cholesky(precise.numpy())).to(matrices.dtype)
            if _is_factor(factors, torch.zeros(())):
                return factors.to(matrices.device)
        lift *= 8
    raise FloatingPointError(f"the Hessian overflows {matrices.dtype}; rescale the features or use float64")


def unchecked_cholesky(matrices: Tensor, group: Group = ALONE) -> tuple[Tensor, Callable[[], bool]]:
    """Return lower factors, and what tells whether they are sound. A GPU's answer comes with its next read."""
    if not queues_work(matrices.device):
        return cholesky(matrices), lambda: True
    factors, failed = _cholesky_ex(matrices)
    failures, total = group.later(failed), group.later(factors.sum())
    return factors, lambda: not failures.get().any() and bool(total.get().isfinite())


def nystrom_factor(kernel: Tensor, jitter: float = 0.0) -> Tensor:
    """Return the lower Cholesky factor of the `kernel` among some landmarks, which is overwritten.

    Its diagonal is raised by a few times the factor's own rounding, and by `jitter` times the mean sum of a row.
    """
    lift = jitter * kernel.sum(1).mean()
    kernel.diagonal().mul_(1 + 4 * len(kernel) * torch.finfo(kernel.dtype).eps).add_(lift)
    return cholesky(kernel)


def _decomposes(matrix: Tensor, values: Tensor, vectors: Tensor) -> bool:
    """Return whether the eigenpairs have the right shapes and reproduce the matrix's product with one vector."""
    if values.shape != matrix.shape[:1] or vectors.shape != matrix.shape:
        return False
    probe = torch.arange(1, len(matrix) + 1, dtype=matrix.dtype, device=matrix.device).sin()
    error = (vectors @ (values * (probe @ vectors)) - matrix @ probe).abs().max()
    return bool(error <= 1000 * len(matrix) ** 0.5 * torch.finfo(matrix.dtype).eps * matrix.abs().sum(1).max())


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return ascending eigenvalues and eigenvectors (columns) of a symmetric matrix, checked.

    In float32 some processors return NaN without raising. The host then works in float64, and at last NumPy does.
    """
    if len(matrix) <= _SMALL and not matrix.is_cpu:
        values, vectors = eigh(*fetch(matrix))
        return send(values, matrix.device), send(vectors, matrix.device)
    matrix = torch.lerp(matrix, matrix.T, 0.5)
    attempts: tuple[Callable[[], Any], ...] = (
        lambda: torch.linalg.eigh(matrix),
        lambda: torch.linalg.eigh(matrix.cpu().double()),
        lambda: map(torch.from_numpy, np.linalg.eigh(matrix.cpu().double().numpy())),
    )
    for attempt in attempts:
        with suppress(RuntimeError, np.linalg.LinAlgError):
            values, vectors = (part.to(matrix.dtype).to(matrix.device) for part in attempt())
            if _decomposes(matrix, values, vectors):
                return values, vectors
    raise FloatingPointError(f"an eigendecomposition overflows {matrix.dtype}; rescale the features or use float64")


def whitener(products: Tensor, cutoff: float, group: Group = ALONE) -> Tensor:
    """Return T (r, c) with T @ products @ Tᵀ = I, without eigenvalues under `cutoff` of the largest."""
    values, vectors = eigh(products)
    transform = group.broadcast(vectors.T * values.clamp_min(torch.finfo(values.dtype).tiny).rsqrt()[:, None])
    rank = int(group.read((values > cutoff * values[-1].clamp_min(0)).sum())[0])
    return transform[len(transform) - rank :].flip(0)


def _cholesky_qr(rest: Tensor, known: Tensor, group: Group) -> Tensor | None:
    """Orthonormalise rows of unit length against `known` by CholeskyQR2, with one read of the device.

    Many rows are seldom well conditioned, so they get a shifted round first (Fukaya et al.). Return None if the rows
    are not independent enough for that.
    """
    factors, eps, is_many = [], torch.finfo(rest.dtype).eps, len(rest) > _FEW
    is_zero = ~rest.any(1) if is_many else None  # as are the columns of a CountSketch that no row fell into
    for shift in (10 * len(rest) * eps, 0, 0) if is_many else (0, 0):
        rest = torch.addmm(rest, rest @ known.T, known, alpha=-1) if len(known) else rest
        products = rest @ rest.T
        if is_zero is not None:
            products.diagonal().add_(shift or is_zero)
        factors.append(factor := group.broadcast(_cholesky_ex(products)[0]))
        rest = solve_triangular(factor, rest, upper=False)
    rest = rest.contiguous()
    products = rest @ rest.T
    if is_zero is None:  # so small that the host judges them
        return rest if _is_orthonormal(*_errors(group.fetch(products, *(factor.mT for factor in factors)))) else None
    products.diagonal().add_(is_zero)
    is_zero, *errors = group.fetch(is_zero, *_errors([products, *factors]))
    if not _is_orthonormal(*errors):
        return None
    return rest[send((~is_zero).nonzero()[:, 0], rest.device)] if is_zero.any() else rest


def _errors(matrices: list[Tensor]) -> tuple[Tensor, Tensor]:
    """From a Gram matrix and its factors, return the first and last one's distance from I, and the pivots."""
    ends = torch.stack([matrices[0], matrices[-1]])
    ends.diagonal(0, 1, 2).sub_(1)
    return torch.linalg.vector_norm(ends, torch.inf, (1, 2)), torch.stack([part.diagonal() for part in matrices[1:]])


def _is_orthonormal(errors: Tensor, pivots: Tensor) -> bool:
    """The result must be orthonormal, the last round must have changed little, and no row may be mere rounding."""
    eps = torch.finfo(pivots.dtype).eps
    return bool(errors[0] < 100 * eps and errors[1] < 0.25 and pivots.prod(0).abs().min() > 30 * eps)


def orthonormalise(
    vectors: Tensor, basis: Tensor | None = None, group: Group = ALONE, overwrite: bool = False
) -> Tensor:
    """Return orthonormal rows for what `vectors` (c, d) add to the orthonormal rows of `basis`.

    Two rounds of whitening by the Gram matrix run at the speed of matrix products. They resolve singular
    values down to about √eps of the largest, so when the first round drops a direction, what is left of
    `vectors` is taken up again, until only rounding remains.
    """
    eps, tiny = torch.finfo(vectors.dtype).eps, torch.finfo(vectors.dtype).tiny
    known = vectors[:0] if basis is None else basis
    found = vectors[:0]
    rest = vectors if overwrite else torch.empty_like(vectors)
    if queues_work(rest.device) and (wide := accumulation_dtype(rest.device)) != rest.dtype:
        torch.div(vectors, torch.linalg.vector_norm(vectors, 2, 1, True, dtype=wide).clamp_min_(tiny), out=rest)
    else:  # the first scaling keeps the squares of the second in range
        F.normalize(F.normalize(vectors, torch.inf, 1, tiny, out=rest), 2, 1, tiny, out=rest)

    is_quicker = queues_work(rest.device) or (len(known) > 0 and len(rest) <= _FEW)
    has_room = 0 < len(rest) <= rest.shape[1] - len(known)
    if is_quicker and has_room and (quick := _cholesky_qr(rest, known, group)) is not None:
        return quick

    def project(part: Tensor) -> Tensor:
        for rows in (known, found):
            if len(rows):
                part.addmm_(part @ rows.T, rows, alpha=-1)
        return part

    room = min(len(vectors), vectors.shape[1] - len(known))
    while len(found) < room and group.read(project(rest).norm(dim=1).max())[0] > 30 * eps:
        transform = whitener(gram(rest), 30 * eps, group)[: room - len(found)]
        if not len(transform):
            break
        fresh = project(linear(transform, rest.T))
        products = gram(fresh).to(accumulation_dtype(fresh.device))
        factor, sound = try_cholesky(products)
        if group.read((sound & (factor.diagonal().min() > 0.5)).float())[0]:
            for start in range(0, fresh.shape[1], 4096):
                part = fresh[:, start : start + 4096]
                part.copy_(solve_triangular(factor.to(fresh.dtype).T, part.T, upper=True, left=False).T)
        elif group.read(products.diagonal().max())[0] > 0.25:  # some of it was rounding error
            fresh = whitener(products, 0.1, group).to(fresh.dtype) @ fresh
        else:
            break
        found = torch.cat([found, fresh]) if len(found) else fresh
    return found.contiguous()
