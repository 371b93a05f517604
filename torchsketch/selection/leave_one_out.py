"""Exact leave-one-out logits of a squared loss for every l2, from one eigendecomposition."""

import torch
from torch import Tensor

from torchsketch.backend.linalg import eigh
from torchsketch.backend.products import gram
from torchsketch.backend.transfers import send
from torchsketch.solvers.dual_ridge import centred_products
from torchsketch.solvers.objective import Objective

_INSIDE = 1e-11  # the share of a row that rounding alone can put outside the span of U


class LeaveOneOut:
    """Each row is predicted by the fit that leaves it out, with all of its copies.

    With U and λ the eigenpairs of the weighted, centred AAᵀ, a fit leaves the share l2/(λ + l2) of the targets along
    each of U, and all that is outside U. In that form nothing cancels, however nearly the rows are interpolated.
    """

    def __init__(self, values: Tensor, vectors: Tensor, objective: Objective, copies: Tensor) -> None:
        """`values` (r,) and `vectors` (n, r) are λ and U. `copies` (n,) gives the index of each row's first copy."""
        dtype = objective.sample_weight.dtype
        sample_weight = objective.sample_weight.to(values.dtype)
        sample_weight = sample_weight / sample_weight.sum()
        copied = not torch.equal(copies, torch.arange(len(copies)))
        roots = sample_weight.sqrt()
        inverse_roots = torch.where(roots > 0, 1 / roots, 0)
        self._values, self._squares = values, vectors.square()
        self._outside = (1 - sample_weight * objective.bias - self._squares.sum(1)).clamp_min(0)
        targets = objective.targets.to(values.dtype if copied else dtype)  # a copy's part outside U does cancel
        centred = targets - (targets @ sample_weight.to(targets.dtype))[:, None] * objective.bias
        self._along = centred @ (vectors * roots[:, None]).to(targets.dtype)
        vectors = vectors * inverse_roots[:, None]
        unexplained = centred.addmm_(self._along, vectors.T.to(targets.dtype), alpha=-1).mul_(self._outside > _INSIDE)
        self._vectors = vectors.to(dtype)
        self._targets, self._unexplained = objective.targets, unexplained
        self._copies: Tensor | None = None
        if copied:
            copies = send(copies, sample_weight.device)
            masses = torch.zeros_like(sample_weight).index_add_(0, copies, sample_weight)[copies]
            masses = masses.clamp_min(torch.finfo(dtype).tiny)
            means = torch.zeros_like(targets).index_add_(1, copies, targets * sample_weight)[:, copies] / masses
            self._copies, self._targets = masses * inverse_roots.square(), means.to(dtype)
            self._unexplained = (unexplained + means - targets).to(dtype)
        self._buffer = objective.new_logits()

    def logits(self, l2: float) -> Tensor:
        """Return the leave-one-out logits (k, n). The next call overwrites them."""
        left = l2 / (self._values + l2)
        free = self._outside + self._squares @ left  # 1 − leverage
        free = free if self._copies is None else 1 - (1 - free) * self._copies
        shares = (self._along * left.to(self._along.dtype)).to(self._buffer.dtype)
        scale = 1 / free.clamp_min(1e-14)
        residuals = self._buffer.copy_(self._unexplained).addmm_(shares, self._vectors.T)
        return torch.addcmul(self._targets, residuals, scale.to(shares.dtype), value=-1, out=residuals)


def _significant(values: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    first = int((values <= 100 * torch.finfo(values.dtype).eps * values[-1].clamp_min(0)).sum())
    return values[first:], vectors[:, first:]


def spectrum_by_columns(rows: Tensor, objective: Objective) -> tuple[Tensor, Tensor]:
    """Return λ and U for rows (n, d) that are more than their columns."""
    sample_weight = objective.sample_weight.to(objective.accumulation_dtype)
    sample_weight = sample_weight / sample_weight.sum()
    rows = rows.to(objective.accumulation_dtype, copy=True)
    rows = rows.sub_((sample_weight @ rows) * objective.bias).mul_(sample_weight.sqrt()[:, None])
    values, vectors = _significant(*eigh(gram(rows.T)))
    return values, rows @ (vectors * values.rsqrt())


def spectrum_by_rows(products: Tensor, objective: Objective) -> tuple[Tensor, Tensor]:
    """Return λ and U from AAᵀ."""
    sample_weight = objective.sample_weight.to(objective.accumulation_dtype)
    centred = centred_products(products.to(sample_weight.dtype), sample_weight / sample_weight.sum(), objective.bias)
    return _significant(*eigh(centred))
