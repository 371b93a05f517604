"""The preconditioners against dense algebra."""

import pytest
import torch

from torchsketch.solvers.lbfgs import LBFGSHistory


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
