"""Mappings, strings and sequences of rows go wherever a tensor does."""

import numpy as np
import pandas as pd
import pytest
import torch
from reference import assert_certified, problem, standard_optimum
from torch import nn
from torch.utils.data import DataLoader

import torchsketch
from torchsketch import RandomFourierFeatures, SketchedKernelHead, SketchedLinearHead

X, Y, WEIGHTS = problem()
TEXTS = [str(row) for row in range(120)]


class Masked(nn.Module):
    def forward(self, values, mask, power=1):
        return (values * mask)[:, :40] ** power


class Lookup(nn.Module):
    calls = 0

    def forward(self, texts):
        Lookup.calls += len(texts)
        return X[[int(text) for text in texts]]


def head(features=None, **keywords):
    return SketchedLinearHead(features=features, dtype=torch.float64, **{"l2": 1e-2, "sketch_size": 20} | keywords)


def padded(rows, extra):
    values = nn.functional.pad(X[rows], (0, extra), value=9)
    return {"values": values, "mask": values != 9, "power": 1, "labels": Y[rows]}


@pytest.mark.parametrize("cache", ["auto", False, "folder"])
def test_mappings_padded_batch_by_batch(cache, tmp_path):
    batches = [padded(rows, extra) for extra, rows in enumerate(torch.arange(120).split(50))]
    fitted = head(Masked()).fit(
        batches, cache=tmp_path if cache == "folder" else cache, sample_weight=WEIGHTS, validation=batches[:2]
    )
    assert_certified(fitted, X, Y, standard_optimum("cross_entropy", True, True), WEIGHTS)
    assert torch.equal(fitted.predict(batches), fitted(padded(slice(None), 0)).argmax(1))
    assert fitted.report.path[0].score == pytest.approx(fitted.score(padded(slice(100), 3)))


@pytest.mark.parametrize("form", [list, tuple, np.array, pd.Series])
@pytest.mark.parametrize("cache", ["auto", False])
def test_strings(form, cache):
    fitted = head(Lookup()).fit(form(TEXTS), Y, cache=cache, validation=(form(TEXTS[:30]), Y[:30]))
    assert_certified(fitted, X, Y, standard_optimum("cross_entropy"))
    assert torch.equal(fitted.predict(form(TEXTS)), fitted(TEXTS).argmax(1))


def test_strings_from_a_loader_are_cached_on_disk_and_saved(tmp_path):
    loader = DataLoader(list(zip(TEXTS, Y, strict=True)), 32, shuffle=True)
    for calls in (120, 32):  # the first block is part of the module's digest
        Lookup.calls = 0
        fitted = head(Lookup()).fit(loader, cache=tmp_path)
        assert Lookup.calls == calls
    torchsketch.save(fitted, tmp_path / "head.pt")
    assert torch.equal(
        torchsketch.load(tmp_path / "head.pt", features=Lookup()).predict(DataLoader(TEXTS, 7)), fitted.predict(TEXTS)
    )


def test_a_map_behind_a_text_module_calibrates_and_copies_stay_together():
    features = nn.Sequential(Lookup(), RandomFourierFeatures(40, 300))
    noise = torch.arange(120) % 2
    assert head(features, l2=[1e-6], sketch_size=None).fit(TEXTS * 3, noise.repeat(3)).report.path[0].score < 0.7


@pytest.mark.parametrize("kind", [SketchedLinearHead, SketchedKernelHead])
@pytest.mark.parametrize(
    "rows",
    [list(X), list(X.numpy()), X.tolist(), pd.Series(list(X.numpy())), list(X.view(120, 5, 8))],
    ids=lambda rows: type(rows[0]).__name__,
)
def test_every_method_takes_a_sequence_of_rows(kind, rows):
    fitted = kind().fit(rows, Y, validation=(rows, Y))
    torch.testing.assert_close(fitted.predict_proba(rows), fitted.predict_proba(X))
    assert fitted.score(rows, Y) == fitted.score(X, Y) == pytest.approx(fitted.report.path[0].score)


@pytest.mark.parametrize(
    ("features", "data", "message"),
    [
        (None, (TEXTS, Y), "features="),
        (Lookup(), (TEXTS,), "y is missing"),
        (Masked(), ([{"values": X, "mask": X}],), "'labels' or 'label'"),
        (Masked(), ([{"values": X, "index": Y, "label": Y}],), "cannot take the keywords"),
        (Masked(), ({"values": X, "mask": X[:5]}, Y), "one row for each"),
    ],
)
def test_mistakes_are_named(features, data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        head(features).fit(*data)
