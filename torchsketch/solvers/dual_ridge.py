"""A squared loss through the Gram matrix K of the rows: the weights are c @ A, and (√w·K·√w + l2·I) gives c/√w.

Conjugate gradients solve that. With a factor of all of K they take one step; with a Nyström approximation, a few dozen.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from torchsketch.ops.linalg import cholesky, cholesky_solve
from torchsketch.ops.matrix import Matrix
from torchsketch.ops.products import gram, matmul, rmatmul
from torchsketch.ops.random import Random
from torchsketch.solvers.conjugate_gradients import ConjugateGradients, Operator
from torchsketch.solvers.objective import Objective, Point, Preconditioner, Solution, Solver
from torchsketch.solvers.stopping import Stagnation, StoppingCriterion

_STEPS, _PATIENCE = 500, 20
_TAIL = 4  # the eigenvalues that Nyström misses are taken as so many times its mean error on K's diagonal


def centred_products(products: Tensor, sample_weight: Tensor, bias: bool) -> Tensor:
    """Return √w·K·√w, with K centred first if there is a bias."""
    roots, means = sample_weight.sqrt(), (products @ sample_weight) * bias
    means = means - means @ sample_weight / 2
    return (products - means).sub_(means[:, None]).mul_(roots).mul_(roots[:, None])


def exact_inverse(products: Tensor, objective: Objective) -> Operator:
    system = centred_products(products, objective.sample_weight, objective.bias)
    system.diagonal().add_(objective.l2)
    factor = cholesky(system.T)
    return lambda rows: cholesky_solve(factor, rows)


def nystrom_inverse(features: Tensor, diagonal: Tensor, objective: Objective) -> Operator:
    """K is about `features` (n, m) times their transpose, and Woodbury's identity inverts that."""
    sample_weight = objective.sample_weight
    missed = (diagonal - torch.linalg.vector_norm(features, dim=1).square()).clamp_min(0) @ sample_weight.square()
    scaled = (features - (sample_weight @ features) * objective.bias).mul_(sample_weight.sqrt()[:, None])
    inner = gram(scaled.T)
    level = (_TAIL * missed + objective.l2).clamp_min(30 * torch.finfo(inner.dtype).eps * inner.trace())
    inner.diagonal().add_(level)
    factor = cholesky(inner)
    return lambda rows: rows - matmul(scaled, cholesky_solve(factor, rmatmul(scaled, rows)))


@dataclass(frozen=True)
class _Kept(Preconditioner):
    """A preconditioner, with the objective that it is for: another fold or l2 needs its own."""

    objective: Objective
    inverse: Operator


@dataclass(frozen=True)
class DualRidge(Solver):
    """Preconditioned conjugate gradients on the dual of ridge regression.

    `matmul` multiplies by K, and `inverse` returns the preconditioner for an objective. A kernel head's weights are c
    itself. A linear head sets `returns_primal`, and gets c @ A.
    """

    matmul: Operator
    inverse: Callable[[Objective], Operator]
    returns_primal: bool

    def minimise(
        self, objective: Objective, matrix: Matrix, start: Point, criterion: StoppingCriterion, random: Random
    ) -> Solution:
        sample_weight, roots, l2 = objective.sample_weight, objective.sample_weight.sqrt(), objective.l2
        kept = start.hessian if isinstance(start.hessian, _Kept) and start.hessian.objective is objective else None
        resumes, inverse = kept is not None, self.inverse(objective) if kept is None else kept.inverse
        tiny = torch.finfo(roots.dtype).tiny

        def centred(rows: Tensor) -> Tensor:  # a bias takes the direction √w out of the system
            return rows - (rows @ roots)[:, None] * roots * objective.bias

        def system(rows: Tensor) -> tuple[Tensor, Tensor]:
            logits = self.matmul(rows * roots)
            return centred(logits * roots).add_(rows, alpha=l2), logits

        # The dual point is −l2·c/w. Its gap is half the squared residual of the system.
        solution = start.dual * roots / -l2 if resumes and start.dual is not None else torch.zeros_like(start.logits)
        logits = start.logits - start.bias[:, None] if resumes else torch.zeros_like(solution)
        if not (resumes or self.returns_primal) and objective.group.read(start.coef.abs().sum())[0]:  # a warm start
            solution = centred(torch.where(roots > 0, start.coef / roots, 0))
            logits = self.matmul(solution * roots)
        residual = centred((objective.targets - logits) * roots).sub_(solution, alpha=l2)
        first = solution.clone()
        iteration = ConjugateGradients(solution, residual, lambda rows: centred(inverse(rows)))
        stagnation = Stagnation(_PATIENCE, solution.dtype)
        for steps in count():
            errors = residual.add(solution, alpha=l2)
            value, gap = objective.group.read(
                (errors.square().sum() + l2 * (solution * roots * logits).sum()) / 2, residual.square().sum() / 2
            )
            has_stalled = stagnation.reached(value, gap) or steps == _STEPS
            if status := criterion.status(value, gap, criterion.budget, has_stalled):
                break
            product, change = system(iteration.direction)
            logits.addcmul_(change, iteration.step(product))
        coef = solution * roots
        if self.returns_primal:  # adding only the change lets a later call mend this product's rounding
            coef = matrix.rmatmul((solution - first) * roots).add_(start.coef, alpha=int(resumes))
        bias = (objective.targets - logits) @ sample_weight * objective.bias
        dual = solution * -l2 / roots.clamp_min(tiny)
        point = Point(coef, bias, logits.add_(bias[:, None]), dual, hessian=_Kept(objective, inverse))
        return Solution(point, value, gap, steps, status, criterion.budget)
