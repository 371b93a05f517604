"""The preconditioners against dense algebra."""

import pytest
import torch

from torchsketch.backend.matrix import Matrix
from torchsketch.backend.random import Random
from torchsketch.losses import LOSSES
from torchsketch.solvers.corrections import own_rows
from torchsketch.solvers.hessian import corrected_hessian
from torchsketch.solvers.lbfgs import Pairs
from torchsketch.solvers.objective import Objective


@pytest.mark.parametrize("bias", [False, True])
def test_each_outputs_own_rows_are_added_exactly(bias):
    a, logits = torch.randn(160, 40).double() + 1, 8 * torch.randn(10, 160).double()
    weights = torch.full((160,), 1 / 160).double()
    objective = Objective(
        loss=LOSSES["logistic"], targets=logits.sign(), weights=weights, outputs=10, count=160, l2=1e-3, bias=bias
    )
    hessian = corrected_hessian(objective, Matrix(a), logits, 160, Random(0))
    own = own_rows(logits.sigmoid() * (-logits).sigmoid() * weights, 16)
    rows = torch.cat([a, torch.ones(160, 1) * bias], 1)
    shared = own.rest.sum(1, keepdim=True) * own.rest.sum(0) / own.rest.sum()
    dense = rows.T * shared.scatter_add(1, own.indices, own.curvature)[:, None] @ rows
    dense += torch.diag(torch.tensor([1e-3] * 40 + [float(not bias)]).double())
    gradients = torch.randn(2, 10, 41).double() * torch.tensor([1] * 40 + [bias])
    expected = torch.linalg.solve(dense, gradients.permute(1, 2, 0)).permute(2, 0, 1)
    torch.testing.assert_close(hessian.solve(objective, gradients), expected, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("count", [0, 2, 4, 11])
def test_the_compact_form_is_the_bfgs_update(count):
    root, identity = torch.randn(6, 6).double(), torch.eye(6).double()
    moves, gradient = torch.randn(count, 6).double(), torch.randn(2, 3).double()
    turns, pairs = moves @ (root @ root.T + identity), Pairs(4, gradient)
    inverse = identity * (moves[-1] @ turns[-1] / turns[-1].square().sum() if count else 1)
    for number, (move, turn) in enumerate(zip(moves, turns, strict=True)):
        pairs.add(move.view(2, 3), turn.view(2, 3))
        if number >= count - 4:
            left = identity - move.outer(turn) / (move @ turn)
            inverse = left @ inverse @ left.T + move.outer(move) / (move @ turn)
    torch.testing.assert_close(pairs.solve(gradient, lambda stack: stack).flatten(), inverse @ gradient.flatten())
