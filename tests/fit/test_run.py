"""The gap bounds the excess of the weights that are stored, whatever the offsets, scales, weights and types."""

import os
import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    LABELS,
    NON_SMOOTH,
    SMOOTH,
    head_value,
    mean_loss,
    normalised,
    problem,
    quadratic_program,
    value,
)

from torchsketch import ConvergenceWarning, SketchedKernelHead, SketchedLinearHead

EXAMPLES = 40 * int(os.environ.get("EXAMPLES_FACTOR", 1))


def smooth_optimum(loss, x, y, l2, k, bias, weights):
    """BFGS in float64, in coordinates where the offsets and scales do no harm."""
    weights, y = normalised(weights, len(x)), y if loss in LABELS else y.double()
    centre = y.mean(0) if bias and loss in ("squared", "huber", "relu") else torch.zeros(k).double()
    unit = 1.0 if loss in LABELS else float((y - centre).square().mean().sqrt()) or 1.0
    x = x.double() - x.double().mean(0) * bias
    _, sizes, turn = torch.linalg.svd(x / len(x) ** 0.5)
    turn = turn / (torch.nn.functional.pad(sizes, (0, len(turn) - len(sizes))).square() + l2).sqrt()[:, None]

    def objective(theta):
        weight = unit * theta[:, 1:] @ turn
        return (
            mean_loss(loss, x @ weight.T + centre + unit * theta[:, 0] * bias, y, weights)
            + l2 / 2 * weight.square().sum()
        )

    size = abs(float(objective(torch.zeros(k, x.shape[1] + 1).double()))) or unit**2  # "relu" is 0 there

    def evaluate(flat):
        theta = torch.tensor(flat).view(k, -1).requires_grad_()
        total = objective(theta) / size
        return total.item(), torch.autograd.grad(total, theta)[0].numpy().ravel()

    theta = np.zeros(k * (x.shape[1] + 1))
    for _ in range(20):  # a restart forgets an estimate of the Hessian that has gone bad
        with warnings.catch_warnings(action="ignore"):
            found = scipy.optimize.minimize(evaluate, theta, jac=True, options={"gtol": 1e-9, "maxiter": 300})
        theta, gain = found.x, evaluate(theta)[0] - found.fun
        if gain <= 1e-10 * abs(found.fun):
            assert np.linalg.norm(found.jac) < 1e-4, "the reference stopped far from a stationary point"
            return size * found.fun
    raise AssertionError("the reference did not converge")


