"""Series and images as people have them: what must not matter, and what must be said."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from PIL import Image
from recording import Peak
from torch import nn
from torch.utils.data import DataLoader
from torch.utils.flop_counter import FlopCounterMode

import torchsketch
from torchsketch import (
    ConvKernelFeatures,
    NystromFeatures,
    RandomConvFeatures,
    RandomFourierFeatures,
    SketchedLinearHead,
    TimeSeriesFeatures,
)
from torchsketch.ops import products
from torchsketch.ops.outliers import fill_values
from torchsketch.sklearn import SketchedClassifier

Y = np.arange(60) % 3
few = settings(max_examples=5, phases=[Phase.generate])


def tones(seed, length=48, periods=(5, 9, 16)):
    random = np.random.default_rng(seed)
    phases = 2 * np.pi * np.arange(length) / np.array(periods)[Y, None] + random.uniform(0, 7, (60, 1))
    return (np.sin(phases) + 0.3 * random.normal(size=(60, length)))[:, None] * np.array([[1], [-3]])


def gratings(seed):
    return np.random.default_rng(seed).normal(size=(60, 2, 12, 12)) / 4 + np.stack(
        [
            (one[:, :12, None] if y else one[:, None, :12]) * np.ones((12, 12))
            for one, y in zip(tones(seed, periods=(4, 4, 12)), Y, strict=True)
        ]
    )


KINDS = {
    "series": (lambda: TimeSeriesFeatures(2, 48), tones),
    "conv-kernel": (lambda: ConvKernelFeatures(2, 16, pool_size=1), gratings),
    "conv": (lambda: RandomConvFeatures(2, 16, patch_size=4, pool_size=1), gratings),
}
every_kind = pytest.mark.parametrize(("new_map", "make"), KINDS.values(), ids=KINDS)
X, NEW = tones(0), tones(1)


def head(features=None, **keywords):
    return SketchedLinearHead(features=features or TimeSeriesFeatures(2, 48), **{"loss": "one_hot_squared"} | keywords)


@pytest.fixture(scope="module")
def fitted():
    return head().fit(X, Y)


@every_kind
@few
@given(offsets=st.lists(st.integers(-(10**13), 10**13), min_size=2, max_size=2), dtype=st.sampled_from([int, float]))
def test_a_constant_added_to_a_channel_does_not_matter(new_map, make, offsets, dtype):
    x = (100 * make(0)).round().astype(dtype)
    moved = x + np.reshape(offsets, (2,) + (1,) * (x.ndim - 2))
    expected, found = ((rows := new_map().calibrate(each)(torch.tensor(each))) @ rows.T for each in (x, moved))
    assert (found - expected).norm() < 0.03 * expected.norm()  # as kernels, since a last digit may change a filter


@few
@given(lengths=st.lists(st.sampled_from([1, 7, 30, 48, 500]), min_size=1, max_size=6))
def test_neither_the_container_nor_the_batch_matters(fitted, lengths):
    series = [tones(2, length)[number] for number, length in enumerate(lengths)]
    alone = torch.cat([fitted(torch.tensor(one)[None]) for one in series])
    masked = np.ma.array(np.full((len(series), 2, max(lengths)), -9999.0), mask=True)
    for row, one in zip(masked, series, strict=True):
        row[:, : one.shape[1]] = one
    frames = [pd.DataFrame(one.T) for one in series]
    loader = DataLoader([(one, 0) for one in series], batch_size=4)
    for data in (series, masked, list(masked), frames, [one.T for one in series], loader):
        torch.testing.assert_close(fitted._outputs(data, None)[0], alone, atol=2e-3, rtol=0)


@pytest.mark.parametrize("model", [head, lambda features: SketchedClassifier(features=features)])
@few
@given(order=st.permutations(range(48)))
def test_the_order_of_named_columns_does_not_matter(model, order):
    table = pd.DataFrame(X[:, 0]).add_prefix("t")
    by_steps = model(TimeSeriesFeatures(1, 48)).fit(table, Y)
    assert by_steps.score(table.iloc[:, order], Y) == 1
    with pytest.raises(ValueError, match="add 'id'"):
        by_steps.predict(table.assign(id=1))
    frames = [pd.DataFrame(one.T, columns=["up", "down"]) for one in X]
    mixed = [frame[["down", "up"]] if order[number % 48] % 2 else frame for number, frame in enumerate(frames)]
    by_channels = model(TimeSeriesFeatures(2, 48)).fit(frames, Y)
    assert by_channels.score(mixed, Y) == by_channels.score(mixed[::-1], Y[::-1]) == 1


def slow(seed, length):
    return torch.tensor(
        tones(seed, length, (150, 250, 400)) + np.random.default_rng(seed).normal(size=(60, 2, length))
    ), Y


@few
@given(lengths=st.permutations([12, 12, 600, 600, 600, 600]))
def test_the_order_of_a_stream_does_not_matter(lengths):
    assert head().fit([slow(*each) for each in enumerate(lengths)]).features.longest_span > 500


def test_a_one_shot_stream_that_begins_with_short_series_gets_a_warning():
    with pytest.warns(UserWarning, match="far longer than the first"):
        head().fit(slow(*each) for each in enumerate([12, 12, 600, 600, 600]))


def test_series_cost_in_proportion_to_their_total_length(fitted):
    def work(call, data):
        with FlopCounterMode(display=False) as counter:
            call(data)
        return counter.get_total_flops()

    long = tones(0, 3000)[0]
    for call in (fitted.predict, fitted):
        assert work(call, [*NEW, long]) < 1.2 * (work(call, list(NEW)) + work(call, [long]))
    many, longest = list(NEW) * 8, np.tile(long, 10)
    with Peak(torch.zeros(1)) as peak:
        found = fitted.predict([*many, longest, *many])
    assert found[:480].tolist() == found[481:].tolist() == fitted.predict(many).tolist()
    assert peak.largest < 961 * longest.nbytes / 10


@every_kind
@pytest.mark.parametrize(("value", "rows"), [(-9999, slice(None, None, 4)), (9.97e36, [7]), (65535, slice(None))])
def test_a_fill_value_is_named_and_spoils_nothing(new_map, make, value, rows):
    x = 300 * make(0)
    expected = head(new_map()).fit(x, Y).score(300 * make(1), Y)
    x[rows, 0, :2] = value
    with pytest.warns(UserWarning, match=f"hold {value:g}".replace("+", ".")):
        spoilt = head(new_map()).fit(x, Y)
    assert spoilt.score(300 * make(1), Y) >= expected - 0.04 > 0.85


def test_a_fill_value_that_the_fit_never_saw_is_mended_too(fitted):
    new = NEW.copy()
    new[:, 1, 20] = 1e20
    with pytest.warns(UserWarning, match="fill value"):
        assert fitted.score(new, Y) > 0.95


def test_a_fill_value_in_a_table_does_not_set_gamma():
    x = X[:, 0].copy()
    x[::4, 3] = -9999
    with pytest.warns(UserWarning, match="hold -9999"):
        features = RandomFourierFeatures(48, 8).calibrate(x)
    assert features.gamma.item() == pytest.approx(1 / X[:, 0].var(0).sum(), rel=0.1)


@given(seed=st.integers(0, 1000), count=st.sampled_from([30, 1000, 100_000]))
def test_long_tails_and_few_levels_are_no_fill_values(seed, count):
    random = np.random.default_rng(seed)
    tails = (
        random.lognormal(8, 1.5, count).round(),
        1000 * random.standard_t(3, count),
        random.choice([0, 1, 9999], count),
    )
    assert not any(len(fill_values(values)) for values in tails)


@pytest.mark.parametrize("model", [SketchedLinearHead, SketchedClassifier])
def test_masked_cells_are_missing_ones(model):
    x, labels = np.ma.masked_greater((9 * X[:, 0]).astype(int), 9), np.ma.masked_equal(Y, 2)
    for data in ((x, Y), (x.data, labels)):
        with pytest.raises(ValueError, match="masked"):
            model().fit(*data)
    fit = model(missing_targets="ignore").fit(x.data, labels)
    assert getattr(fit, "head_", fit).classes == [0, 1]


@every_kind
def test_nan_is_refused_where_a_fused_relu_would_swallow_it(new_map, make, monkeypatch):
    def swallowing(left, right, bias=None, relu=False):
        product = nn.functional.linear(left, right, bias)
        return product.nan_to_num().relu() if relu else product

    monkeypatch.setattr(products, "_gains_by_onednn", lambda rows, count: not rows.requires_grad)
    monkeypatch.setattr(products, "_onednn_linear", swallowing)
    model, x = head(new_map()).fit(make(0), Y), make(0)
    x[5, 1, 3] = np.nan
    for call in (model.predict, lambda x: model.fit(x, Y)):
        with pytest.raises(ValueError, match=r"row 5.*NaN"):
            call(x)


@every_kind
def test_bools_are_zeros_and_ones(new_map, make):
    x = make(0) > 0
    torch.testing.assert_close(head(new_map()).fit(x, Y)(x), head(new_map()).fit(np.float32(x), Y)(np.float32(x)))


@pytest.mark.parametrize(
    ("features", "shape"),
    [
        (ConvKernelFeatures(3, 16, pool_size=1, stride=2), (3, 64, 64)),
        (RandomConvFeatures(3, 8, pool_size=1), (3, 48, 48)),
        (TimeSeriesFeatures(40, 32), (40, 300)),
    ],
)
def test_a_map_keeps_within_the_budget(features, shape):
    x = torch.randn(120, *shape)
    with Peak(x) as peak:
        head(features).fit(x, torch.arange(120) % 2, memory="12MB")
    assert peak.bytes <= 12e6


def test_the_logits_have_a_gradient_in_the_series():
    model, x = head(dtype=torch.float64).fit(X, Y), torch.tensor(NEW[:1, :, :12], requires_grad=True)
    assert torch.autograd.gradcheck(model, x, eps=1e-8, atol=1e-4, fast_mode=True)


def test_channels_that_come_last_are_named():
    with pytest.warns(UserWarning, match="channels come last"):
        TimeSeriesFeatures(48, 8).calibrate(X.swapaxes(1, 2))
    with pytest.raises(ValueError, match="seem to come last"):
        TimeSeriesFeatures(1, 8).calibrate(X.swapaxes(1, 2))
    with pytest.raises(TypeError, match="nested frame"):
        head().fit(pd.DataFrame({"dim_0": [pd.Series(one[0]) for one in X]}), Y)


def test_images_of_another_size_get_a_warning_unless_the_fit_saw_several():
    x, new_map = torch.tensor(gratings(0)), KINDS["conv-kernel"][0]
    with pytest.warns(UserWarning, match="10 × 12 pixels, but all those of the fit were 12 × 12"):
        head(new_map()).fit(x, Y).predict(x[:, :, :10])
    assert head(new_map()).fit([(x, Y), (x[..., :11], Y)]).score(x[:, :, :10], Y) > 0.9
    with pytest.raises(ValueError, match="transform that resizes"):
        head(new_map()).fit(DataLoader([(x[0], 0), (x[1, :, :10], 1)], batch_size=2))
    with pytest.raises(TypeError, match="PIL images"):
        head(new_map()).fit(x, Y).predict([Image.new("L", (12, 12))])


def test_the_map_that_cannot_see_brightness_says_so():
    with pytest.warns(UserWarning, match="mean level"):
        head(KINDS["conv"][0]()).fit(torch.rand(60, 2, 12, 12) + torch.tensor(Y).view(-1, 1, 1, 1) / 9, Y)


def test_a_second_fit_on_other_data_says_that_the_map_stays():
    first, other = X[:, 0, :4], 10 * NEW[:, 0, :4]
    used = head(nn.Sequential(nn.Identity(), RandomFourierFeatures(4, 20))).fit(first, Y)
    torchsketch.save(used, file := io.BytesIO())
    with warnings.catch_warnings(action="error"):
        used.fit(np.float32(first[::-1]), Y).fit(np.r_[other, first[10:]], np.r_[Y, Y[10:]])
        head(RandomFourierFeatures(4, 20).calibrate(first)).fit(first, Y).fit(other, Y)
    for model in (used, torchsketch.load(io.BytesIO(file.getvalue()))):
        with pytest.warns(UserWarning, match="an earlier fit calibrated the RandomFourierFeatures on other data"):
            model.fit(other, Y)
        model.features[1].calibrate(other)
        assert model.fit(other, Y).features[1].gamma.item() == pytest.approx(1 / other.var(0).sum(), rel=1e-4)
    learnt = head(NystromFeatures(4, 10), loss="squared").fit(first, first[:, 0])
    with pytest.warns(UserWarning, match="on other data"):
        learnt.fit(first, first[:, 1])


def test_a_warm_start_that_loses_classes_points_to_partial_fit():
    with pytest.warns(UserWarning, match="lack 1 of the earlier classes.*partial_fit"):
        SketchedLinearHead().fit(X, Y).fit(X, 1 + Y, warm_start=True)
