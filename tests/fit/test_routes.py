"""Each route is chosen where it should be, and ends in a true certificate."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import SMOOTH, assert_certified, problem
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.preprocessing import StandardScaler
from torch.utils.data import DataLoader, TensorDataset

from torchsketch import SketchedKernelHead, SketchedLinearHead
from torchsketch.fit import route_whole as row_gram
from torchsketch.fit.planner import ROUTES
from torchsketch.solvers.normal_equations import NormalEquations


def regression(n, d, k=2, dtype=torch.float64):
    x, y, weights = problem("squared", n, d, k)
    return (x + 0.1 * torch.randn_like(x)).to(dtype), y.to(dtype), weights


@given(
    wide=st.booleans(),
    flags=st.tuples(*[st.booleans()] * 4),
    offset=st.sampled_from([0, 1e3]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_squared_losses_match_ridge(wide, flags, offset, dtype):
    bias, weighted, standardize, streamed = flags
    x, y, weights = regression(*((30, 90) if wide else (150, 20)), dtype=dtype)
    x, y, weights = x + offset * bias, y + offset * bias, weights if weighted else torch.ones_like(weights)
    head = SketchedLinearHead(bias=bias, loss="squared", l2=0.01, standardize=standardize, tol=1e-5)
    data = [list(zip(x.split(16), y.split(16), strict=True))] if streamed and not wide else [x, y]
    report = head.fit(*data, sample_weight=weights if weighted else None, cache=wide or not streamed).report
    assert report.plan.route == ("row_gram" if wide else "direct") and (wide or report.passes == 2) and report.converged
    x, y, weights = x.double().numpy(), y.double().numpy(), weights.numpy()
    scale = StandardScaler().fit(x, sample_weight=weights).scale_ if standardize else 1
    peer = Ridge(0.01 * weights.sum(), fit_intercept=bias).fit(x / scale, y, weights)
    np.testing.assert_allclose(head.weight.detach() * torch.as_tensor(scale), peer.coef_, atol=2e-3)


@pytest.mark.parametrize("cache", ["auto", False])
@pytest.mark.parametrize("standardize", [False, True])
def test_a_whole_path_is_scored_by_leave_one_out(cache, standardize):
    (x, y, _), grid = regression(100, 30), [10, 1, 0.1, 0.01, 1e-3]
    head = SketchedLinearHead(loss="squared", l2=grid, standardize=standardize)
    report = head.fit(DataLoader(TensorDataset(x, y), 16, shuffle=True), cache=cache).report
    z = StandardScaler().fit_transform(x.numpy()) if standardize else x.numpy()
    peer = RidgeCV(100 * np.array(grid), store_cv_results=True).fit(z, y.numpy())
    assert [entry.loss for entry in report.path] == pytest.approx(peer.cv_results_.mean(0).sum(0) / 2)
    assert report.converged and report.passes == 2


def test_copies_are_left_out_together():
    x, y, _ = regression(40, 20)
    once, thrice = (SketchedLinearHead(loss="squared", l2=[1e-3]).fit(x.repeat(c, 1), y.repeat(c, 1)) for c in (1, 3))
    assert thrice.report.plan.route == "direct" and thrice.report.path[0].loss == pytest.approx(
        once.report.path[0].loss
    )


@pytest.mark.parametrize("shape", [(300, 20), (40, 400)])
def test_l2_is_chosen_on_validation_rows_by_the_exact_routes(shape):
    x, y, _ = regression(2 * shape[0], shape[1])
    head = SketchedLinearHead(loss="squared", l2="auto").fit(x[::2], y[::2], validation=(x[1::2], y[1::2]))
    assert head.report.plan.route in ("direct", "row_gram")
    assert_certified(head, x[::2], y[::2])
    assert max(entry.score for entry in head.report.path) == pytest.approx(head.score(x[1::2], y[1::2]), abs=1e-3)


def test_a_wrong_gram_matrix_is_caught_by_the_certificate_and_another_route_takes_over(monkeypatch):
    x, y, _ = regression(150, 20)
    monkeypatch.setattr(NormalEquations, "inverse", lambda self, l2: torch.zeros_like)
    head = SketchedLinearHead(loss="squared", l2=0.01).fit(x, y)
    assert head.report.plan.route == "full"
    assert_certified(head, x, y)


def test_a_checkpoint_gets_a_route_that_writes_it(tmp_path):
    x, y, _ = regression(150, 20)
    for _ in range(2):
        assert_certified(SketchedLinearHead(loss="squared").fit(x, y, checkpoint=tmp_path / "fit.pt"), x, y)
    assert (tmp_path / "fit.pt").exists()


def test_kernel_ridge_by_conjugate_gradients(monkeypatch):
    monkeypatch.setattr(row_gram, "NYSTROM_RANK", 20)
    x, y, weights = regression(200, 5)
    head = SketchedKernelHead(gamma=0.2, bias=False, loss="squared", l2=1e-4, tol=1e-11).fit(
        x, y, sample_weight=weights
    )
    peer = KernelRidge(1e-4 * float(weights.sum()), kernel="rbf", gamma=0.2).fit(x.numpy(), y.numpy(), weights.numpy())
    assert head.report.plan.route == "row_gram" and head.report.converged
    np.testing.assert_allclose(head.predict(x), peer.predict(x.numpy()), atol=1e-3)


@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.parametrize("loss", SMOOTH)
def test_sparse_rows_with_empty_and_single_columns(loss, extras, tmp_path):
    _, y, weights = problem(loss, n=60)
    x = torch.randn(60, 300).double() * (torch.rand(60, 300) < 0.03)
    x[3], weights = 0, weights if extras else None
    head = SketchedLinearHead(bias=extras, loss=loss, l2="auto" if extras else 0.05)
    for _ in range(2):
        head.fit(scipy.sparse.csc_matrix(x.numpy()), y, sample_weight=weights, checkpoint=tmp_path / "fit.pt")
    assert (head.report.plan.route, head.report.rounds) == ("sparse", 1) and head.report.subspace_size < 260
    assert_certified(head, x, y, weights=weights)


def test_standardised_sparse_rows_agree_with_dense_ones():
    x, y = torch.randn(60, 300).double() * (torch.rand(60, 300) < 0.05), torch.arange(60) % 3
    dense, sparse = (SketchedLinearHead(standardize=True, tol=1e-10).fit(a, y) for a in (x, x.to_sparse()))
    torch.testing.assert_close(sparse.weight, dense.weight, atol=1e-3, rtol=0)


def test_negligible_entries_change_nothing():
    x, y, _ = problem(dtype=torch.float32)
    x[:, :3] *= 1e-33
    before = x.clone()
    assert_certified(SketchedLinearHead(l2=0.01).fit(x, y), x, y)
    assert torch.equal(x, before)


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("classes", [2, 3])
def test_one_hot_targets_from_a_stream_take_two_passes(classes, bias):
    x, y, weights = problem(d=12, k=classes)
    order, names = y.argsort(descending=True), np.array(["ant", "bee", "cat"])
    batches = [(x[rows], names[y[rows]], weights[rows]) for rows in order.split(30)]
    head = SketchedLinearHead(bias=bias, loss="one_hot_squared", l2=[1.0, 0.01]).fit(batches, unpack=tuple, cache=False)
    assert (head.report.passes, head.weight.shape, head.classes) == (2, (classes, 12), list(names[:classes]))
    assert_certified(head, x, y, weights=weights)


def test_the_rows_gram_matrix_serves_every_fold_and_then_the_final_fit():
    x, y, _ = regression(40, 2000)
    head = SketchedLinearHead(loss="squared", l2=[10.0, 0.1]).fit(x, y, groups=torch.arange(40) // 2)
    assert (head.report.plan.route, head.report.rounds) == ("row_gram", 2 * 5 + 1)
    peer = Ridge(40 * head.report.l2).fit(x.numpy(), y.numpy())
    np.testing.assert_allclose(head.weight.detach(), peer.coef_, atol=1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_two_sparse_classes_from_any_start(dtype):
    x, y = (torch.randn(60, 300) * (torch.rand(60, 300) < 0.03)).to(dtype), torch.arange(60) % 2
    head = SketchedLinearHead(l2=0.01, tol=2e-6).fit(x.to_sparse(), y)
    head.weight.detach().add_(0.01)
    assert_certified(head.fit(x.to_sparse(), y, warm_start=True), x, y)


@pytest.mark.parametrize(("decay", "route"), [(0.25, "direct"), (1.5, "growth")])
def test_the_spectrum_decides_whether_one_real_output_gets_a_subspace(decay, route):
    a = torch.randn(3000, 2600) * torch.arange(1, 2601) ** -decay
    y = a @ torch.randn(2600) + 0.1 * torch.randn(3000)
    head = SketchedLinearHead(loss="squared", l2=1e-5).fit(a, y)
    assert head.report.plan.route == route and head.report.rounds < (15 if route == "growth" else 2)
    peer = Ridge(1e-5 * 3000).fit(a.double().numpy(), y.double().numpy())

    def value(weight, bias):
        return (a.double() @ weight + bias - y).square().mean() / 2 + 1e-5 / 2 * weight @ weight

    best = value(torch.from_numpy(peer.coef_), peer.intercept_)
    assert value(head.weight[0].double(), head.bias) <= best * (1 + 1e-4)


@pytest.mark.parametrize("first", ["growth", "full"])
def test_a_slow_route_gives_way_to_the_exact_one_in_mid_fit(first, monkeypatch):
    followed = []
    for route in ROUTES.values():

        def begin(problem, plan, start, begin=route.begin):
            followed.append(plan.route)
            return begin(problem, plan, start)

        monkeypatch.setattr(route, "begin", begin)
    monkeypatch.setattr(
        "torchsketch.fit.steps.make_plan", lambda request: ROUTES[first](request).plan()
    )  # a wrong guess
    x = torch.randn(5000, 600) * torch.arange(1, 601) ** -0.25
    y = x @ torch.randn(600) + 0.01 * torch.randn(len(x))
    head = SketchedLinearHead(loss="squared", l2=1e-6).fit(x, y)
    assert followed == [first, "direct"] and head.report.plan.route == "direct"
    assert head.report.converged and head.report.passes < 10
    peer = Ridge(1e-6 * len(x)).fit(x.double().numpy(), y.double().numpy())
    np.testing.assert_allclose(head.weight.detach()[0], peer.coef_, atol=1e-3)


def test_a_small_problem_with_a_sharp_loss_ends_on_the_interior_point_route():
    x = torch.randn(120, 48).double()
    y = 1e5 * (x[:, :9].sum(1) + torch.randn(120))
    report = SketchedLinearHead(loss="cvar").fit(x, y).report
    assert report.plan.route == "interior" and report.converged and report.history[-1].solver_steps < 60


def test_a_gram_matrix_of_very_many_rows_needs_no_second_round():
    x = torch.randn(200_000, 3) + torch.linspace(0, 5, 200_000)[:, None]
    y = x @ torch.tensor([1.0, -2.0, 0.5]) + torch.randn(200_000)
    head, ridge = SketchedLinearHead(loss="squared", l2=1e-3).fit(x, y), Ridge(200).fit(x.double(), y.double())
    assert (head.report.plan.route, head.report.rounds) == ("direct", 1)
    np.testing.assert_allclose(head.weight.detach()[0], ridge.coef_, rtol=1e-4)
