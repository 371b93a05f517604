"""Frames and series are matched by name or refused."""

import pandas as pd
import pytest
import torch
from reference import problem

import torchsketch
from torchsketch import SketchedKernelHead, SketchedLinearHead
from torchsketch.sklearn import SketchedClassifier

X, Y, WEIGHTS = problem(d=4)
FRAME, LABELS = pd.DataFrame(X.numpy(), columns=list("abcd")), pd.Series(Y.numpy())
TURNED = FRAME[list("dbac")]


@pytest.mark.parametrize("kind", [SketchedLinearHead, SketchedKernelHead])
def test_columns_are_matched_everywhere(kind, tmp_path):
    head = kind().fit([(FRAME[:60], Y[:60]), (TURNED[60:], Y[60:])], validation=(TURNED, Y))
    torch.testing.assert_close(head(X), kind().fit(X, Y)(X), atol=0.05, rtol=0)
    assert head.report.path[0].score == head.score(X, Y)
    torchsketch.save(head, tmp_path / "head.pt")
    loaded = torchsketch.load(tmp_path / "head.pt")
    torch.testing.assert_close(loaded(TURNED), head(X))
    assert torch.equal(loaded.predict(TURNED), head.predict(X))
    with pytest.raises(ValueError, match="lack 'a' and add 'z'"):
        loaded.predict(FRAME.rename(columns={"a": "z"}))


def test_one_row_and_target_columns():
    targets = pd.DataFrame({"u": X[:, 0], "v": -3 * X[:, 1]})
    head = SketchedLinearHead(loss="squared").fit(FRAME, targets)
    assert head.score(FRAME, targets[["v", "u"]]) == head.score(FRAME, targets) > 0.99
    torch.testing.assert_close(head(TURNED.iloc[0]), head(X[0]))


@pytest.mark.parametrize("build", [SketchedLinearHead, SketchedClassifier])
def test_rows_in_another_order_are_refused(build):
    with pytest.raises(ValueError, match="index of y"):
        build().fit(FRAME, LABELS.sort_values())
    with pytest.raises(ValueError, match="index of sample_weight"):
        build().fit(FRAME, LABELS, sample_weight=pd.Series(WEIGHTS.numpy())[::-1])
    assert build().fit(FRAME[20:].reset_index(drop=True), LABELS[20:]).score(FRAME, LABELS) > 0.5


def test_a_series_of_class_weights_is_read_by_label():
    named, listed = (SketchedLinearHead(class_weight=w).fit(X, Y) for w in (pd.Series({2: 9, 0: 1, 1: 3}), [1, 3, 9]))
    assert torch.equal(named.weight, listed.weight)


def test_the_estimator_checks_the_names_of_validation_rows():
    with pytest.raises(ValueError, match="feature names"):
        SketchedClassifier().fit(FRAME, LABELS, validation=(TURNED, LABELS))
