"""The preconditioner of many outputs against dense algebra."""

import pytest
import torch

from torchsketch.losses import LOSSES
from torchsketch.ops.matrix import Matrix
from torchsketch.ops.random import Random
from torchsketch.solvers import fused_preconditioner as preconditioner
from torchsketch.solvers.newton import many_output_hessian
from torchsketch.solvers.objective import Objective


@pytest.mark.parametrize("bias", [False, True])
def test_with_every_row_and_axis_it_inverts_each_outputs_hessian(bias, monkeypatch):
    monkeypatch.setattr("torchsketch.solvers.fused_preconditioner.PROJECTION_DTYPE", torch.float64)
    a, logits, signs = torch.randn(60, 8).double() + 1, torch.randn(5, 60).double(), torch.randn(5, 60).sign().double()
    weights = torch.full((60,), 1 / 60).double()
    loss = LOSSES["squared_hinge"]
    objective = Objective(loss=loss, targets=signs, sample_weight=weights, outputs=5, n_rows=60, l2=1e-3, bias=bias)
    rows = torch.cat([a, torch.ones(60, 1) * bias], 1)
    dense = rows.T * (2 * (logits * signs < 1) * weights)[:, None] @ rows
    mass = 2 * (logits * signs < 1).double().mean(1)[:, None, None]
    about_the_centre = dense[:, :8, :8] - dense[:, :8, 8:] * dense[:, 8:, :8] / mass
    covariance = a.T.cov(correction=0) if bias else a.T @ a / 60
    dense[:, :8, :8] += preconditioner.SHRINKAGE * (mass * covariance - about_the_centre)
    dense += torch.diag(torch.tensor([1e-3] * 8 + [float(not bias)], dtype=torch.float64))
    gradients = torch.randn(2, 5, 9).double() * torch.tensor([1] * 8 + [bias])
    expected = torch.linalg.solve(dense, gradients.permute(1, 2, 0)).permute(2, 0, 1)
    found = many_output_hessian(objective, Matrix(a), logits, 8, Random(0)).solve(objective, gradients)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("axes", [12, 6])
def test_under_a_softmax_it_is_symmetric_and_positive(axes, monkeypatch):
    monkeypatch.setattr("torchsketch.solvers.newton.MOST_AXES", axes)
    a, logits, labels = torch.randn(200, 12).double() + 1, 3 * torch.randn(7, 200).double(), torch.arange(200) % 7
    weights, loss = torch.full((200,), 1 / 200).double(), LOSSES["cross_entropy"]
    objective = Objective(loss=loss, targets=labels, sample_weight=weights, outputs=7, n_rows=200, l2=1e-3, bias=True)
    hessian = many_output_hessian(objective, Matrix(a), logits, 4, Random(0))
    inverse = hessian.solve(objective, torch.eye(7 * 13).double().view(-1, 7, 13)).flatten(1)
    torch.testing.assert_close(inverse, inverse.T)
    values = torch.linalg.eigvalsh(inverse)
    assert values[:13].abs().max() < 1e-9 < values[13]  # only the classes' common part is left out
