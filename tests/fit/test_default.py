"""The defaults respect the problem's symmetries, in both heads and the built-in maps."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import problem
from sklearn.datasets import load_wine

from torchsketch import Huber, RandomConvFeatures, RandomFourierFeatures, SketchedKernelHead, SketchedLinearHead

HEADS = {
    "linear": SketchedLinearHead,
    "standardized": lambda **keywords: SketchedLinearHead(standardize=True, **keywords),
    "fourier": lambda **keywords: SketchedLinearHead(features=RandomFourierFeatures(18, 21).double(), **keywords),
    "conv": lambda **keywords: SketchedLinearHead(
        features=RandomConvFeatures(2, 2, patch_size=2, pool_size=1).double(), **keywords
    ),
    **{
        f"{kernel} kernel": lambda kernel=kernel, **keywords: SketchedKernelHead(kernel, **keywords)
        for kernel in ("gaussian", "laplacian", "polynomial", "linear")
    },
}
every_head = pytest.mark.parametrize("name", HEADS)
few = settings(max_examples=3)
seeds, l2s = st.integers(0, 99), st.sampled_from([None, None, "auto"])


def data(loss, seed):
    x, y, _ = problem(loss, n=40, d=18, k=2, seed=seed)
    return x.view(40, 2, 3, 3), y


def outputs(name, x, y, at=None, weights=None, **keywords):
    head = HEADS[name](**{"tol": 1e-9, **keywords}).fit(x, y, sample_weight=weights)
    logits = head(x if at is None else at).detach()
    return logits if head.classes is None else logits.softmax(1)


def assert_same(left, right, atol=2e-3):
    torch.testing.assert_close(left, right, atol=atol, rtol=0)


@every_head
@few
@given(seed=seeds, l2=l2s, size=st.sampled_from([3, 300, 1e5]))
def test_a_constant_added_to_columns(name, seed, l2, size):
    x, y = data("cross_entropy", seed)
    shift = size * torch.randn(
        (2, 1, 1) if name == "conv" else (2, 3, 3), generator=torch.Generator().manual_seed(seed)
    )
    assert_same(outputs(name, x + shift, y, l2=l2), outputs(name, x, y, l2=l2))


@every_head
@few
@given(seed=seeds, l2=l2s, unit=st.sampled_from([1e-5, 1e4]))
def test_another_unit_of_the_features(name, seed, l2, unit):
    x, y = data("cross_entropy", seed)
    assert_same(outputs(name, x * unit, y, l2=l2), outputs(name, x, y, l2=l2))


@every_head
@few
@given(seed=seeds, loss=st.sampled_from(["squared", "huber", "absolute", "max"]), unit=st.sampled_from([1e-4, 3e4]))
def test_another_unit_and_origin_of_the_targets(name, seed, loss, unit):
    x, y = data(loss, seed)
    moved = outputs(name, x, unit * (y[:, 0] + 100), loss=Huber(unit) if loss == "huber" else loss, tol=1e-6)
    assert_same(moved / unit - 100, outputs(name, x, y[:, 0], loss=loss, tol=1e-6), atol=2e-2)


@every_head
@few
@given(seed=seeds, l2=l2s, ignored=st.booleans())
def test_rows_that_count_for_nothing_are_as_if_absent(name, seed, l2, ignored):
    x, y = data("cross_entropy", seed)
    absent = torch.arange(40) % 4 == 1
    spoilt, labels = (
        x.masked_fill(absent[:, None, None, None], torch.nan),
        y.masked_fill(absent, -100 if ignored else 7),
    )
    found = outputs(name, spoilt, labels, x, None if ignored else ~absent, l2=l2)
    assert_same(found, outputs(name, x[~absent], y[~absent], x, l2=l2), atol=1e-9)


@pytest.mark.parametrize("name", [name for name in HEADS if name != "conv"])
@few
@given(seed=seeds, l2=l2s)
def test_dense_and_sparse_input_agree(name, seed, l2):
    x, y = data("cross_entropy", seed)
    x, weights = x.flatten(1).relu() + 50 * torch.eye(18)[0], torch.arange(40) % 5
    sparse = scipy.sparse.csr_matrix(x.numpy())
    assert_same(outputs(name, sparse, y, x, weights, l2=l2), outputs(name, x, y, x, weights, l2=l2))


@given(d=st.integers(6, 60), wide=st.integers(1, 3), unit=st.sampled_from([1e2, 1e6]))
@settings(max_examples=8)
def test_a_few_wide_columns_do_not_set_l2(d, wide, unit):
    x = torch.randn(300, d).double()
    plain, mixed = (
        SketchedLinearHead().fit(a, x[:, -1] > 0).report.l2
        for a in (x, x * torch.tensor([unit] * wide + [1] * (d - wide)))
    )
    assert mixed == pytest.approx(plain, rel=0.2)


def test_scales_that_cost_accuracy_are_warned_of():
    x = torch.randn(500, 12).double() * torch.tensor([1e-3] * 2 + [1] * 10)
    with pytest.warns(UserWarning, match="column 1; set standardize=True"):
        SketchedLinearHead().fit(x, x[:, 1] > 0)
    assert SketchedLinearHead(standardize=True).fit(x, x[:, 1] > 0).score(x, x[:, 1] > 0) > 0.95
    assert SketchedLinearHead().fit(x, x[:, 5] > 0).report.converged  # narrow columns of noise cost nothing
    for head in (SketchedKernelHead(), SketchedLinearHead(features=RandomFourierFeatures(13, 50))):
        with pytest.warns(UserWarning, match="column 12.*standardize=True"):
            head.fit(*load_wine(return_X_y=True))


def test_class_weights_and_sample_weights_give_the_same_default():
    x, y, _ = problem()
    by_class, by_row = SketchedLinearHead(class_weight=[5, 1, 0.5]), SketchedLinearHead()
    by_row.fit(x, y, sample_weight=np.array([5, 1, 0.5])[y])
    assert by_class.fit(x, y).report.l2 == pytest.approx(by_row.report.l2)
