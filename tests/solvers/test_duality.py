"""Dual points of a softmax over many classes."""

import torch
import torch.nn.functional as F

from torchsketch import SketchedLinearHead
from torchsketch.losses import LOSSES
from torchsketch.solvers.duality import dual_point, loss_and_pairing
from torchsketch.solvers.objective import Objective, Point


def test_the_slack_of_a_wrong_bias_is_what_the_right_one_would_gain():
    y = torch.arange(600) % 30
    x = 4 * torch.randn(30, 8).double()[y] + torch.randn(600, 8).double()
    head, weights = SketchedLinearHead(l2=1e-3, tol=1e-12).fit(x, y), torch.full((600,), 1 / 600).double()
    best = head(x).detach()
    logits = best + 0.01 * torch.randn(30).double()
    objective = Objective(
        loss=LOSSES["cross_entropy"], targets=y, sample_weight=weights, outputs=30, n_rows=600, l2=1e-3, bias=True
    )
    dual = dual_point(objective, Point(head.weight, head.bias, logits.T))
    gain = F.cross_entropy(logits, y) - F.cross_entropy(best, y)
    assert dual.weighted.sum(1).abs().max() < 1e-15
    loss, pairing = loss_and_pairing(objective, logits.T, dual)
    assert 0.999 * gain <= loss - pairing + dual.conjugate < 3 * gain
