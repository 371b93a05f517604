"""Classes without rows or weight are left out of a softmax's problem, on every route."""

import pytest
import torch.nn.functional as F
from reference import many_classes, newton_optimum

from torchsketch import Newton, SketchedKernelHead, SketchedLinearHead

X, Y = many_classes(300, 6, 5)
SPREAD = 3 * Y + 1  # among 40 declared classes


@pytest.mark.parametrize("keywords", [{}, {"sketch_size": 3}, {"solver": Newton(memory=5)}, {"solver": "svrg"}])
@pytest.mark.parametrize("soft", [False, True])
def test_they_get_a_modest_bias_and_the_gap_holds_for_all_classes(keywords, soft):
    head = SketchedLinearHead(6, 40, l2=0.01, **keywords).fit(X, F.one_hot(SPREAD, 40).float() if soft else SPREAD)
    best = newton_optimum("cross_entropy", X, Y, 0.01, 5, True, None)[0]
    value = F.cross_entropy(head.double()(X), SPREAD) + 0.005 * head.weight.square().sum()
    assert head.report.converged and value - best <= head.report.gap * value
    assert head.bias.abs().max() < 30 and head.classes == list(range(40)) and head.report.n_outputs == 40


@pytest.mark.parametrize("kind", [SketchedLinearHead, SketchedKernelHead])
def test_a_class_of_no_weight_is_as_good_as_gone(kind):
    head = kind(l2=0.01, class_weight={2: 0}).fit(X, Y)
    assert head.predict_proba(X)[:, 2].max() < 1e-5 and head.bias.abs().max() < 30


def test_a_search_a_metric_a_warm_start_and_a_checkpoint_know_all_classes(tmp_path):
    def accuracy(logits, labels):
        assert logits.shape[1] == 40 and set(labels.tolist()) == set(SPREAD.tolist())
        return (logits.argmax(1) == labels).double().mean()

    head, options = SketchedLinearHead(6, 40, l2=[1e3, 0.01], metric=accuracy), {"validation": (X, SPREAD)}
    cold = head.fit(X, SPREAD, checkpoint=tmp_path / "fit.pt", **options).report
    assert cold.path[1].score == pytest.approx(head.score(X, SPREAD), abs=0.02)
    for more in ({"warm_start": True}, {"checkpoint": tmp_path / "fit.pt"}):
        assert head.fit(X, SPREAD, **options, **more).report.objective == pytest.approx(cold.objective, rel=2e-4)
