import numpy as np
import pytest
import torch
from reference import assert_certified, minimise, problem
from sklearn import metrics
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
    assert head.report.l2 == max(head.report.path, key=lambda candidate: (candidate.score, -candidate.loss)).l2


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


def noisy(n, d=30, share=0.5):
    y = (torch.rand(n) < share).long()
    return torch.randn(n, d).double() + 0.8 * y[:, None] * (torch.arange(d) < 3), y


@pytest.mark.parametrize("seed", range(3))
def test_a_flat_start_does_not_end_the_search(seed):
    x = np.random.default_rng(seed).normal(size=(90, 4)) * [1, 2, 3, 4]
    assert SketchedLinearHead(l2="auto").fit(x, x[:, 0] > 0).score(x, x[:, 0] > 0) > 0.9


@pytest.mark.parametrize("augmented", [False, True])
def test_copies_of_a_row_stay_on_one_side(augmented):
    x, y = torch.randn(100, 150).double(), torch.arange(100) % 2  # only memorising can beat chance

    class Jittered(TensorDataset):
        def __getitem__(self, row):
            return x[row] + 0.01 * torch.randn(150), y[row]

    data = [DataLoader(Jittered(x, y), 50, sampler=[*range(100)] * 3)] if augmented else [x.repeat(3, 1), y.repeat(3)]
    assert SketchedLinearHead(l2=[1e-3]).fit(*data).report.path[0].score < 0.7


def test_few_rows_are_all_held_out_in_turn():
    seen = []
    SketchedLinearHead(l2=[1.0], metric=lambda logits, y: seen.append(len(y)) or 0.0).fit(*noisy(100))
    assert len(seen) % 5 == 0 and sum(seen[:5]) == 98  # one row of each class always trains


@pytest.mark.parametrize("loss", ["cross_entropy", "logistic"])
@pytest.mark.parametrize("metric", ["balanced_accuracy", "roc_auc", "loss", "class_weight", "function"])
def test_metrics_are_scikit_learns(metric, loss):
    (x, y), held = noisy(300, share=0.2), noisy(200, share=0.2)
    special = {"class_weight": {"class_weight": {1: 4}}, "function": {"metric": lambda u, y: (u[:, -1] * y).mean()}}
    head = SketchedLinearHead(loss=loss, l2=0.1, **special.get(metric, {"metric": metric})).fit(x, y, validation=held)
    truth, chances, found = held[1].numpy(), head.predict_proba(held[0])[:, 1].numpy(), head.predict(held[0]).numpy()
    expected = {
        "balanced_accuracy": metrics.balanced_accuracy_score(truth, found),
        "roc_auc": metrics.roc_auc_score(truth, chances),
        "loss": -metrics.log_loss(truth, chances),
        "class_weight": metrics.accuracy_score(truth, found, sample_weight=1 + 3 * truth),
        "function": (head(held[0])[:, -1] * held[1]).mean().item(),
    }
    assert head.report.path[0].score == pytest.approx(expected[metric])


def test_the_metric_chooses():
    x, y = noisy(200)
    report = SketchedLinearHead(l2="auto", metric=lambda logits, y: -logits.std(0).sum()).fit(x, y).report
    assert report.l2 == report.path[0].l2
    with pytest.raises(ValueError, match="classification loss"):
        SketchedLinearHead(loss="squared", metric="roc_auc")
