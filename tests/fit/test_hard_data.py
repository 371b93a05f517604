"""Data on which a fit can be certified and still be a poor model. Each is judged against the function that made it."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import r2_score, roc_auc_score

from torchsketch import NystromFeatures, RandomFourierFeatures, SketchedKernelHead, SketchedLinearHead
from torchsketch.sklearn import SketchedRegressor


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def learner(columns, **keywords):
    return SketchedLinearHead(features=NystromFeatures(columns, 120), loss="squared", l2="auto", **keywords)


def test_replicates_lie_on_both_sides_of_the_split(rng):
    doses, effects = np.arange(25.0)[:, None], rng.normal(size=25)
    runs = rng.integers(25, size=1200)
    head = learner(1).fit(doses[runs], effects[runs] + 0.7 * rng.normal(size=1200))
    assert r2_score(effects, head.predict(doses)) > 0.9


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
@pytest.mark.parametrize(
    "build",
    [
        lambda: learner(1),
        lambda: SketchedLinearHead(features=RandomFourierFeatures(1, 200, 1e-3), loss="squared", l2=1e-5),
        lambda: SketchedKernelHead(gamma=1e-3, loss="squared", l2=1e-5),
    ],
    ids=["nystrom", "fourier", "kernel"],
)
def test_unix_times_keep_their_seconds(rng, build, dtype):
    seconds = rng.permutation(500)[:300, None]
    times, y = (seconds + 1_900_000_000).astype(dtype), np.cos(seconds[:, 0] / 25)
    assert build().fit(times[:150], y[:150]).score(times[150:], y[150:]) > 0.98


def test_the_scale_of_sample_weights_does_not_move_the_search(rng):
    x, weights = rng.normal(size=(120, 60)), rng.uniform(1, 3, 120)
    y = x[:, 0] + rng.normal(size=120)
    small, large = (SketchedRegressor(l2="auto").fit(x, y, scale * weights).l2_ for scale in (1e-7, 1e9))
    assert small == pytest.approx(large)


def test_what_is_peculiar_to_each_group_is_not_learnt_as_a_short_scale(rng):
    centres, groups = rng.normal(size=(50, 2)), np.arange(200) // 4
    x = centres[groups] + 0.01 * rng.normal(size=(200, 2))
    y = (centres[:, 0] + 0.4 * rng.normal(size=50))[groups] + 0.01 * rng.normal(size=200)
    new = rng.normal(size=(300, 2))
    assert learner(2).fit(x, y, groups=groups).score(new, new[:, 0]) > 0.85


def test_a_quickly_varying_target_is_not_taken_for_noise(rng):
    x = rng.uniform(size=(500, 3))
    y = np.cos(60 * x[:, 2])
    assert learner(3).fit(x[:250], y[:250] + 0.1 * rng.normal(size=250)).score(x[250:], y[250:]) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_a_class_that_few_groups_have_is_scored(rng, seed):
    groups = np.arange(6000) // 8
    y = ((groups % 150 == 7) & (np.arange(6000) % 8 > 4)).astype(int)
    x = rng.normal(size=(6000, 6)) + y[:, None]
    head = SketchedLinearHead(l2="auto", metric="roc_auc", seed=seed).fit(x, y, groups=groups)
    assert roc_auc_score(y, head.predict_proba(x)[:, 1]) > roc_auc_score(y, x.sum(1)) - 0.02


def test_long_tails_in_every_column_make_no_outliers(rng):
    x, y = np.exp(2.5 * rng.normal(size=(200, 600))), rng.normal(size=200)
    head = SketchedLinearHead(loss="squared", l2=1.0, standardize=True).fit(x, y)
    z = (x - x.mean(0)) / x.std(0)
    expected = np.linalg.solve(z.T @ z / 200 + np.eye(600), z.T @ y / 200) / x.std(0)
    np.testing.assert_allclose(head.weight.detach()[0], expected, atol=1e-6)


@pytest.mark.parametrize("l2", [None, "auto"])
@pytest.mark.parametrize(("loss", "constant"), [("logistic", 0), ("logistic", 1), ("squared", 7), ("huber", 7)])
def test_a_constant_output_gets_no_weights(loss, constant, l2):
    x = torch.randn(150, 5)
    y = torch.cat([(x[:, :2] + torch.randn(150, 2) > 0).float(), torch.full((150, 1), constant)], 1)
    head = SketchedLinearHead(loss=loss, l2=l2, l2_per_output=True).fit(x, y)
    assert head.report.converged and head.weight[2].abs().max() < 0.1 * head.weight[0, 0]
    torch.testing.assert_close(head.predict(x)[:, 2].float(), y[:, 2])


@pytest.mark.parametrize("dtype", [torch.float8_e4m3fn, torch.float8_e5m2])
def test_float8_targets_are_fitted_as_their_values(dtype):
    x = torch.randn(60, 4)
    y = x[:, :2].to(dtype)
    expected = SketchedLinearHead(loss="squared").fit(x, y.float()).weight
    for data in ((x, y), ([(x[:30], y[:30]), (x[30:], y[30:])],)):
        torch.testing.assert_close(SketchedLinearHead(loss="squared").fit(*data).weight, expected)


@pytest.mark.parametrize(
    "column",
    [["a", "b"] * 5, pd.date_range("2020-01-01", periods=10), [1.0, None] * 5, pd.array([1, None] * 5, "Int64")],
    ids=["text", "dates", "gaps", "nullable"],
)
def test_a_frames_unfit_column_is_named(column):
    with pytest.raises((TypeError, ValueError), match="'odd'"):
        SketchedLinearHead().fit(pd.DataFrame({"fine": np.arange(10.0), "odd": column}), np.arange(10) % 2)


def test_a_kernel_head_is_not_told_to_cache_on_disk():
    with pytest.raises(MemoryError) as error:
        SketchedKernelHead(sketch_size=500).fit(torch.randn(3000, 3), torch.arange(3000) % 3, memory="5MB")
    assert "cache" not in str(error.value) and "memory=" in str(error.value)
