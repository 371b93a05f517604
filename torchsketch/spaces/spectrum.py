"""Estimates of A's spectrum and of what a sketch misses, from passes over its rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.ops.linalg import eigh, orthonormalise
from torchsketch.ops.matrix import RowBlocks
from torchsketch.ops.products import gram
from torchsketch.ops.random import Random
from torchsketch.ops.transfers import fetch

_PROBES = 16
SPECTRUM_ROWS = 384


def sampled_spectrum(rows: Tensor) -> list[float]:
    """Return about the variances along the principal directions an eighth and a quarter of the way through `rows`.

    Each eigenvalue of a sample is raised by about the mean of the mass that lies beyond it, which is taken off.
    """
    values = eigh(fetch(gram(rows - rows.mean(0)))[0] / len(rows))[0].flip(0).clamp_min(0)
    places = len(rows) // 8, len(rows) // 4
    return torch.stack([values[place] - values[place:].sum() / len(rows) for place in places]).tolist()


@dataclass(frozen=True)
class Spectrum:
    """On the host, in float64."""

    leading: Tensor  # Ritz values of AᵀA, descending: each is at most the true σⱼ²
    residual_norm: float  # ‖P⊥Aᵀ‖₂, from below


def measure_spectrum(rows: RowBlocks, basis: Tensor, steps: int, random: Random) -> Spectrum:
    """Take 1 + `steps` passes over A.

    The first gives the Nyström approximation of AᵀA on `basis`. The others run block Lanczos on the part of
    A outside `basis`, whose largest singular value is the residual norm.
    """
    product = rows.gram_matmul(basis).cpu().double()
    values, vectors = eigh(product @ basis.cpu().double().T)
    usable = values > 10 * torch.finfo(rows.dtype).eps * values[-1]
    half = (vectors[:, usable] / values[usable].sqrt()).T @ product
    leading = eigh(half @ half.T)[0].flip(0).clamp_min(0) if len(half) else values[:0]
    known = basis
    block = random.normal(_PROBES, rows.n_columns, dtype=rows.dtype)
    products = [basis[:0]]
    for _ in range(steps):
        block = orthonormalise(block, known)
        if not len(block):
            break
        known, block = torch.cat([known, block]), rows.gram_matmul(block)
        products.append(block)
    outside = (torch.cat(products) @ known[len(basis) :].T).cpu().double()
    return Spectrum(leading, float(eigh(outside)[0][-1].clamp_min(0).sqrt()) if len(outside) else 0.0)
