"""Factorisations that do not fail, and orthonormalisation that drops what is not there."""

import torch
from torch import Tensor

from torchsketch.backend.group import ALONE, Group
from torchsketch.backend.memory import allocate
from torchsketch.backend.precision import widest


def gram(vectors: Tensor) -> Tensor:
    """Return vectors @ vectorsᵀ for (…, c, d), computing little more than one triangle when c is large."""
    count = vectors.shape[-2]
    if count < 192 or vectors.device.type != "cpu":
        return vectors @ vectors.mT
    result = vectors.new_empty(*vectors.shape[:-1], count)
    step = 96 if count < 768 else 256
    for start in range(0, count, step):
        stop = min(start + step, count)
        panel = vectors[..., start:stop, :] @ vectors[..., :stop, :].mT
        result[..., :stop, start:stop] = panel.mT
        result[..., start:stop, :stop] = panel
    return result


def cholesky(matrices: Tensor) -> Tensor:
    """Return lower factors of positive semi-definite matrices, for use as preconditioners.

    Where rounding defeats the device, the host factors in float64 with the diagonal raised as little as
    will do.
    """
    factors, failed = torch.linalg.cholesky_ex(matrices)
    if not failed.any():
        return factors
    wide = matrices.cpu().double().clone()
    lift = torch.finfo(matrices.dtype).eps
    while lift < 1e3:
        wide.diagonal(dim1=-2, dim2=-1).mul_(1 + lift).add_(torch.finfo(matrices.dtype).tiny)
        factors, failed = torch.linalg.cholesky_ex(wide)
        if not failed.any():
            return factors.to(matrices.dtype).to(matrices.device)
        lift *= 8
    raise FloatingPointError(f"the Hessian overflows {matrices.dtype}; rescale the features or use float64")


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return ascending eigenvalues and eigenvectors (columns); the host stands in if the device fails."""
    try:
        values, vectors = torch.linalg.eigh(matrix)
    except (torch.linalg.LinAlgError, NotImplementedError):  # type: ignore[attr-defined]
        values, vectors = (part.to(matrix.dtype).to(matrix.device) for part in torch.linalg.eigh(matrix.cpu().double()))
    return values, vectors


def whitener(products: Tensor, cutoff: float, group: Group = ALONE) -> Tensor:
    """Return T (r, c) with T @ products @ Tᵀ = I, without eigenvalues under `cutoff` of the largest."""
    values, vectors = eigh(products)
    transform = group.share(vectors.T * values.clamp_min(torch.finfo(values.dtype).tiny).rsqrt()[:, None])
    rank = int(group.read((values > cutoff * values[-1].clamp_min(0)).sum())[0])
    return transform[len(transform) - rank :].flip(0)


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
    rest = vectors if overwrite else vectors.clone()
    for order in (torch.inf, 2):  # the first keeps the squares of the second in range
        rest /= torch.linalg.vector_norm(rest, order, 1, keepdim=True).clamp_min(tiny)

    def project(part: Tensor) -> Tensor:
        for rows in (known, found):
            if len(rows):
                part.addmm_(part @ rows.T, rows, alpha=-1)
        return part

    room = min(len(vectors), vectors.shape[1] - len(known))
    while len(found) < room and group.read(project(rest).norm(dim=1).max())[0] > 30 * eps:
        transform = whitener(gram(rest), 30 * eps, group)[: room - len(found)]
        fresh = allocate((len(transform), rest.shape[1]), rest.dtype, rest.device)
        project(torch.mm(transform, rest, out=fresh))
        products = gram(fresh).to(widest(fresh.device))
        factor, failed = torch.linalg.cholesky_ex(products)
        if group.read(((failed == 0) & (factor.diagonal().min() > 0.5)).float())[0]:
            for start in range(0, fresh.shape[1], 4096):
                part = fresh[:, start : start + 4096]
                part.copy_(torch.linalg.solve_triangular(factor.to(fresh.dtype).T, part.T, upper=True, left=False).T)
        elif group.read(products.diagonal().max())[0] > 0.25:  # some of it was rounding error
            fresh = whitener(products, 0.1, group).to(fresh.dtype) @ fresh
        else:
            break
        found = torch.cat([found, fresh]) if len(found) else fresh
    return found.contiguous()
