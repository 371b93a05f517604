"""The paper's estimators against dense computations, and its theorems on designed spectra."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import torch
from reference import assert_certified, designed, mean_loss, minimise, normalised, problem, quadratic_program
from small_heads import Given

from torchsketch import ConvergenceWarning, SketchedKernelHead, SketchedLinearHead
from torchsketch.ops.matrix import Matrix
from torchsketch.ops.random import Random
from torchsketch.spaces import SKETCHES
from torchsketch.spaces.embeddings import take_sketch


def dual_map(loss, x, y, l2, weight, bias=0):
    logits = (x @ weight.T + bias).requires_grad_()
    return -torch.autograd.grad(mean_loss(loss, logits, y, normalised(None, len(x))), logits)[0].T @ x / l2


def residual_norm(x, s):
    basis = torch.linalg.qr(s).Q
    return float(torch.linalg.matrix_norm(x - x @ basis @ basis.T, 2))


def weights(x, y, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return SketchedLinearHead(**{"bias": False, "tol": 1e-14, **keywords}).fit(x, y).weight.detach()


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("power", [0, 2])
@pytest.mark.parametrize("loss", ["cross_entropy", "logistic", "squared", "relu"])
def test_estimators_equal_a_dense_computation(loss, power, bias):
    (x, y, _), sketch = problem(loss), Given(120, 12)
    basis = torch.linalg.qr(torch.linalg.matrix_power(x.T @ x, power) @ x.T @ sketch.matrix).Q
    _, alpha, shift = minimise(loss, x @ basis, y, 0.05, 3, bias)
    keywords = {"loss": loss, "l2": 0.05, "sketch": sketch, "sketch_size": 12, "power_iterations": power, "bias": bias}
    torch.testing.assert_close(weights(x, y, recovery="zero_order", **keywords), alpha @ basis.T, atol=1e-5, rtol=0)
    expected = dual_map(loss, x, y, 0.05, alpha @ basis.T, shift)
    torch.testing.assert_close(weights(x, y, recovery="first_order", **keywords), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("cache", ["auto", False])
def test_algorithm_one_takes_three_passes(cache):
    x, y, _ = problem()

    class Counted(list):
        reads = 0

        def __iter__(self):
            self.reads += 1
            return super().__iter__()

    batches = Counted(zip(x.split(16), y.split(16), strict=True))
    report = (
        SketchedLinearHead(l2=0.1, sketch="gaussian", sketch_size=20, recovery="first_order")
        .fit(batches, cache=cache)
        .report
    )
    assert (report.passes, batches.reads, report.gap) == (3, 1 if cache else 3, None)


def test_the_first_order_step_with_a_bias_ignores_an_offset():
    x, y, _ = problem("squared")
    keywords = {
        "loss": "squared",
        "l2": 1.0,
        "sketch": "oblivious_gaussian",
        "sketch_size": 37,
        "recovery": "first_order",
        "tol": 1e-12,
    }
    near, far = (SketchedLinearHead(**keywords).fit(x + offset, y).predict(x + offset) for offset in (0, 50))
    torch.testing.assert_close(near, far, atol=1e-5, rtol=0)


@pytest.mark.parametrize("loss", ["cross_entropy", "squared"])
@pytest.mark.parametrize(("recovery", "message"), [("first_order", "too small"), ("iterative", "does not contract")])
def test_too_small_a_sketch_warns(recovery, message, loss):
    x, y, _ = problem(loss)
    with pytest.warns(ConvergenceWarning, match=f"{message}.*sketch_size"):
        SketchedLinearHead(loss=loss, l2=1e-4, sketch_size=3, recovery=recovery).fit(x, y)


@pytest.mark.parametrize("bias", [False, True])
def test_algorithm_two_certifies(bias):
    x, y, _ = problem()
    head = SketchedLinearHead(bias=bias, l2=1e-2, sketch_size=25, recovery="iterative", tol=1e-9).fit(x, y)
    assert head.report.subspace_size <= 25 and head.report.rounds > 1
    assert_certified(head, x, y)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("loss", "curvature"), [("logistic", 0.25), ("squared", 1.0)])
def test_theorem_one_and_the_iterative_rate(loss, curvature, seed):
    x, sketch = designed(100, 60, 10 * 0.8 ** torch.arange(60), seed), Given(100, 14)
    y, mu = (x[:, 0] > 0).long(), curvature / 100
    z = residual_norm(x, x.T @ sketch.matrix)
    l2 = 2 * mu * z**2
    optimum, rate = minimise(loss, x, y, l2, 1, bias=False)[1], (mu / (2 * l2)) ** 0.5 * z

    def error(**keywords):
        return float(
            (weights(x, y, loss=loss, l2=l2, sketch=sketch, sketch_size=14, **keywords) - optimum).norm()
            / optimum.norm()
        )

    assert error(recovery="first_order") <= rate * min(1, error(recovery="zero_order"))
    errors = [error(recovery="iterative", max_rounds=rounds) for rounds in (1, 2, 4)]
    assert errors[0] == pytest.approx(error(recovery="first_order"), rel=1e-4)
    assert errors[1] <= rate * errors[0] and errors[2] <= rate**2 * errors[1]


def test_the_kernel_bound():
    x, y, sketch = torch.rand(80, 2).double(), torch.randn(80).double(), Given(80, 15)
    kernel = torch.exp(-2 * torch.cdist(x, x) ** 2)
    values, vectors = torch.linalg.eigh(kernel)
    root = vectors * values.clamp_min(0).sqrt()
    z = residual_norm(root, root.T @ sketch.matrix)
    l2 = 2 * z**2 / 80
    optimum = torch.linalg.solve(kernel + 80 * l2 * torch.eye(80), y)

    def error(recovery):
        head = SketchedKernelHead(
            gamma=2.0, bias=False, loss="squared", l2=l2, sketch=sketch, sketch_size=15, recovery=recovery, tol=1e-12
        )
        return float(((head.fit(x, y).weight.detach()[0] - optimum) @ root).norm() / (optimum @ root).norm())

    assert error("first_order") <= 0.5 * min(1, error("zero_order"))


@pytest.mark.parametrize("solver", ["dual", "restricted_dual"])
def test_the_non_smooth_bound_and_estimator(solver):
    x, sketch = designed(60, 40, 5 * 0.6 ** torch.arange(40)), Given(60, 10)
    y, l2 = 4 * x[:, 0] + 0.1 * torch.randn(60).double(), 1e-3
    estimate = weights(
        x, y, loss="absolute", l2=l2, sketch=sketch, sketch_size=10, recovery="first_order", solver=solver, tol=1e-9
    )
    optimum = quadratic_program("absolute", x, y, l2, bias=False)[1]
    assert (estimate - optimum).norm() <= 6**0.5 * 60**-0.5 / l2 * residual_norm(x, x.T @ sketch.matrix)
    # The sketched dual, solved on its own as a bounded problem.
    projected = (x @ torch.linalg.qr(x.T @ sketch.matrix).Q).numpy() / 60
    found = scipy.optimize.minimize(
        lambda z: (
            z @ y.numpy() / 60 + (z @ projected) @ (z @ projected) / (2 * l2),
            y.numpy() / 60 + projected @ (z @ projected) / l2,
        ),
        np.zeros(60),
        jac=True,
        bounds=[(-1, 1)] * 60,
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 2000},
    )
    torch.testing.assert_close(estimate[0], -torch.tensor(found.x) @ x / (60 * l2), atol=2e-3, rtol=0)


@pytest.mark.parametrize("sketch", ["oblivious_gaussian", "oblivious_srht"])
def test_the_oblivious_lower_bound(sketch):
    x, y, _ = problem("squared", d=64, k=1)
    optimum = minimise("squared", x, y, 0.1, 1, bias=False)[1]

    def mean_error(name):
        fits = (
            weights(x, y, loss="squared", l2=0.1, sketch=name, sketch_size=16, recovery="zero_order", seed=seed)
            for seed in range(20)
        )
        return np.mean([float((fit - optimum).square().sum() / optimum.square().sum()) for fit in fits])

    assert mean_error(sketch) >= 1 - 16 / 64 > mean_error("gaussian")


def test_the_unbiased_estimator_is_the_unwhitened_program():
    x, y, _ = problem("squared", k=1)
    q = take_sketch(SKETCHES["unbiased_gaussian"], Matrix(x), 20, Random(0, 1, 1)).T
    alpha = minimise("squared", x @ q, y, 0.1, 1, bias=False)[1]
    estimate = weights(x, y, loss="squared", l2=0.1, sketch="unbiased_gaussian", sketch_size=20, recovery="first_order")
    torch.testing.assert_close(estimate, dual_map("squared", x, y, 0.1, alpha @ q.T), atol=1e-6, rtol=0)
    assert float(q.square().mean()) == pytest.approx(1 / 20, rel=0.15)
