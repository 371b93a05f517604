"""Newton's Hessian where the outputs are too many for a whole block each: the fused route's preconditioner."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchsketch.backend.design import Design
from torchsketch.backend.matrix import Matrix
from torchsketch.backend.random import Random
from torchsketch.solvers.fused.curvature import CurvatureSums
from torchsketch.solvers.fused.passes import Tile
from torchsketch.solvers.fused.preconditioner import ClassHessians, class_hessians, rows_per_output
from torchsketch.solvers.fused.projection import MOST_AXES, principal_axes, project, sample_size
from torchsketch.solvers.hessian import estimated_gap
from torchsketch.solvers.objective import Objective, Preconditioner


@dataclass(frozen=True)
class ManyOutputHessian(Preconditioner):
    classes: ClassHessians
    rows: int  # over all ranks

    def serves(self, objective: Objective, blocks: int, n_columns: int) -> bool:
        """Extending it by new columns would cost steps, so it serves only those that it was sampled on."""
        return (1, self.classes.l2, self.classes.centres.shape[1]) == (blocks, objective.l2, n_columns)

    def solve(self, objective: Objective, gradients: Tensor) -> Tensor:
        return self.classes.solve(gradients)

    def residual(self, objective: Objective, gradient: Tensor) -> Callable[[], float]:
        return estimated_gap(objective, gradient, self.classes.centres, self.classes.masses)


def many_output_hessian(
    objective: Objective, matrix: Matrix, logits: Tensor, size: int, random: Random
) -> ManyOutputHessian:
    """Return the fused route's preconditioner, on `size` principal axes of the matrix, from cached logits."""
    group, loss, rank = objective.group, objective.loss, min(matrix.n_columns, MOST_AXES)
    sample = matrix.take(random.permutation(matrix.n_rows)[: -(-sample_size(rank) * matrix.n_rows // objective.n_rows)])
    projection = project(Design(matrix), principal_axes(sample, rank, objective.bias, group), size)
    curvature = objective.curvature(logits, pooled=False)
    sums = CurvatureSums(
        loss, group.all_reduce(curvature.sum(1)), matrix.n_columns, rows_per_output(size), objective.n_rows, random
    )
    for rows, targets, sample_weight in objective.parts if matrix.n_rows else ():
        part = logits[:, rows], targets, sample_weight
        sums(Tile(loss, rows, matrix.read(matrix.values[rows]), *part, *loss.evaluate(*part)))
    found = class_hessians(sums.total(group, None), projection, projection.size, objective.l2, objective.bias, group)
    return ManyOutputHessian(found, objective.n_rows)