def fitted(head, *data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        head.fit(*data, **options)
    assert head.report.converged != any(warning.category is ConvergenceWarning for warning in caught)
    return head


@settings(max_examples=EXAMPLES)
@given(
    loss=st.sampled_from(SMOOTH),
    n=st.integers(12, 80),
    d=st.integers(1, 8),
    offset=st.sampled_from([0, 30, 1e3, 1e5]),
    target_offset=st.sampled_from([0, 1e2, 2e5]),
    unit=st.sampled_from([1e-4, 1, 1e4]),
    target_unit=st.sampled_from([1e-3, 1, 1e3]),
    widest=st.sampled_from([1, 1e2, 1e5]),
    strength=st.sampled_from([1e-5, 1e-2, 1]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    size=st.sampled_from([None, 2]),
    flags=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    tol=st.sampled_from([1e-2, 1e-4, 1e-6]),
)
def test_the_gap_is_a_bound(
    loss, n, d, offset, target_offset, unit, target_unit, widest, strength, dtype, size, flags, tol
):
    (x, y, weights), (bias, weighted, cache) = problem(loss, n, d, k=2, seed=n + d), flags
    x = (unit * (x * torch.tensor([widest] + [1] * (d - 1)) + offset * torch.linspace(1, 0, d))).to(dtype)
    if loss in LABELS:
        y[1:3] = torch.arange(2)
    else:
        y = (target_unit * (y + target_offset)).to(dtype)
    weights, l2 = weights if weighted else None, strength * unit**2
    head = SketchedLinearHead(bias=bias, loss=loss, l2=l2, sketch_size=size, tol=tol, max_rounds=30)
    fitted(head, x, y, sample_weight=weights, cache=cache)
    reached = head_value(head, x, y, weights)
    assert reached - smooth_optimum(loss, x, y, l2, len(head.weight), bias, weights) <= (head.report.gap + 1e-9) * abs(
        reached
    )


@settings(max_examples=EXAMPLES // 4)
@given(
    loss=st.sampled_from(SMOOTH),
    seed=st.integers(0, 999),
    unit=st.sampled_from([1e-3, 1, 1e3]),
    strength=st.sampled_from([1e-4, 1e-3, 1e-2]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    flags=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    tol=st.sampled_from([1e-2, 1e-3, 1e-5]),
)
def test_every_rounds_gap_is_a_bound(loss, seed, unit, strength, dtype, flags, tol):
    (x, y, weights), (bias, weighted, cache) = problem(loss, 90, 70, k=2, seed=seed), flags
    x, weights, l2 = (
        (unit * (x + 0.1 * (seed + 50 * x).sin())).to(dtype),
        weights if weighted else None,
        strength * unit**2,
    )
    head = SketchedLinearHead(bias=bias, loss=loss, l2=l2, sketch_size=24, tol=tol)
    fitted(head, x, y, sample_weight=weights, cache=cache)
    optimum, reached = smooth_optimum(loss, x, y, l2, len(head.weight), bias, weights), head_value(head, x, y, weights)
    assert reached - optimum <= (head.report.gap + 1e-9) * abs(reached)
    assert all(entry.objective - optimum <= (entry.gap + 1e-6) * abs(entry.objective) for entry in head.report.history)


@settings(max_examples=EXAMPLES // 4)
@given(
    loss=st.sampled_from(NON_SMOOTH),
    n=st.integers(12, 30),
    offset=st.sampled_from([0, 1e3]),
    target_offset=st.sampled_from([0, 2e5]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    weighted=st.booleans(),
)
def test_the_gap_is_a_bound_for_non_smooth_losses(loss, n, offset, target_offset, dtype, weighted):
    x, y, weights = problem(loss, n, 3, k=2 if loss == "hinge" else 1, seed=n)
    if loss == "hinge":
        y[1:3], target_offset = torch.arange(2), 0
    x, y, weights = (x + offset).to(dtype), (y + target_offset).to(dtype), weights if weighted else None
    head = fitted(SketchedLinearHead(loss=loss, l2=1e-2), x, y, sample_weight=weights)
    optimum = quadratic_program(loss, x.double() - offset, y.double() - target_offset, 1e-2, True, weights)[0]
    reached = head_value(head, x, y, weights)
    assert reached - optimum <= (head.report.gap + 1e-8) * reached


@pytest.mark.parametrize("mean", [0, 2])
@pytest.mark.parametrize("seed", range(4))
def test_offset_targets_are_fitted_as_well_as_float32_weights_allow(seed, mean):
    rng = np.random.default_rng(seed)
    x = torch.tensor(rng.normal(size=(200, 6)) + mean).float()
    y = (x.double() @ torch.tensor(rng.normal(size=6)) + torch.tensor(0.3 * rng.normal(size=200)) + 2e5).float()
    head = fitted(SketchedLinearHead(loss="squared", l2=1e-3), x, y)
    centred = x.double() - x.double().mean(0)
    weight = torch.linalg.solve(centred.T @ centred + 0.2 * torch.eye(6), centred.T @ y.double())
    bias = y.double().mean() - x.double().mean(0) @ weight
    rounded = float(value("squared", x, y, 1e-3, weight.float()[None], bias.float()[None]))
    assert head_value(head, x, y) <= rounded * (1 + 1e-4) and head.report.rounds <= 5
    assert head.report.converged or not mean


@pytest.mark.parametrize("size", [None, 3])
def test_float64_takes_over_where_float32_arithmetic_is_spent(size):
    x, y, _ = problem(d=8)
    x = (x * torch.tensor([1e6] + [1] * 7)).float()
    head = SketchedLinearHead(l2=1e-3, sketch_size=size).fit(x, y)
    assert head.weight.dtype == torch.float32 and head.report.converged
    assert head_value(head, x, y) <= smooth_optimum("cross_entropy", x, y, 1e-3, 3, True, None) * (1 + 1e-4)


@pytest.mark.parametrize("l2", [1e-3, 1e-7])
def test_a_kernel_with_offset_targets(l2):
    x, y, _ = problem("squared", n=150, d=2, k=1, dtype=torch.float32)
    y = y + 1e4
    head = fitted(SketchedKernelHead(gamma=0.5, loss="squared", l2=l2), x, y)
    kernel, y = torch.exp(-0.5 * torch.cdist(x.double(), x.double()) ** 2), y.double()[:, 0]
    system = torch.nn.functional.pad(kernel + 150 * l2 * torch.eye(150), (0, 1, 0, 1), value=1.0)
    system[-1, -1] = 0
    best = torch.linalg.solve(system, torch.cat([y, torch.zeros(1)]))
    reached, optimum = (
        float((kernel @ c + b - y).square().mean() / 2 + l2 / 2 * c @ kernel @ c)
        for c, b in ((head.weight.detach().double()[0], head.bias.item()), (best[:-1], best[-1]))
    )
    assert reached - optimum <= head.report.gap * reached


@pytest.mark.parametrize("unit", [1e3, 1e5])
def test_huber_goes_on_when_newton_believes_it_has_arrived(unit):
    x, y, _ = problem("huber", n=300, d=10, k=1)
    assert SketchedLinearHead(loss="huber", l2=2e-3).fit(x, unit * (y + 10)).report.converged
