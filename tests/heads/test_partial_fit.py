"""`partial_fit`, against scikit-learn's Ridge on all rows at once."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge

import torchsketch
from torchsketch import ConvergenceWarning, RandomReLUFeatures, SketchedKernelHead, SketchedLinearHead
from torchsketch.sklearn import SketchedClassifier, SketchedRegressor

X, Y = torch.randn(90, 5, generator=torch.Generator().manual_seed(0)), torch.arange(90) // 30


def head(**keywords):
    return SketchedLinearHead(**{"loss": "one_hot_squared", "l2": 0.01} | keywords)


def excess(fitted, x, targets, weights):
    """Return how far the head's objective lies above Ridge's, and that objective."""
    l2, has_bias = fitted.report.l2, fitted.bias is not None
    origin = x[0] * has_bias

    def objective(coef, bias):
        errors = (x - origin) @ coef.T + bias - targets
        return (np.average(np.square(errors).sum(1), weights=weights) + l2 * np.square(coef).sum()) / 2

    ridge = Ridge(l2 * weights.sum(), fit_intercept=has_bias).fit(x - origin, targets, weights)
    coef = fitted.weight.detach().cpu().double().numpy()
    best = objective(ridge.coef_.reshape(coef.shape), ridge.intercept_)
    return objective(
        coef, coef @ origin + fitted.bias.detach().cpu().double().numpy() if has_bias else 0
    ) / best - 1, best


@given(
    seed=st.integers(0, 99),
    cuts=st.sets(st.integers(1, 59), max_size=5),
    offset=st.sampled_from([0, 1e3, 1e9]),
    kind=st.sampled_from(["text", "numbers", "real"]),
    bias=st.booleans(),
    by_class=st.booleans(),
)
def test_any_split_in_any_order_gives_the_optimum_on_all_rows(seed, cuts, offset, kind, bias, by_class):
    random = np.random.default_rng(seed)
    labels = random.permutation(4).repeat(15) if by_class else random.permutation(np.arange(60) % 4)
    x, weights = random.normal(size=(60, 6)) + labels[:, None] + offset * bias, random.exponential(size=60)
    y = {"text": np.array(["ant", "bee", "cow", "doe"])[labels], "numbers": 7 * labels - 9}.get(kind)
    targets = np.eye(4)[labels] + (0 if y is not None else random.normal(size=(60, 4)) + offset * bias)
    fitted = head(bias=bias, loss="squared" if y is None else "one_hot_squared")
    for rows in np.split(np.arange(60), sorted(cuts)):
        fitted.partial_fit(x[rows], (targets if y is None else y)[rows], sample_weight=weights[rows])
    above, best = excess(fitted, x, targets, weights)
    assert abs(above) < 1e-5 and fitted.report.converged and fitted.report.objective == pytest.approx(best, rel=1e-5)
    assert fitted.classes == (None if y is None else sorted(set(y.tolist()))) and fitted.report.n_samples == 60


@pytest.mark.parametrize("l2", [1.0, None, 1e-9])
def test_wide_float32_rows_are_within_the_reported_gap(l2):
    x, y = (torch.randn(1500, 40) @ torch.randn(40, 1100)).relu(), torch.arange(1500) // 500
    fitted = head(l2=l2)
    for rows in torch.arange(1500).split(500):
        fitted.partial_fit(x[rows], y[rows])
    assert excess(fitted, x.double().numpy(), np.eye(3)[y], np.ones(1500))[0] <= fitted.report.gap + 1e-9 <= 1e-4


@pytest.mark.parametrize(
    "keywords", [{}, {"standardize": True}, {"class_weight": {1: 3}, "l2": 0.1}, {"out_features": 4}]
)
def test_the_keywords_mean_what_they_do_in_fit(keywords):
    keywords, x = {"l2": None} | keywords, X * torch.arange(1, 6)
    fitted = head(**keywords).partial_fit(x[:40], Y[:40]).partial_fit(iter([(x[40:70], Y[40:70]), (x[70:], Y[70:])]))
    torch.testing.assert_close(fitted(x), head(**keywords).fit(x, Y)(x), atol=1e-4, rtol=0)


def test_it_goes_on_in_another_process_and_its_state_does_not_grow(tmp_path):
    fitted = head(features=RandomReLUFeatures(5, 20)).partial_fit(X[:70], Y[:70])
    size, path = fitted.sums.nbytes, tmp_path / "head.pt"
    torchsketch.save(fitted, path)
    torch.save((X[70:], Y[70:]), tmp_path / "rows.pt")
    code = "import torch, torchsketch as t; t.save(t.load('head.pt').partial_fit(*torch.load('rows.pt')), 'head.pt')"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    halved = pickle.loads(pickle.dumps(fitted)).half().float().partial_fit(X[70:], Y[70:])
    whole = head(features=fitted.features).fit(X, Y)
    for other in (torchsketch.load(path), halved, fitted.partial_fit(X[70:], Y[70:])):
        torch.testing.assert_close(other(X), whole(X), atol=1e-4, rtol=0)
    assert fitted.sums.nbytes == size and "sums" not in fitted.fit(X, Y).state_dict()


def test_frames_are_matched_by_name():
    frame = pd.DataFrame(X.numpy(), columns=list("abcde"))
    fitted = head().partial_fit(frame[:45], Y[:45]).partial_fit(frame[list("edcba")][45:], Y[45:])
    torch.testing.assert_close(fitted(X), head().fit(X, Y)(X), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (X[:, :4], Y, {}, "takes 5 features, but these rows have 4"),
        (X.index_fill(0, torch.tensor(80), torch.nan), Y, {}, "row 80 holds NaN"),
        (X, ["a"] * 90, {}, "text labels"),
        (X, Y, {"sample_weight": -torch.ones(90)}, "not negative"),
        (X, Y, {"memory": 500}, "sums of 5 features.*fewer features"),
    ],
)
def test_a_call_that_fails_leaves_the_head_as_it_was(x, y, options, message):
    fitted = head().partial_fit(X[:45], Y[:45])
    before = {name: value.clone() for name, value in fitted.state_dict().items()}
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        fitted.partial_fit(x, y, **options)
    torch.testing.assert_close(fitted.state_dict(), before, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("build", "remedy"),
    [
        (lambda: head(loss="logistic"), "use loss='one_hot_squared'"),
        (lambda: head().fit(X, Y), "on a new head"),
        (lambda: head(l2="auto"), "give l2 as one number"),
        (lambda: head(class_weight="balanced"), "as a mapping"),
        (lambda: SketchedKernelHead(loss="squared"), "use SketchedLinearHead"),
        (SketchedClassifier, "use loss='one_hot_squared'"),
        (lambda: SketchedRegressor().fit(X, Y), "on a new head"),
    ],
)
def test_refusals_name_the_remedy(build, remedy):
    with pytest.raises(ValueError, match=remedy):
        build().partial_fit(X, Y)


def test_a_mean_of_sums_is_refused_and_rounded_weights_are_not_certified():
    first, second = head().partial_fit(X, Y), head().partial_fit(2 * X, Y)
    first.sums.copy_(first.sums // 2 + second.sums // 2 + 1)
    with pytest.raises(ValueError, match="sums have been changed"):
        first.partial_fit(X, Y)
    with pytest.warns(ConvergenceWarning):
        assert not head(loss="squared", dtype=torch.bfloat16).partial_fit(X, X[:, 0] + 1000.3).report.converged


def test_the_estimators_have_it():
    classifier, regressor = SketchedClassifier(loss="one_hot_squared"), SketchedRegressor(l2=0.1)
    names = np.array(["c", "b", "a"])[Y]
    for rows in np.split(np.arange(90), 3):
        assert set(classifier.partial_fit(X[rows], names[rows]).predict(X)) <= set(names[: rows[-1]])
        regressor.partial_fit(X[rows], Y[rows])
    assert (classifier.predict(X) == SketchedClassifier(loss="one_hot_squared").fit(X, names).predict(X)).all()
    np.testing.assert_allclose(regressor.coef_, Ridge(9).fit(X, Y).coef_, atol=1e-5)
    assert not hasattr(SketchedClassifier(), "partial_fit")


@pytest.mark.usefixtures("cuda")
def test_it_runs_on_a_gpu():
    fitted = head(device="cuda").partial_fit(X[:45], Y[:45]).partial_fit(X[45:].cuda(), Y[45:].cuda())
    assert fitted.sums.is_cuda and excess(fitted, X.double().numpy(), np.eye(3)[Y], np.ones(90))[0] < 1e-6


@pytest.mark.parametrize("offset", [0, 1.7e12])
def test_relu_features_give_the_arc_cosine_kernel_of_the_centred_rows(offset):
    x = X[:20].double()
    features = RandomReLUFeatures(5, 100_000).calibrate(x + offset)(x + offset).double()
    norms = (centred := x - x.mean(0)).norm(dim=1)
    angles = (centred @ centred.T / torch.outer(norms, norms)).clamp(-1, 1).acos()
    expected = (angles.sin() + (torch.pi - angles) * angles.cos()) / torch.pi  # Cho and Saul
    torch.testing.assert_close(features @ features.T / torch.outer(norms, norms), expected, atol=0.03, rtol=0)
