"""The default fit reaches the optimum, and its gap is a true bound."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import SMOOTH, assert_certified, head_value, minimise, problem, standard_optimum, value
from sklearn.linear_model import LogisticRegression, Ridge

from torchsketch import SGD, SVRG, ConvergenceWarning, Huber, Newton, SketchedLinearHead
from torchsketch.fit import models as linear
from torchsketch.fit.planner import ROUTES


@pytest.mark.parametrize("size", [None, 1, 30])
@pytest.mark.parametrize(("bias", "weighted"), [(True, True), (True, False), (False, True), (False, False)])
@pytest.mark.parametrize("loss", SMOOTH)
def test_every_round_bounds_its_excess(loss, bias, weighted, size):
    x, y, weights = problem(loss)
    weights, optimum = weights if weighted else None, standard_optimum(loss, bias, weighted)
    head = SketchedLinearHead(bias=bias, loss=loss, l2=1e-2, sketch_size=size, tol=1e-8)
    assert_certified(head.fit(x, y, sample_weight=weights), x, y, optimum, weights, slop=1e-13)
    for entry in head.report.history:
        assert entry.objective - optimum <= (entry.gap + 1e-13) * abs(entry.objective)
    objectives = [entry.objective for entry in head.report.history]
    assert (np.diff(objectives) <= 1e-12).all()


@pytest.mark.parametrize("loss", SMOOTH)
def test_the_bound_holds_after_a_single_poor_step(loss):
    x, y, weights = problem(loss)
    head = SketchedLinearHead(loss=loss, l2=1e-2, sketch_size=2, max_rounds=1, solver=SGD(step_size=1e-3, epochs=1))
    with pytest.warns(ConvergenceWarning, match="raise max_rounds"):
        head.fit(x, y, sample_weight=weights)
    reached = head_value(head, x, y, weights)
    assert not head.report.converged
    assert 0 < reached - standard_optimum(loss, True, True) <= head.report.gap * abs(reached)


@pytest.mark.parametrize("solver", ["sgd", "svrg", "newton"])
@pytest.mark.parametrize("loss", SMOOTH)
def test_every_solver_certifies_in_float32(loss, solver):
    x, y, _ = problem(loss, dtype=torch.float32)
    head = SketchedLinearHead(loss=loss, l2=1e-2, sketch_size=10, solver=solver).fit(x, y)
    assert_certified(head, x, y, standard_optimum(loss))


@pytest.mark.parametrize(
    "solver",
    [
        SGD(batch_size=1024, step_size=1.0, epochs=300),
        SVRG(batch_size=64, snapshot_every=200, step_size=0.5),
        Newton(hessian_rows=1500, sampling="uniform", memory=0, refresh_every=1, step_sizes=(0.2,) * 5 + (1,)),
    ],
)
def test_the_papers_solver_settings(solver):
    x, y, _ = problem("logistic", n=2500)
    head = SketchedLinearHead(bias=False, loss="logistic", l2=1e-2, sketch_size=20, solver=solver, tol=1e-3)
    assert_certified(head.fit(x, y), x, y)


def test_a_diverging_step_size_is_named():
    x, y, _ = problem("squared")
    with pytest.raises(FloatingPointError, match="step_size"):
        SketchedLinearHead(loss="squared", solver=SGD(step_size=1e4)).fit(x, y)


def test_matches_scikit_learn():
    x, y, weights = problem()
    head = SketchedLinearHead(l2=1e-2, tol=1e-13, sketch_size=5).fit(x, y, sample_weight=weights)
    peer = LogisticRegression(C=1 / (1e-2 * float(weights.sum())), tol=1e-12, solver="newton-cg")
    peer.fit(x.numpy(), y.numpy(), weights.numpy())
    np.testing.assert_allclose(head.weight.detach(), peer.coef_, atol=1e-5)
    np.testing.assert_allclose(head.predict_proba(x), peer.predict_proba(x.numpy()), atol=1e-5)
    x, y, _ = problem("squared")
    head = SketchedLinearHead(loss="squared", l2=1e-2, tol=1e-13, sketch_size=5).fit(x, y)
    peer = Ridge(alpha=1e-2 * len(x)).fit(x.numpy(), y.numpy())
    np.testing.assert_allclose(head.predict(x), peer.predict(x.numpy()), atol=1e-5)
    assert head.score(x, y) == pytest.approx(peer.score(x.numpy(), y.numpy()), abs=1e-6)


def test_huber_with_its_own_delta():
    x, y, _ = problem("huber")
    head = SketchedLinearHead(loss=Huber(delta=0.25), l2=1e-2, tol=1e-12).fit(x, y)
    torch.testing.assert_close(head.weight.detach(), minimise("huber", x, 4 * y, 1e-2, 3)[1] / 4, atol=1e-5, rtol=0)


def test_the_default_l2():
    x, y, _ = problem()
    assert SketchedLinearHead().fit(x, y).report.l2 == pytest.approx(
        0.05 * float(x.var(0, correction=0).sum()) / len(x)
    )
    assert SketchedLinearHead(bias=False).fit(x, y).report.l2 == pytest.approx(
        0.05 * float(x.square().sum()) / len(x) ** 2
    )


def test_wide_features_are_sketched_and_sampled():
    x, y, _ = problem(n=1500, d=900, dtype=torch.float32)
    x = x + 0.02 * torch.randn_like(x)
    head = SketchedLinearHead(l2=1e-3).fit(x, y)
    assert head.report.subspace_size < 400
    assert_certified(head, x, y)


def test_with_many_rows_the_automatic_sketch_nears_the_principal_subspace(monkeypatch):
    x, bases, original = torch.randn(8200, 600) * torch.arange(1, 601) ** -0.5, [], linear.range_basis
    y = x @ torch.randn(600, 2) + 0.1 * torch.randn(8200, 2)
    monkeypatch.setattr(linear, "range_basis", lambda *args: bases.append(original(*args)) or bases[-1].clone())
    monkeypatch.delitem(ROUTES, "full")  # which is cheaper here, and takes no sketch
    head, _ = (
        SketchedLinearHead(bias=False, loss="squared", l2=1e-3, sketch_size=m, solver=Newton()).fit(x, y)
        for m in (None, 128)
    )
    x, y = x.double(), y.double()
    products = x.T @ x / 8200
    best = torch.linalg.eigvalsh(products)[-128:].sum()
    automatic, plain = (best - (basis.double() @ products @ basis.double().T).trace() for basis in bases)
    assert len(bases[0]) == 128 and automatic < plain / 2
    weight = torch.linalg.solve(products + 1e-3 * torch.eye(600), x.T @ y / 8200)
    assert_certified(head, x, y, float((x @ weight - y).square().sum() / 8200 + 1e-3 * weight.square().sum()) / 2)


def test_many_classes_share_one_factor():
    x, y, _ = problem(n=1400, d=30, k=70)
    head = SketchedLinearHead(l2=1e-2).fit(x, y)
    assert_certified(head, x, y.unique(return_inverse=True)[1])


def test_an_unreachable_tol_warns_with_a_remedy():
    x, y, _ = problem(dtype=torch.float32)
    with pytest.warns(ConvergenceWarning, match="float64"):
        assert not SketchedLinearHead(tol=1e-12, sketch_size=8).fit(x, y).report.converged


@given(
    n=st.integers(4, 60),
    d=st.integers(1, 40),
    size=st.none() | st.integers(1, 70),
    loss=st.sampled_from(SMOOTH),
    sketch=st.sampled_from(["gaussian", "sparse", "srht", "nystrom", "oblivious_gaussian", "oblivious_srht"]),
    bias=st.booleans(),
    l2=st.sampled_from([1e-3, 1e-1, 10.0]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_any_shape_is_certified(n, d, size, loss, sketch, bias, l2, dtype):
    x, y, _ = problem(loss, n, d, k=2, seed=n, dtype=dtype)
    y[:2] = torch.arange(2).view(2, *[1] * (y.ndim - 1))
    head = SketchedLinearHead(bias=bias, loss=loss, l2=l2, sketch=sketch, sketch_size=size).fit(x, y)
    assert_certified(head, x, y)


def test_a_subspace_outgrows_the_room_that_it_began_with():
    x, y = torch.randn(200, 400).double() * torch.arange(1, 401) ** -0.3, torch.randn(200, 40).double()
    head = SketchedLinearHead(loss="squared", l2=1e-3, sketch_size=4).fit(x, y)
    ridge = Ridge(alpha=200 * 1e-3).fit(x, y)
    assert head.report.plan.route == "growth" and head.report.subspace_size > 150
    assert_certified(head, x, y, value("squared", x, y, 1e-3, *map(torch.tensor, (ridge.coef_, ridge.intercept_))))


def test_a_large_sketch_reaches_the_optimum_from_its_leading_columns():
    x = torch.randn(900, 700).double() * torch.arange(1, 701) ** -0.5
    y = (x[:, 0] + torch.randn(900) > 0).long()
    head = SketchedLinearHead(loss="logistic", l2=1e-2, sketch="gaussian", sketch_size=650).fit(x, y)
    assert head.report.history[0].subspace_size == 650
    assert_certified(head, x, y)
