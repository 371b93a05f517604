"""With `feature_axis`, every token or pixel is a row."""

import pytest
import torch
from reference import assert_certified, problem, standard_optimum
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchsketch
from torchsketch import SketchedKernelHead, SketchedLinearHead

X, Y, WEIGHTS = problem()
TOKENS, TAGS = X.view(12, 10, 40), Y.view(12, 10)


@pytest.mark.parametrize("cache", ["auto", False, "folder"])
@pytest.mark.parametrize("loader", [False, True])
def test_ignored_tokens_count_for_nothing_and_take_no_room(cache, loader, tmp_path):
    tokens, tags = nn.functional.pad(TOKENS, (0, 0, 0, 4), value=torch.nan), nn.functional.pad(TAGS, (0, 4), value=-100)
    data = [DataLoader(TensorDataset(tokens, tags), 5, shuffle=True)] if loader else [tokens, tags]
    head = SketchedLinearHead(features=nn.Identity(), feature_axis=-1, l2=1e-2, sketch_size=20, dtype=torch.float64)
    head.fit(*data, cache=tmp_path if cache == "folder" else cache)
    assert_certified(head, X, Y, standard_optimum("cross_entropy"))
    assert (head.report.n_samples, head.report.n_ignored) == (120, 48) and head.score(*data) == head.score(TOKENS, TAGS)
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) == X.nbytes * (cache == "folder")


@pytest.mark.parametrize("weights", [WEIGHTS[:12], WEIGHTS.view(12, 10)], ids=["by input", "by position"])
def test_weights(weights):
    head = SketchedLinearHead(feature_axis=-1, l2="auto").fit(TOKENS, TAGS, sample_weight=weights)
    assert_certified(head, X, Y, weights=weights.view(12, -1).expand(12, 10).flatten())


@pytest.mark.parametrize("kind", [SketchedLinearHead, SketchedKernelHead])
@pytest.mark.parametrize("loss", ["cross_entropy", "squared"])
def test_pixels_keep_their_shape(kind, loss, tmp_path):
    def pictures(rows):
        return rows.view(6, 4, 5, -1).movedim(-1, 1)

    y = problem(loss)[1]
    targets = y.view(6, 4, 5) if y.ndim == 1 else pictures(y)
    torchsketch.save(kind(loss=loss, feature_axis=1).fit(pictures(X), targets), tmp_path / "head.pt")
    head, flat = torchsketch.load(tmp_path / "head.pt"), kind(loss=loss).fit(X, y)
    torch.testing.assert_close(head(pictures(X)), pictures(flat(X)), atol=0.05, rtol=0)
    assert head.predict(pictures(X)).shape == targets.shape
    assert head.score(pictures(X), targets) == pytest.approx(flat.score(X, y), abs=0.01)


def test_batches_of_different_lengths_give_a_list():
    batches = [(TOKENS[:3, :4], TAGS[:3, :4]), (TOKENS[3:], TAGS[3:])]
    head = SketchedLinearHead(feature_axis=-1).fit(batches)
    assert [part.shape for part in head.predict_proba(batches)] == [(4, 3)] * 3 + [(10, 3)] * 9


@pytest.mark.parametrize(
    "data",
    [(TOKENS, TAGS), (X.view(6, 40, 4, 5), Y.view(6, 4, 5)), ([(TOKENS[:3, :4], TAGS[:3, :4]), (TOKENS, TAGS)],)],
)
def test_without_the_axis_the_error_names_it(data):
    with pytest.raises(ValueError, match="feature_axis"):
        SketchedLinearHead().fit(*data)
