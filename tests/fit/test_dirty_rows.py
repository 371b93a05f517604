"""A few huge rows, and rows that count for nothing, decide no default."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from torch.utils.data import DataLoader, TensorDataset

from torchsketch import RandomFourierFeatures, SketchedKernelHead, SketchedLinearHead


def blobs(n=300, d=16, seed=0):
    generator, y = torch.Generator().manual_seed(seed), torch.arange(n) % 3
    return torch.randn(n, d, generator=generator) + 2 * torch.eye(d)[y], y


def quietly(head, *data, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "outliers")
        return head.fit(*data, **options)


outlier_rows = st.lists(st.integers(0, 299), min_size=1, max_size=9, unique=True)


@given(outlier_rows, st.sampled_from([-999.0, 9999.0, 1e6]), st.sampled_from(["tensor", "loader", "sparse"]))
def test_the_default_l2_is_that_of_the_other_rows(rows, sentinel, container):
    x, y = blobs()
    expected = 0.05 * np.delete(x.numpy(), rows, 0).var(0).sum() / 300
    x[rows, :4] = sentinel
    data = {"tensor": [x, y], "loader": [DataLoader(TensorDataset(x, y), 7)], "sparse": [x.to_sparse(), y]}[container]
    assert quietly(SketchedLinearHead(loss="one_hot_squared"), *data).report.l2 == pytest.approx(expected, rel=1e-3)


@pytest.mark.filterwarnings("ignore:the inputs hold 9999")
@given(outlier_rows)
def test_gamma_is_that_of_the_other_rows(rows):
    x, y = blobs()
    expected = 1 / np.delete(x.numpy(), rows, 0).var(0).sum()
    x[rows] = 9999
    assert RandomFourierFeatures(16, 8).calibrate(x).gamma.item() == pytest.approx(expected, rel=1e-3)
    head = SketchedKernelHead(loss="one_hot_squared").fit(x, y)
    assert head.report.converged and head.fitted_gamma.item() == pytest.approx(expected, rel=1e-3)


def test_a_sentinel_in_a_narrow_column_does_not_set_its_scale():
    x, y = blobs(1300)
    x[:, 5:] *= 1e5
    clean = SketchedKernelHead(standardize=True).fit(x[:300], y[:300]).score(x[300:], y[300:])
    x[[3, 50, 99], [0, 1, 2]] = 9999
    assert SketchedKernelHead(standardize=True).fit(x[:300], y[:300]).score(x[300:], y[300:]) > clean - 0.02


@pytest.mark.parametrize("draw", [lambda: torch.randn(2000, 8).exp(), lambda: (torch.rand(2000, 8) < 0.02).float()])
def test_heavy_tails_and_rare_columns_are_not_outliers(draw):
    x, y = draw(), torch.arange(2000) % 2
    assert SketchedLinearHead().fit(x, y).report.l2 == pytest.approx(0.05 * x.numpy().var(0).sum() / 2000, rel=1e-4)
    np.testing.assert_allclose(SketchedKernelHead(standardize=True, l2=1).fit(x, y).scale, 1 / x.numpy().std(0), 1e-4)


@pytest.mark.parametrize("l2", [None, 1e-3, "auto"])
def test_rows_are_named_where_they_cost_accuracy_and_the_remedy_helps(l2):
    x = torch.randn(300, 10).double()
    y, dirty = x.sum(1) + 0.1 * torch.randn(300), x.index_fill(0, torch.tensor([5]), 9999)
    with pytest.warns(UserWarning, match=r"1 in all: row 5\).*sample_weight"):
        SketchedLinearHead(loss="squared", l2=l2).fit(dirty, y)
    assert (
        SketchedLinearHead(loss="squared", l2=l2).fit(dirty, y, sample_weight=torch.arange(300) != 5).score(x, y) > 0.99
    )
    harmless = x[:, 0] - x[:, 1] + torch.randn(300)
    assert SketchedLinearHead(loss="squared", l2=l2).fit(dirty, harmless).score(x, harmless) > 0.5


def test_a_huge_target_does_not_set_l2():
    x = torch.randn(300, 5)
    clean = SketchedLinearHead(loss="absolute").fit(x, x[:, 0]).report.l2
    dirty = SketchedLinearHead(loss="absolute").fit(x, x[:, 0].index_fill(0, torch.tensor([7]), 9999)).report.l2
    assert dirty == pytest.approx(clean, rel=0.02)


@given(st.sampled_from([{2: 0}, [1, 1, 0]]), st.sampled_from([1, 30, 1e6]), st.sampled_from([None, 10, 300]))
def test_a_class_of_zero_weight_changes_no_default(class_weight, factor, batch):
    x, y = blobs()
    x[y == 2] *= factor
    data, variances = (
        [x, y] if batch is None else [list(zip(x.split(batch), y.split(batch), strict=True))],
        x[y < 2].numpy().var(0),
    )
    head = SketchedLinearHead(features=RandomFourierFeatures(16, 8), class_weight=class_weight).fit(*data)
    assert head.features.gamma.item() == pytest.approx(1 / variances.sum(), rel=1e-3)
    head = SketchedKernelHead(class_weight=class_weight, standardize=True, l2=1.0, loss="logistic").fit(*data)
    np.testing.assert_allclose(head.scale, variances**-0.5, 1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_column_that_is_constant_under_the_weights_keeps_its_scale(seed):
    rng, y = np.random.default_rng(seed), np.arange(60_000) % 3
    x = np.c_[rng.normal(size=60_000) + y, np.where(y < 2, rng.uniform(1, 9), 0)]
    head = SketchedLinearHead(class_weight={2: 0}, standardize=True, loss="one_hot_squared").fit(sp.csr_matrix(x), y)
    assert head.report.l2 == pytest.approx(0.05 / 40_000) and head.weight[:, 1].abs().max() < 1e-3


@pytest.mark.parametrize("build", [SketchedLinearHead, lambda **more: SketchedKernelHead("linear", **more)])
@pytest.mark.parametrize("unit", [3e3, 1e4, 1e5])
def test_a_gram_matrix_that_float32_cannot_factor_is_redone(build, unit):
    x = torch.randn(100, 200)
    y, wide = x[:, :5].sum(1), x * torch.tensor([unit] + [1] * 199)
    head = build(loss="squared", l2=0.1).fit(wide, y)
    peer = Ridge(10, solver="svd").fit(wide.double(), y)
    assert head.report.converged and r2_score(peer.predict(wide), head.predict(wide)) > 0.999


def test_outputs_in_unlike_units_are_named():
    x = torch.randn(80, 10)
    with pytest.warns(UserWarning, match="output 1 spreads"):
        SketchedLinearHead(loss="absolute").fit(x, x[:, :2] * torch.tensor([1, 1e4]))


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([["a"], ["a", "b"]] * 3, "multi-label"),
        ([{"a"}, {"b"}] * 3, "multi-label"),
        ([["a", "b"], ["b", "c"]] * 3, "multi-label"),
        (pd.Series(["a", "b", None] * 2, dtype="string"), "row 2 is missing"),
        (["a", "b", float("nan")] * 2, "row 2 is missing"),
        (pd.Series([True, False, None] * 2, dtype="boolean"), "row 2 is missing"),
    ],
)
def test_odd_labels_are_explained(y, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SketchedLinearHead(loss="logistic").fit(torch.randn(6, 2), y)


def test_a_dok_matrix_is_a_matrix_and_a_bare_row_is_explained():
    x, y = blobs(60)
    head = SketchedKernelHead().fit(sp.dok_matrix(x.numpy()), y, validation=(sp.dok_matrix(x.numpy()), y))
    assert torch.equal(head(sp.dok_matrix(x.numpy())), head(x))
    for call in (head, head.predict):
        with pytest.raises(ValueError, match="single row"):
            call(x[0])
    with pytest.raises(MemoryError) as caught:
        head.fit(*blobs(1000), memory="600kB")
    assert "FOLDER" not in str(caught.value) and "ranks" not in str(caught.value)
