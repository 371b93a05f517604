import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from reference import assert_certified, minimise, problem, value
from sklearn import metrics
from sklearn.linear_model import RidgeCV
from torch.utils.data import DataLoader, TensorDataset

from torchsketch import SketchedKernelHead, SketchedLinearHead
from torchsketch.fit.report import Candidate
from torchsketch.fit.search import Rules, Search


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
    least = min(entry.loss for entry in head.report.path)
    good = [entry for entry in head.report.path if loss == "squared" or entry.loss <= 1.02 * least]
    assert head.report.l2 == max(good, key=lambda entry: (entry.score, -entry.loss)).l2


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
    truth, probabilities, found = (
        held[1].numpy(),
        head.predict_proba(held[0])[:, 1].numpy(),
        head.predict(held[0]).numpy(),
    )
    expected = {
        "balanced_accuracy": metrics.balanced_accuracy_score(truth, found),
        "roc_auc": metrics.roc_auc_score(truth, probabilities),
        "loss": -metrics.log_loss(truth, probabilities),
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


def test_the_default_choice_keeps_the_probabilities_good():
    y = torch.arange(3300) % 5
    x = 0.3 * torch.randn(5, 100)[y] + torch.randn(3300, 100)
    heads = [SketchedLinearHead(l2=l2).fit(x[:300], y[:300]) for l2 in ("auto", *np.logspace(-4, 1, 11))]
    ours, *grid = (F.cross_entropy(head(x[300:]), y[300:]) for head in heads)
    assert ours < 1.15 * min(grid)


def test_the_search_ends_where_rounding_decides():
    x = torch.rand(200, 2)
    with warnings.catch_warnings(action="ignore"):  # that the weakest value cannot be certified
        head = SketchedKernelHead(loss="squared", l2="auto").fit(x, (3 * x.sum(1)).sin())
    assert sum(entry.gap > 0.05 for entry in head.report.path) <= 1 and head.score(x, (3 * x.sum(1)).sin()) > 0.999


@pytest.mark.parametrize("shape", [(100, 30), (40, 90)])
def test_each_outputs_l2_is_that_of_ridge_cv(shape):
    x, grid = torch.randn(shape).double(), np.logspace(-3, 2, 6)
    y = x @ torch.randn(shape[1], 3).double() / 5 + torch.randn(shape[0], 3) * torch.tensor([0.05, 1, 6])
    head = SketchedLinearHead(loss="squared", l2=grid, l2_per_output=True, tol=1e-9).fit(x, y)
    peer = RidgeCV(shape[0] * grid, alpha_per_target=True).fit(x.numpy(), y.numpy())
    assert head.report.l2_by_output == pytest.approx(peer.alpha_ / shape[0]) and len(set(peer.alpha_)) > 1
    np.testing.assert_allclose(head.weight.detach(), peer.coef_, atol=1e-6)


@pytest.mark.parametrize(("loss", "l2"), [("logistic", "auto"), ("huber", "auto"), ("huber", None)])
def test_the_gap_bounds_the_objective_with_an_l2_for_each_output(loss, l2, tmp_path):
    x = torch.randn(60, 20).double()
    y = x[:, :2] + torch.randn(60, 2) * torch.tensor([0.05, 6])
    y = (y > 0).long() if loss == "logistic" else y
    head = SketchedLinearHead(loss=loss, l2=l2, l2_per_output=True, sketch_size=4)
    first, again = (head.fit(x, y, checkpoint=tmp_path / "fit.pt").report for _ in range(2))
    assert first.l2_by_output == again.l2_by_output and len(set(first.l2_by_output)) == 2 and again.rounds <= 4
    reached = optimum = 0
    for j, own in enumerate(again.l2_by_output):
        reached += float(value(loss, x, y[:, j], own, head.weight.detach()[j : j + 1], head.bias.detach()[j : j + 1]))
        optimum += minimise(loss, x, y[:, j], own, 1)[0]
    assert (
        again.objective == pytest.approx(reached)
        and reached - optimum <= (again.gap + 1e-9) * reached <= 1e-4 * reached
    )


def test_a_softmax_has_one_l2():
    with pytest.raises(ValueError, match="sum over outputs"):
        SketchedLinearHead(l2_per_output=True)


@pytest.mark.parametrize(
    ("last_losses", "guards_probabilities", "stops"),
    [((0.45, 0.5), True, True), ((0.401, 0.405), True, False), ((0.45, 0.5), False, False)],
)
def test_a_rising_score_prolongs_the_search_only_if_it_could_be_chosen(last_losses, guards_probabilities, stops):
    rows = list(zip([1e-2, 1e-3, 1e-4, 1e-5], [0.7, 0.8, 0.81, 0.82], [0.6, 0.4, *last_losses], strict=True))
    search = Search(
        tuple(Candidate(*row, None) for row in rows), [np.array([[score], [0.01], [loss]]) for _, score, loss in rows]
    )
    rules = Rules(
        values=None, default=[1e-3], prefers_default=True, guards_probabilities=guards_probabilities, rows=10_000
    )
    assert search.is_past_the_peak(rules) == stops


def test_balanced_accuracy_of_several_labels_is_the_mean_over_their_known_rows():
    x = torch.randn(500, 5)
    y = (
        (x[:, :3] + torch.randn(500, 3) > torch.tensor([0, 1, -1]))
        .float()
        .masked_fill(torch.rand(500, 3) < 0.2, np.nan)
    )
    head = SketchedLinearHead(loss="logistic", l2=0.1, metric="balanced_accuracy", missing_targets="ignore")
    head.fit(x[:300], y[:300], validation=(x[300:], y[300:]))
    columns = zip(y[300:].T, head(x[300:]).T > 0, ~y[300:].T.isnan(), strict=True)
    expected = np.mean([metrics.balanced_accuracy_score(truth[known], said[known]) for truth, said, known in columns])
    assert head.report.path[0].score == pytest.approx(expected)
