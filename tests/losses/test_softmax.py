"""Soft labels and label smoothing, against torch's cross-entropy."""

import pytest
import torch
import torch.nn.functional as F
from reference import problem

from torchsketch import SketchedLinearHead
from torchsketch.losses.smooth import CrossEntropy

X, Y, _ = problem(d=8)
TEACHER = (3 * X[:, :3]).softmax(1)


@pytest.mark.parametrize("size", [None, 3])
@pytest.mark.parametrize("weight", [None, [3.0, 1.0, 0.5]])
@pytest.mark.parametrize(("targets", "smoothing"), [(Y, 0.2), (TEACHER, 0.0), (TEACHER, 0.1)])
def test_the_gradient_of_torchs_loss_vanishes(targets, smoothing, weight, size):
    head = SketchedLinearHead(l2=0.01, label_smoothing=smoothing, class_weight=weight, sketch_size=size, tol=1e-12).fit(
        X, targets
    )
    factors = torch.tensor(weight or [1.0] * 3).double()
    mass = (((1 - smoothing) * (F.one_hot(Y).double() if targets is Y else targets) + smoothing / 3) @ factors).sum()
    loss = F.cross_entropy(head(X), targets, factors, reduction="sum", label_smoothing=smoothing) / mass
    value = loss + 0.005 * head.weight.square().sum()
    assert head.report.objective == pytest.approx(value.item())
    assert all(part.abs().max() < 1e-6 for part in torch.autograd.grad(value, [head.weight, head.bias]))


@pytest.mark.parametrize("loss", ["cross_entropy", "one_hot_squared"])
@pytest.mark.parametrize("validation", [None, (X, TEACHER), (X, TEACHER.argmax(1))])
def test_l2_is_chosen_and_scored_with_soft_labels(loss, validation):
    head = SketchedLinearHead(loss=loss, l2=[100.0, 1e-4]).fit([(X, TEACHER.bfloat16())], validation=validation)
    assert head.report.l2 == 1e-4 and head.score(X, TEACHER) == head.score(X, TEACHER.argmax(1)) > 0.9


@pytest.mark.parametrize("as_probabilities", [False, True])
def test_confident_rows_keep_their_digits(as_probabilities):
    """On separable data every row's loss is below float32's epsilon, and the objective is made of nothing else."""
    logits = torch.tensor([[20.0, 1, -3], [0, 18, 1], [2, 2, -1], [30, 0, 0], [5, 5, 5]])
    labels = torch.tensor([0, 1, 1, 2, 0])
    exact = logits.double().requires_grad_()
    expected = F.cross_entropy(exact, labels, reduction="none")
    targets = F.one_hot(labels).T.float() if as_probabilities else labels
    values, gradient = CrossEntropy().evaluate(logits.T.contiguous(), targets, torch.ones(5))
    torch.testing.assert_close(values.double(), expected.detach(), rtol=1e-5, atol=0)
    torch.testing.assert_close(gradient.T.double(), torch.autograd.grad(expected.sum(), exact)[0], rtol=1e-5, atol=0)
