import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_certified, problem
from sklearn.linear_model import LogisticRegression

from torchsketch import SketchedLinearHead

X, Y, WEIGHTS = problem()


@given(
    names=st.sampled_from([[-1, 7, 40], ["ant", "bee", "cat"], [-2.0, 0.0, 2.0**40], [False, True]]),
    form=st.sampled_from([list, np.array, lambda y: np.array(y)[:, None], lambda y: np.array(y, object)]),
    loss=st.sampled_from(["cross_entropy", "logistic"]),
)
def test_labels_come_back_as_given(names, form, loss):
    y = Y % len(names)
    labels, order = [names[index] for index in y], y.argsort(descending=True)  # a class first seen last
    batches = [(X[rows], form([labels[row] for row in rows])) for rows in order.split(25)]
    head, plain = (
        SketchedLinearHead(loss=loss, tol=1e-10).fit(batches),
        SketchedLinearHead(loss=loss, tol=1e-10).fit(X, y),
    )
    assert head.classes == names and len(head.weight) == (1 if (loss, len(names)) == ("logistic", 2) else len(names))
    torch.testing.assert_close(head.predict_proba(X), plain.predict_proba(X), atol=1e-4, rtol=0)
    assert head.predict(X).tolist() == [names[index] for index in head.predict_proba(X).argmax(1)]
    assert head.score(X, form(labels)) == pytest.approx(np.mean(np.array(head.predict(X).tolist()) == np.array(labels)))


@pytest.mark.parametrize("loss", ["cross_entropy", "logistic"])
def test_an_absent_label_keeps_its_output(loss):
    y = torch.tensor([0, 4, 9])[Y]
    head = SketchedLinearHead(40, 10, loss=loss).fit(X.float(), y)
    assert head.classes == list(range(10)) and head.report.converged
    assert torch.equal(head(X).argmax(1), torch.tensor([0, 4, 9])[SketchedLinearHead(loss=loss).fit(X, Y).predict(X)])


def test_multi_label_targets():
    y = (X[:, :4] > 0.2).long()
    head = SketchedLinearHead(loss="logistic", l2=1e-2, tol=1e-12).fit(X, y)
    for label in range(4):
        peer = LogisticRegression(C=1 / 1.2, tol=1e-10).fit(X.numpy(), y[:, label].numpy())
        np.testing.assert_allclose(head.predict_proba(X)[:, label], peer.predict_proba(X.numpy())[:, 1], atol=1e-5)
    assert head.score(X, y) == pytest.approx(float((head.predict(X) == y).all(1).double().mean()))


@pytest.mark.parametrize("class_weight", ["balanced", {0: 5.0, 2: 0.5}])
def test_class_weights(class_weight):
    factors = 120 / (3 * Y.bincount()) if class_weight == "balanced" else torch.tensor([5, 1, 0.5])
    assert_certified(SketchedLinearHead(class_weight=class_weight).fit(X.float(), Y), X.float(), Y, weights=factors[Y])
