"""Random convolutions for time series."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

import torchsketch
from torchsketch import SketchedLinearHead, TimeSeriesFeatures
from torchsketch.ops.measuring import count_work
from torchsketch.sklearn import SketchedClassifier, SketchedRegressor


def waves(count=90, length=60, seed=0):
    """Return noisy waves (count, length) at a random phase, and which of three periods each has."""
    random, y = np.random.default_rng(seed), np.arange(count) % 3
    angles = np.array([0.3, 0.6, 1.2])[y, None] * np.arange(length) + random.uniform(0, 7, (count, 1))
    return np.sin(angles) + 0.3 * random.normal(size=angles.shape), y


def cut_short(x):
    return [series[..., : x.shape[-1] - number % 30] for number, series in enumerate(x)]


def in_numpy(features, series):
    """Return the four statistics (4, filters) of one series (channels, length), one place and dilation at a time."""
    series, statistics = (series - features.centre.numpy()[:, None]) / features.unit.numpy()[:, None], []
    length = series.shape[1]
    for dilation, *edges in features.banks.tolist():
        places = np.arange(0, length, max(dilation // 2, 1))
        steps = places[:, None, None] + dilation * np.arange(-4, 5)[:, None] + np.arange(dilation) - dilation // 2
        plain = series[:, steps.clip(0, length - 1)].mean(3).transpose(1, 2, 0)
        shapes = (plain - plain.mean(1, keepdims=True)) / np.sqrt(plain.var(1, keepdims=True) + 1e-3)
        bells = np.exp(-2 * (2 * (np.arange(len(places)) + 0.5) / len(places) - np.array([[0.5], [1.5]])) ** 2)
        for patches, bank in zip((plain, shapes), np.split(features.filters.numpy(), edges)[1:3], strict=True):
            responses = np.maximum(patches.reshape(len(places), -1) @ bank[:, :-1].T + bank[:, -1], 0)
            fired = np.minimum(responses / 0.15, 1)
            statistics.append(np.vstack([fired.mean(0), bells / bells.sum(1, keepdims=True) @ fired, responses.max(0)]))
    return np.sqrt(np.hstack(statistics) + 1e-5)


@pytest.fixture(scope="module")
def calibrated():
    features = TimeSeriesFeatures(2, 60).double().calibrate(waves(40, 65)[0].reshape(20, 2, 65))
    assert features.banks[:, 0].tolist() == [1, 2, 4, 6, 8]
    return features


@given(filters=st.integers(2, 2000), length=st.integers(1, 3000))
def test_every_filter_is_in_one_bank_and_no_bank_is_empty(filters, length):
    features = TimeSeriesFeatures(1, filters).calibrate(torch.randn(2, length))
    starts, middles, ends = features.banks[:, 1:].T
    assert [0, *ends] == [*starts, filters] and (starts < middles).all() and (middles < ends).all()


@given(lengths=st.lists(st.integers(1, 90), min_size=1, max_size=4), is_float32=st.booleans())
def test_each_series_of_a_padded_batch_gets_its_own_features(calibrated, lengths, is_float32):
    series = [np.random.default_rng(length).normal(size=(2, length)) for length in lengths]
    expected = torch.tensor(np.stack([in_numpy(calibrated, one).ravel() for one in series]))
    expected = (expected - calibrated.mean) * calibrated.scale
    expected -= expected @ calibrated.damping.T @ calibrated.damping
    features = TimeSeriesFeatures(2, 60).to(torch.float32 if is_float32 else torch.float64)
    features.load_state_dict(calibrated.state_dict())
    found = features(features.as_batch(series)).double()
    torch.testing.assert_close(found, expected, rtol=0, atol=5e-3 if is_float32 else 1e-8)


def test_damping_levels_the_largest_variances_of_the_sample():
    x = torch.tensor(waves(50)[0])
    features = TimeSeriesFeatures(1, 100).double().calibrate(x)
    damped = torch.linalg.svdvals(features(x)).square()
    features.damping.zero_()
    plain = torch.linalg.svdvals(features(x)).square()
    level = 0.3 * plain.mean()
    expected = plain * ((plain[31] + level) / (plain + level)).clamp_max(1)
    torch.testing.assert_close(damped, expected, atol=1e-6, rtol=1e-6)


def test_a_list_of_unequal_series_with_channels_in_other_units():
    (x, y), noise = waves(), np.random.default_rng(1).normal(size=(90, 60))
    series = cut_short(np.stack([1e-4 * x, 1e5 + 300 * noise, np.zeros_like(x)], 1))
    head = SketchedLinearHead(features=TimeSeriesFeatures(3, 200)).fit(series[:60], y[:60])
    assert (head.predict(series[60:]).numpy() == y[60:]).mean() > 0.95
    assert torch.equal(head(series[60:]).argmax(1), head.predict(series[60:]))


def test_a_loader_that_pads_each_batch_or_leaves_it_a_list():
    x, y = waves()
    rows = list(zip(cut_short(x), y, strict=True))
    loader = DataLoader(
        rows, 8, collate_fn=lambda items: ([item[0] for item in items], np.array([item[1] for item in items]))
    )
    assert SketchedLinearHead(features=TimeSeriesFeatures(1, 100)).fit(loader).score(*waves(seed=1)) > 0.95


def test_the_estimators_take_series_as_aeon_holds_them():
    (x, y), (test_x, test_y) = waves(), waves(length=75, seed=1)
    for inputs in (x[:, None], cut_short(x[:, None])):
        classifier = SketchedClassifier(features=TimeSeriesFeatures(1, 100)).fit(inputs, y)
        assert classifier.score(cut_short(test_x[:, None]), test_y) > 0.95
        assert SketchedRegressor(features=TimeSeriesFeatures(1, 100)).fit(inputs, y).score(test_x, test_y) > 0.9


@pytest.mark.parametrize("length", [1, 3, 100_000])
def test_constant_series_of_any_length_give_finite_features(length):
    x = torch.full((2, length), 7.0)
    assert TimeSeriesFeatures(1, 60).calibrate(x)(torch.cat([x, torch.randn_like(x)])).isfinite().all()


@pytest.mark.parametrize(("place", "message"), [((1, 17), "step 17 of channel 1"), ((0, 59), "step 59 of channel 0")])
def test_a_gap_is_named_with_its_series_and_its_place(place, message):
    x, y = waves(300)
    x = np.stack([x, x], 1)
    head = SketchedLinearHead(features=TimeSeriesFeatures(2, 10))
    fitted = SketchedLinearHead(features=TimeSeriesFeatures(2, 10)).fit(x, y)
    x[(250, *place)] = np.nan
    for call in (
        lambda: head.fit(x, y),
        lambda: fitted.predict(x),
        lambda: fitted(x),
        lambda: head.features.calibrate(x),
    ):
        with pytest.raises(ValueError, match=f"row 250 has NaN at {message}"):
            call()
    assert not head.features.calibrated


def test_channels_that_come_last_are_refused():
    with pytest.raises(ValueError, match=r"\(6, 50, 2\); its channels seem to come last"):
        SketchedLinearHead(features=TimeSeriesFeatures(2)).fit(torch.randn(6, 50, 2), [0, 1] * 3)


def test_a_batch_on_a_gpu_takes_as_many_operators_as_one_series_and_no_wait():
    features = TimeSeriesFeatures().calibrate(waves(4, 200)[0]).to("meta")
    few, many = (count_work(lambda n=n: features(torch.empty(n, 200, device="meta"))) for n in (2, 1024))
    assert many["reads"] == 0 and many["operators"] - many["views"] == few["operators"] - few["views"] < 700


@pytest.mark.parametrize(("delimiter", "suffix"), [("\t", "tsv"), ("  ", "txt"), (",", "csv")])
def test_a_ucr_file_trains_as_it_is_published(run, delimiter, suffix):
    for name, (x, y) in (("TRAIN", waves()), ("TEST", waves(30, 70, seed=1))):
        x[::4, 45:] = np.nan
        np.savetxt(f"{name}.{suffix}", np.c_[y - 1, x], "%.7e" if suffix == "txt" else "%g", delimiter)
    assert (
        run(f"train TRAIN.{suffix} --features series --filters 100 --test TEST.{suffix} --save m.pt --json")[
            "test_error"
        ]
        == 0
    )
    assert run(f"evaluate m.pt TEST.{suffix} --json")["accuracy"] == 1
    assert run(f"predict m.pt TEST.{suffix} --json")["predictions"] == (y - 1).tolist()
    np.savetxt("new.csv", x[:, :60], delimiter=",")
    assert run("predict m.pt new.csv --probabilities --json")["probabilities"] == [
        pytest.approx(row, abs=1e-4) for row in torchsketch.load("m.pt").predict_proba(x[:, :60]).tolist()
    ]


@pytest.mark.parametrize("row", [0, 5])
def test_a_spoilt_number_in_a_ucr_file_is_named_even_in_the_first_row(run, row):
    x, y = waves()
    cells = np.c_[y, x].astype(str)
    cells[row, 3] = "#DIV/0!"
    np.savetxt("TRAIN.tsv", cells, "%s", "\t")
    assert run("train TRAIN.tsv --features series", fails=True).endswith(f"'#DIV/0!' in row {row + 1}; mend the cell\n")


@pytest.mark.parametrize("seed", range(3))
def test_nearly_equal_spectra_get_no_advice_to_undo_the_maps_weights(seed):
    torch.manual_seed(seed)
    labels, walks = torch.arange(40) % 3, torch.randn(44, 300).cumsum(1)
    spectra = walks[0].cumsum(0) / 100 + 0.001 * (walks[1 + labels] + 2 * walks[4:])
    with warnings.catch_warnings(action="error"):
        assert SketchedLinearHead(features=TimeSeriesFeatures(filters=200)).fit(spectra, labels).report.converged
