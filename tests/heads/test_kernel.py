import numpy as np
import pytest
import torch
from reference import problem
from sklearn.kernel_ridge import KernelRidge
from sklearn.svm import SVC

from torchsketch import RandomFourierFeatures, SketchedKernelHead, SketchedLinearHead


@pytest.mark.parametrize(
    ("sketch", "cache"), [("auto", "auto"), ("gaussian", False), ("srht", "auto"), ("sparse", False)]
)
@pytest.mark.parametrize(("kernel", "name"), [("gaussian", "rbf"), ("laplacian", "laplacian"), ("polynomial", "poly")])
def test_matches_kernel_ridge(kernel, name, sketch, cache):
    x, y, _ = problem("squared", n=150, d=10)
    head = SketchedKernelHead(
        kernel, 0.2, bias=False, loss="squared", l2=1e-2, sketch=sketch, sketch_size=10, tol=1e-10
    )
    head.fit(x[:120], y[:120], cache=cache, memory="2MB")  # small enough for several tiles
    peer = KernelRidge(alpha=1.2, kernel=name, gamma=0.2).fit(x[:120].numpy(), y[:120].numpy())
    np.testing.assert_allclose(head.predict(x[120:]), peer.predict(x[120:].numpy()), atol=2e-4)
    assert head.report.cache == ("memory" if cache else "none")


@pytest.mark.parametrize("solver", ["newton", "svrg", "sgd"])
@pytest.mark.parametrize("kernel", ["linear", lambda a, b: a @ b.T])
def test_a_linear_kernel_is_the_linear_head(kernel, solver):
    x, y, weights = problem()
    keywords = {
        "features": RandomFourierFeatures(40, 30).double(),
        "l2": 1e-2,
        "sketch_size": 5,
        "tol": 1e-8,
        "standardize": True,
    }
    linear = SketchedLinearHead(**keywords).fit(x, y, sample_weight=weights)
    head = SketchedKernelHead(kernel, solver=solver, power_iterations=1, **keywords).fit(x, y, sample_weight=weights)
    torch.testing.assert_close(head.predict_proba(x), linear.predict_proba(x), atol=1e-3, rtol=0)


def test_hinge_matches_svc():
    x, y, _ = problem("hinge", d=6, k=2)
    head = SketchedKernelHead(loss="hinge", l2=1e-2, sketch_size=20, tol=1e-7).fit(x, y)
    peer = SVC(C=1 / 1.2, gamma=1 / x.numpy().var(0).sum(), tol=1e-8).fit(x.numpy(), y.numpy())
    np.testing.assert_allclose(head(x).detach()[:, 0], peer.decision_function(x.numpy()), atol=5e-3)


@pytest.mark.parametrize(("recovery", "l2"), [("certified", 1e-3), ("iterative", 1e-2)])
def test_the_float32_gap_bounds_the_excess(recovery, l2):
    x, y, _ = problem("squared", n=400, d=3, k=1)
    head = SketchedKernelHead(gamma=0.3, bias=False, loss="squared", l2=l2, sketch_size=60, recovery=recovery)
    head.fit(x.float() + 100, y.float())
    x = (x.float() + 100).double()
    kernel = torch.exp(-0.3 * torch.cdist(x, x) ** 2)
    reached, optimum = (
        float((kernel @ w - y).square().mean() / 2 + l2 / 2 * (w * (kernel @ w)).sum())
        for w in (head.weight.detach().double().T, torch.linalg.solve(kernel + 400 * l2 * torch.eye(400), y))
    )
    assert head.report.converged and reached - optimum <= head.report.gap * reached


@pytest.mark.parametrize("kernel", ["gaussian", "laplacian", "polynomial"])
def test_scale_gamma_ignores_the_unit_and_logits_are_differentiable(kernel):
    x, y, _ = problem(d=5)
    head, scaled = (SketchedKernelHead(kernel, l2=1e-2, tol=1e-10).fit(factor * x, y) for factor in (1, 100))
    torch.testing.assert_close(head(x), scaled(100 * x), atol=1e-4, rtol=0)
    assert torch.autograd.gradcheck(head, (x[:2] + 0.01).requires_grad_())


def test_l2_is_chosen_on_validation_rows():
    x, y, _ = problem(n=200, d=6)
    head = SketchedKernelHead(l2=[100, 1e-3], sketch_size=30).fit(x[:150], y[:150], validation=(x[150:], y[150:]))
    assert head.report.l2 == 1e-3
    assert head.report.path[1].score == pytest.approx(head.score(x[150:], y[150:]), abs=0.05)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (lambda a, b: -torch.cdist(a, b), "positive semi-definite"),
        (lambda a, b: a, "must map"),
        ("rbf", "choose from 'gaussian'"),
    ],
)
def test_a_bad_kernel_is_refused(kernel, message):
    with pytest.raises(ValueError, match=message):
        SketchedKernelHead(kernel).fit(*problem()[:2])


@pytest.mark.parametrize("seed", range(6))
def test_no_direction_of_pure_rounding_joins_the_subspace_of_a_singular_kernel(seed):
    x, y, _ = problem(n=40, d=18, k=2, seed=seed)
    report = SketchedKernelHead("linear", l2="auto", tol=1e-9).fit(x * 1e-5, y).report
    assert report.converged and report.subspace_size <= 18
