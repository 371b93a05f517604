import numpy as np
import pytest
import torch
from reference import NON_SMOOTH, assert_certified, problem, quadratic_program
from sklearn.svm import LinearSVC

from torchsketch import CVaR, SketchedLinearHead


@pytest.mark.parametrize(
    ("solver", "size"), [("dual", None), ("newton", 2), ("restricted_dual", None), ("restricted_dual", 2)]
)
@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.parametrize("loss", NON_SMOOTH)
def test_matches_a_quadratic_program(loss, extras, solver, size):
    x, y, weights = problem(loss, n=60, d=8, k=2 if loss == "hinge" else 1)
    weights = weights if extras else None
    head = SketchedLinearHead(bias=extras, loss=loss, l2=1e-2, sketch_size=size, solver=solver, tol=1e-6)
    head.fit(x, y, sample_weight=weights)
    optimum = quadratic_program(loss, x, y, 1e-2, extras, weights)[0]
    assert_certified(head, x, y, optimum, weights)
    assert all(entry.objective - optimum <= (entry.gap + 1e-9) * entry.objective for entry in head.report.history)


@pytest.mark.parametrize("solver", ["dual", "restricted_dual"])
def test_one_vs_all_hinge_matches_linear_svc(solver):
    x, y, _ = problem("hinge", n=300, d=20, dtype=torch.float32)
    head = SketchedLinearHead(bias=False, loss="hinge", l2=1e-2, sketch_size=6, solver=solver, tol=1e-5).fit(x, y)
    peer = LinearSVC(loss="hinge", C=1 / 3, fit_intercept=False, tol=1e-8, max_iter=10**6, random_state=0).fit(
        x.numpy(), y.numpy()
    )
    np.testing.assert_allclose(head.weight.detach(), peer.coef_, atol=0.03)


def test_cvar_of_all_rows_is_the_mean():
    x, y, _ = problem("absolute", n=60, d=8, k=1)
    head = SketchedLinearHead(loss=CVaR(fraction=1), l2=1e-2, tol=1e-7).fit(x, y)
    assert head.report.objective == pytest.approx(quadratic_program("absolute", x, y, 1e-2, True)[0], rel=1e-6)


@pytest.mark.parametrize("loss", ["cvar", "max"])
def test_a_parallel_scan_and_rows_of_zero_weight(loss, monkeypatch):
    real = torch.Tensor.cumsum

    def scan(values, axis):  # neighbouring sums round apart, as on CUDA
        sums = real(values, axis)
        return (
            sums * (1 + torch.finfo(sums.dtype).eps * torch.randint_like(sums, -1, 2))
            if sums.is_floating_point()
            else sums
        )

    x, y, _ = problem(loss, n=50, d=4, k=1, dtype=torch.float32)
    expected = SketchedLinearHead(loss=loss, l2=[0.1], tol=1e-3).fit(x, y).report
    monkeypatch.setattr(torch.Tensor, "cumsum", scan)
    found = SketchedLinearHead(loss=loss, l2=[0.1], tol=1e-3).fit(x, y).report
    assert found.objective == pytest.approx(expected.objective, rel=2e-3)
