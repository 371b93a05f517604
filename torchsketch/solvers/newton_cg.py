"""Truncated Newton on a sparse matrix: conjugate gradients give each step, and no Hessian is formed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.ops.devices import traits
from torchsketch.ops.matrix import RowBlocks
from torchsketch.ops.random import Random
from torchsketch.ops.sparse import SparseMatrix, product, with_values
from torchsketch.solvers.conjugate_gradients import ConjugateGradients
from torchsketch.solvers.line_search import Line
from torchsketch.solvers.objective import Objective, Point, Solution, Solver
from torchsketch.solvers.stopping import Stagnation, Status, StoppingCriterion

_FORCING = 0.3  # the forcing term: the share of the gradient's norm that a step's residual may keep
_JACOBI = 0.1  # the share of the Hessian's diagonal in the preconditioner; all of it does worse
_BIAS_DAMPING = 1e-4
_STEPS, _PRODUCTS, _PATIENCE = 200, 250, 8


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return torch.dot(left.view(-1), right.view(-1))


@dataclass(frozen=True)
class NewtonCG(Solver):
    """Newton-CG with a diagonal preconditioner. Vectors are columns here, (m + 1, k), as sparse products take them."""

    def _direction(
        self,
        objective: Objective,
        matrix: SparseMatrix,
        logits: Tensor,
        gradient: Tensor,
        scaling: Tensor,
        ridge: Tensor,
        share: float,
    ) -> Tensor:
        """Return the Newton direction (k, m + 1), solved until only a `share` of the squared residual is left."""
        # With two classes, a softmax depends only on the difference of their weights. The sum has a closed form.
        opposed = objective.loss.shift_invariant and objective.outputs == 2
        hessian_product: Callable[[Tensor], Tensor]
        if opposed:
            gradient, common = (gradient[:1] - gradient[1:]) / 2, F.pad(gradient[:, :-1].mean(0) / objective.l2, (0, 1))
            hessian_product = partial(torch.mul, 2 * objective.curvature(logits, pooled=True).T)
        else:
            hessian_product = objective.loss.hessian(logits, objective.targets, objective.sample_weight)

        residual, read = gradient.T.neg().contiguous(), objective.group.read
        iteration = ConjugateGradients(torch.zeros_like(residual), residual, scaling.mul, _dot)
        (first,) = read(iteration.squared_norm)
        for products in range(_PRODUCTS if first > 0 else 0):
            columns = iteration.direction
            length = iteration.step(matrix.backward(hessian_product(matrix.forward(columns))).addcmul_(columns, ridge))
            moved, left = read(length, iteration.squared_norm)
            if not (moved > 0 or products):  # F is flat along the gradient, so the line search must size the step
                iteration.solution.copy_(columns)
            if not (moved > 0 and left > share * first):
                break
        direction = iteration.solution.T
        return torch.cat([direction, -direction]).sub_(common) if opposed else direction

    def minimise(
        self, objective: Objective, matrix: RowBlocks, start: Point, criterion: StoppingCriterion, random: Random
    ) -> Solution:
        assert isinstance(matrix, SparseMatrix)
        point, logit_gradient, group = start, objective.new_logits(), objective.group
        value, budget = objective.value(point, logit_gradient), criterion.budget
        stagnation = Stagnation(_PATIENCE, matrix.dtype)
        squares = with_values(matrix.transposed, matrix.transposed.values().square())
        prices, entries = traits(matrix.device).prices, sum(group.gather(len(matrix.values.values())))
        pass_price = prices.sparse_product(entries, objective.outputs)
        for steps in count():
            passes = matrix.passes
            gradient = objective.gradient(matrix, point.coef, logit_gradient)
            diagonal = group.all_reduce(product(squares, objective.curvature(point.logits, pooled=True).T))
            sizes, ridge = gradient.square().sum(0), torch.full_like(diagonal, objective.l2)
            ridge[-1] = _BIAS_DAMPING * (diagonal[-1] + _BIAS_DAMPING)  # under a softmax nothing else curves their sum
            (residual,) = group.read((sizes[:-1].sum() / objective.l2 + sizes[-1] / (diagonal + ridge)[-1, 0]) / 2)
            has_stalled = stagnation.reached(value, residual) or steps == _STEPS
            if status := criterion.status(value, residual, budget, has_stalled):
                break
            scaling = diagonal.mul_(_JACOBI).add_(ridge).reciprocal_()
            scaling[-1] *= objective.bias
            share = max(_FORCING**2, min(criterion.allows(value) / residual / 2, 0.25))
            direction = self._direction(objective, matrix, point.logits, gradient, scaling, ridge, share)
            line = Line.along(objective, matrix, point, direction, gradient)
            found = line.search(value, logit_gradient)
            budget = budget.after((matrix.passes - passes) * pass_price + prices.launch)
            if not found.step:
                status = Status.STALLED
                break
            point, value = line.advance(found).point, found.value
        return Solution(point, value, residual, steps, status, budget)
