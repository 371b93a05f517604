import numpy as np
import pytest
import torch
from reference import assert_certified, minimise, problem
from torch.utils.data import DataLoader, TensorDataset

from torchsketch import SketchedLinearHead


@pytest.mark.parametrize("size", [None, 10])
@pytest.mark.parametrize("loss", ["cross_entropy", "squared"])
def test_auto_is_near_the_best_of_a_fine_grid(loss, size):
    x, y, _ = problem(loss, n=3200, d=80)
    x = x + 0.2 * torch.randn_like(x)
    train, held = (x[:200], y[:200]), (x[200:], y[200:])
    head = SketchedLinearHead(loss=loss, l2="auto", sketch_size=size).fit(*train, validation=held)
    assert_certified(head, *train)

    def score(l2):
        _, weight, bias = minimise(loss, *train, l2, 3)
        logits = held[0] @ weight.T + bias
        explained = lambda: 1 - (logits - held[1]).square().mean(0) / held[1].var(0, correction=0)  # noqa: E731
        return float((explained() if loss == "squared" else (logits.argmax(1) == held[1]).double()).mean())

    assert head.score(*held) >= max(map(score, np.logspace(-3, 1, 13))) - 0.005
    assert head.report.l2 == max(head.report.path, key=lambda candidate: candidate.score).l2


@pytest.mark.parametrize("cache", ["auto", False])
def test_a_sequence_is_judged_on_held_out_rows_of_a_stream_then_fitted_on_all(cache):
    x, y, _ = problem(n=300, d=200)
    x, grid = x + 0.1 * torch.randn_like(x), [1e-5, 1e3, 1e-2, 10.0]
    head = SketchedLinearHead(l2=grid, sketch_size=20).fit(
        DataLoader(TensorDataset(x, y), 32, shuffle=True), cache=cache
    )
    assert [candidate.l2 for candidate in head.report.path] == sorted(grid, reverse=True)
    assert head.report.l2 == 1e-2  # rows that were trained on would choose 1e-5
    assert head.report.n_samples == 300
    assert_certified(head, x, y)
    if not cache:  # values ride on the same pass
        assert len({entry.passes for entry in head.report.history[:3]}) == 1


def test_validation_with_one_l2_is_scored():
    x, y, _ = problem()
    head = SketchedLinearHead().fit(x[:90], y[:90], validation=DataLoader(TensorDataset(x[90:], y[90:]), 8))
    assert head.report.path[0].score == pytest.approx(head.score(x[90:], y[90:]))


def test_too_few_rows_to_hold_out():
    with pytest.raises(ValueError, match="validation="):
        SketchedLinearHead(l2="auto").fit(torch.eye(3), [0, 1, 2])
