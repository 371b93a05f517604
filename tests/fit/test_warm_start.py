"""Warm starts."""

import pytest
import torch
from reference import assert_certified, problem

from torchsketch import SketchedKernelHead, SketchedLinearHead
from torchsketch.sklearn import SketchedClassifier

X, Y, _ = problem()


@pytest.mark.parametrize("keywords", [{}, {"standardize": True, "l2": 0.1}, {"loss": "logistic"}])
def test_after_a_small_change_a_warm_start_takes_half_the_passes(keywords):
    x, y, _ = problem(n=900, d=800, k=5, dtype=torch.float32)
    x = x + 0.1 * torch.randn_like(x)
    moved = x * (1 + 1e-3 * torch.randn(800))
    cold, head = (SketchedLinearHead(**{"l2": 1e-3} | keywords).fit(a, y) for a in (moved, x))
    warm = head.fit(moved, y, warm_start=True).report
    assert warm.passes <= cold.report.passes / 2 and warm.objective == pytest.approx(cold.report.objective, rel=1e-4)


@pytest.mark.parametrize("loss", ["cross_entropy", "squared", "absolute"])
@pytest.mark.parametrize(
    "change", [lambda x, y: (-50 * x + 1e3, y), lambda x, y: (x[:, :9], y), lambda x, y: (x, y % 2)]
)
@pytest.mark.parametrize("l2", [0.01, [1.0, 0.01]])
@pytest.mark.filterwarnings("ignore:warm_start only chooses")
def test_after_any_change_the_optimum_is_the_same(loss, change, l2):
    x, y, _ = problem(loss, n=50, d=12)
    head = SketchedLinearHead(loss=loss, l2=l2, sketch_size=6, tol=1e-3).fit(x, y)
    warm = head.fit(*change(x, y), warm_start=True).report
    cold = SketchedLinearHead(loss=loss, l2=warm.l2, sketch_size=6, tol=1e-3).fit(*change(x, y)).report
    assert warm.converged and warm.objective == pytest.approx(cold.objective, rel=1e-3)


@pytest.mark.parametrize("loss", ["cross_entropy", "squared"])
def test_a_kernel_head_starts_warm(loss):
    x, y, _ = problem(loss, d=6)
    head = SketchedKernelHead(loss=loss, l2=1e-3, sketch_size=8 if loss != "squared" else None).fit(x, y)
    cold = head.report
    warm = head.fit(x, y, warm_start=True).report
    assert warm.objective == pytest.approx(cold.objective, rel=1e-4) and warm.rounds <= 2


def test_weights_that_hold_nan_are_no_start():
    head = SketchedLinearHead(40, 3, dtype=torch.float64)
    head.weight.detach().fill_(torch.nan)
    assert_certified(head.fit(X, Y, warm_start=True), X, Y)


def test_the_estimator_starts_warm_and_takes_bfloat16():
    model = SketchedClassifier(warm_start=True).fit(X.bfloat16(), Y)
    cold = model.report_.passes
    assert model.fit(X.bfloat16(), Y).report_.passes <= cold / 2 and model.score(X.bfloat16(), Y.numpy()) > 0.6
