"""`calibrate_proba`, against the probabilities that drew the labels, and against SciPy's minima."""

import copy
import io

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax
from torch import nn

import torchsketch
from torchsketch import SketchedKernelHead, SketchedLinearHead
from torchsketch.sklearn import SketchedClassifier


def drawn(rows, classes=4, columns=6, several=False):
    """Return rows, labels, and the probabilities that drew them."""
    x = torch.randn(rows, columns)
    logits = x @ torch.randn(columns, classes, generator=torch.Generator().manual_seed(1)) * (4 / columns) ** 0.5
    truth = (logits - 1).sigmoid() if several else logits.softmax(1)
    return x, truth.bernoulli().long() if several else truth.multinomial(1)[:, 0], truth


LOSSES = ["cross_entropy", "one_hot_squared", "logistic", "squared_hinge", "hinge"]
CASES = [(loss, classes, False) for loss in LOSSES for classes in (2, 4)] + [(loss, 3, True) for loss in LOSSES[2:]]


@pytest.mark.parametrize(("loss", "classes", "several"), CASES)
def test_probabilities_come_true_as_often_as_they_say_and_nothing_else_changes(loss, classes, several):
    x, y, truth = drawn(3000, classes, several=several)
    plain, head = (
        SketchedLinearHead(loss=loss, l2=0.3, tol=1e-2, calibrate_proba=on).fit(x, y) for on in (False, True)
    )
    assert torch.equal(head.weight, plain.weight) and torch.equal(head.bias, plain.bias)
    said = head.predict_proba(x).flatten()
    assert (said * 5).long().bincount(said - truth.flatten()).abs().sum() / len(said) < 0.025
    assert "temperature" in str(head.report) and "temperature" not in str(plain.report)


@pytest.mark.parametrize(
    ("rows", "classes", "keywords"),
    [
        (2000, 70, {}),
        (2000, 70, {"l2": "auto"}),
        (400, 4, {"loss": "one_hot_squared"}),
        (400, 4, {"loss": "one_hot_squared", "l2": "auto"}),
        (400, 4, {"loss": "squared_hinge", "l2": "auto", "l2_per_output": True}),
        (400, 4, {"sketch_size": 3, "out_features": 6, "class_weight": "balanced"}),
    ],
)
def test_every_route_gives_the_confidence_that_new_rows_bear_out(rows, classes, keywords):
    (x, y, _), (new, labels, _) = drawn(rows, classes, 24), drawn(4000, classes, 24)
    head = SketchedLinearHead(calibrate_proba=True, **keywords).fit(x, y)
    assert head.predict_proba(new).amax(1).mean() == pytest.approx(head.score(new, labels), abs=0.06)


def test_the_temperature_minimises_the_weighted_loss_on_the_validation_rows():
    (x, y, _), (new, labels, _), weights = drawn(300), drawn(5000), torch.rand(5000)
    head = SketchedKernelHead(calibrate_proba=True).fit(x, y, validation=(new, labels, weights))
    logits = head(new).detach().numpy()
    best = minimize_scalar(
        lambda t: -weights.numpy() @ log_softmax(logits / t, 1)[range(5000), labels], bounds=(0.01, 9)
    )
    assert head.report.temperature == pytest.approx(best.x, rel=5e-3)


def test_groups_keep_near_copies_from_inflating_the_confidence():
    groups = torch.arange(600) // 10
    x, y = torch.randn(60, 80)[groups] + 0.01 * torch.randn(600, 80), torch.randint(3, (60,))[groups]
    naive, head = (SketchedLinearHead(calibrate_proba=True).fit(x, y, groups=ids) for ids in (None, groups))
    assert head.predict_proba(x).amax(1).mean() < 0.7 < 0.95 < naive.predict_proba(x).amax(1).mean()


@pytest.mark.parametrize("loss", ["one_hot_squared", "squared_hinge"])
def test_rows_that_are_all_right_leave_the_doubt_of_laplaces_rule(loss):
    y = torch.arange(40) % 2
    head = SketchedLinearHead(loss=loss, calibrate_proba=True).fit(x := y[:, None] + 0.01 * torch.randn(40, 1), y)
    assert 0.9 < head.predict_proba(x).amax(1).min() <= head.predict_proba(x).max() < 0.995


@pytest.mark.parametrize("rows", [2, 6])
def test_too_few_rows_get_a_warning(rows):
    with pytest.warns(UserWarning, match="too few rows"):
        head = SketchedLinearHead(loss="hinge", calibrate_proba=True).fit(torch.randn(rows, 2), torch.arange(rows) % 2)
    assert head.predict_proba(torch.randn(3, 2)).sum().item() == pytest.approx(3)


def test_a_backbone_sees_each_input_once():
    backbone, seen = nn.Linear(6, 6), []
    backbone.register_forward_pre_hook(lambda module, inputs: seen.append(len(inputs[0])))
    SketchedLinearHead(features=backbone, calibrate_proba=True).fit(*drawn(500)[:2])
    assert sum(seen) == 500


def test_it_is_saved_and_a_plain_fit_drops_it():
    x, y, _ = drawn(200)
    head, bare = SketchedLinearHead(loss="hinge", calibrate_proba=True).fit(x, y), SketchedLinearHead(loss="hinge")
    torchsketch.save(head, file := io.BytesIO())
    bare.load_state_dict(head.state_dict())
    for other in (torchsketch.load(io.BytesIO(file.getvalue())), copy.deepcopy(head), bare):
        assert torch.equal(other.predict_proba(x), head.predict_proba(x))
    with pytest.raises(ValueError, match="calibrate_proba=True"):
        bare.fit(x, y).predict_proba(x)
    estimator = SketchedClassifier(loss="hinge", calibrate_proba=True).fit(x, y)
    np.testing.assert_allclose(estimator.predict_proba(x), head.predict_proba(x), atol=1e-5)
    with pytest.raises(ValueError, match="classification loss"):
        SketchedLinearHead(loss="squared", calibrate_proba=True)


@pytest.mark.usefixtures("cuda")
def test_it_runs_on_a_gpu():
    x, y, truth = drawn(1500)
    found = SketchedLinearHead(loss="squared_hinge", calibrate_proba=True, device="cuda").fit(x, y).predict_proba(x)
    assert (found.cpu() - truth).abs().mean() < 0.05
