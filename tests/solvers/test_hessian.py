"""The preconditioners against dense algebra."""

import pytest
import torch

from torchsketch.losses import LOSSES
from torchsketch.ops.group import ALONE
from torchsketch.ops.matrix import Matrix
from torchsketch.ops.random import Random
from torchsketch.solvers.hessian import sample_hessian
from torchsketch.solvers.lbfgs import LBFGSHistory
from torchsketch.solvers.objective import Objective


@pytest.mark.parametrize("count", [0, 2, 4, 11])
def test_the_compact_form_is_the_bfgs_update(count):
    root, identity = torch.randn(6, 6).double(), torch.eye(6).double()
    moves, gradient = torch.randn(count, 6).double(), torch.randn(2, 3).double()
    turns, pairs = moves @ (root @ root.T + identity), LBFGSHistory(4, gradient)
    inverse = identity * (moves[-1] @ turns[-1] / turns[-1].square().sum() if count else 1)
    for number, (move, turn) in enumerate(zip(moves, turns, strict=True)):
        pairs.add(move.view(2, 3), turn.view(2, 3))
        if number >= count - 4:
            left = identity - move.outer(turn) / (move @ turn)
            inverse = left @ inverse @ left.T + move.outer(move) / (move @ turn)
    torch.testing.assert_close(pairs.solve(gradient, lambda stack: stack).flatten(), inverse @ gradient.flatten())


@pytest.mark.parametrize("block", [50, 700, 1 << 20])  # parts of one output's rows, some outputs, and all at once
@pytest.mark.parametrize("known", [6, 4])
@pytest.mark.parametrize("bias", [True, False])
def test_a_hessian_on_all_rows_is_the_dense_one_in_any_blocks(block, known, bias, sizes_on_the_cpu):
    sizes_on_the_cpu(block=block)
    x, curvature, gradient = torch.randn(50, 6).double() + 30, torch.rand(3, 50).double(), torch.randn(3, 7).double()
    gradient[:, -1] *= bias
    targets, weights = torch.ones_like(curvature), torch.full_like(curvature[0], 1 / 50)
    objective = Objective(
        loss=LOSSES["logistic"],
        targets=targets,
        sample_weight=weights,
        outputs=3,
        n_rows=50,
        l2=0.1,
        bias=bias,
        group=ALONE,
    )
    hessian = sample_hessian(objective, Matrix(x[:, :known]), curvature, 50, Random(0)).widened(objective, Matrix(x))
    rows = torch.cat([x, torch.full_like(x[:, :1], bias)], 1)
    dense = rows.T * curvature[:, None] @ rows + torch.diag(x.new_tensor([0.1] * 6 + [1 - bias]))
    torch.testing.assert_close(hessian.solve(objective, gradient[None])[0], torch.linalg.solve(dense, gradient))
