"""Awkward features, labels and settings."""

import contextlib
import copy
import warnings

import pytest
import scipy.sparse
import torch
from reference import head_value, minimise, problem, standard_optimum
from sklearn.preprocessing import StandardScaler

from torchsketch import ConvergenceWarning, RandomFourierFeatures, SketchedKernelHead, SketchedLinearHead

X, Y, WEIGHTS = problem()
either_space = pytest.mark.parametrize("size", [None, 4])


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_global_modes_change_nothing(mode):
    def fitted():
        return SketchedLinearHead(50, 3, features=RandomFourierFeatures(40, 50), sketch_size=8).fit(X.float(), Y)

    with mode():
        head = fitted()
    assert torch.equal(head.weight, fitted().weight)
    head(X.float()).sum().backward()
    assert head.weight.grad is not None


def test_lowered_matmul_precision_is_lifted_and_restored():
    plain = SketchedLinearHead().fit(X.float(), Y)
    torch.set_float32_matmul_precision("medium")
    try:
        assert torch.equal(SketchedLinearHead().fit(X.float(), Y).weight, plain.weight)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_half_precision_head_reports_the_gap_of_what_it_holds():
    head = SketchedLinearHead(dtype=torch.bfloat16, l2=1e-2, tol=1e-6)
    with pytest.warns(ConvergenceWarning, match="rounding"):
        head.fit(X, Y)
    reached = head_value(head, X, Y)
    assert head.weight.dtype == torch.bfloat16
    assert reached - standard_optimum("cross_entropy") <= head.report.gap * reached


@either_space
@pytest.mark.parametrize("loss", ["cross_entropy", "squared"])
@pytest.mark.parametrize(
    "x",
    [
        X[:, :1] * X[:1],
        X[:, :2].repeat(1, 20),
        torch.ones(120, 9),
        torch.zeros(120, 9),
        X[:, :1],
        X[:3].repeat(40, 1),
        X + 1000,
    ],
    ids=["rank one", "duplicated", "constant", "zero", "single", "repeated rows", "offset"],
)
def test_degenerate_features(x, loss, size):
    x, y = x.float(), problem(loss)[1]
    head = SketchedLinearHead(loss=loss, l2=1e-2, sketch_size=size).fit(x, y)
    optimum = minimise(loss, x.double() - x.double().mean(0), y, 1e-2, 3)[0]
    assert head.report.converged and head_value(head, x, y) <= optimum * (1 + 1e-4)


@pytest.mark.parametrize("loss", ["squared", "huber", "absolute"])
@pytest.mark.parametrize("constant", [0.0, 0.3])
def test_constant_targets(loss, constant):
    y = torch.full((120,), constant)
    torch.testing.assert_close(SketchedLinearHead(loss=loss).fit(X.float(), y).predict(X), y)


def test_few_rows_of_very_many_features():
    x, y = torch.randn(8, 500_000), torch.arange(8) % 2
    head = SketchedLinearHead().fit(x, y)
    assert head.report.converged and head.report.subspace_size <= 10 and head.score(x, y) == 1


@either_space
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_wildly_scaled_columns_reach_the_optimum_or_warn(size, dtype):
    scale = torch.where(torch.arange(40) % 2 == 0, 1e6, 1.0).double()
    x, y = (X * scale).to(dtype), problem("squared")[1]
    centred = torch.cat([(x.double() - x.double().mean(0)) / scale, torch.diag(1.2**0.5 / scale)])
    weight = torch.linalg.lstsq(centred, torch.cat([y - y.mean(0), torch.zeros(40, 3)])).solution
    optimum = float(
        ((centred[:120] @ weight - y + y.mean(0)).square().sum() + (centred[120:] @ weight).square().sum()) / 240
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        head = SketchedLinearHead(loss="squared", l2=1e-2, sketch_size=size).fit(x, y)
    reached = head_value(head, x, y)
    assert reached - optimum <= head.report.gap * reached
    assert head.report.converged != bool(caught) and (head.report.converged or dtype == torch.float32)


@pytest.mark.parametrize("loss", ["cross_entropy", "logistic"])
def test_huge_logits_give_finite_probabilities(loss):
    with pytest.warns(UserWarning, match="times larger"):
        probabilities = SketchedLinearHead(loss=loss).fit(X.float(), Y).predict_proba(1e4 * X.float())
    torch.testing.assert_close(probabilities.sum(1), torch.ones(120))


@either_space
@pytest.mark.parametrize("form", [torch.clone, lambda x: scipy.sparse.csr_matrix(x.numpy())])
def test_standardising_is_folded_into_the_weights(size, form):
    x = torch.cat([X * torch.logspace(-3, 3, 40) + 5, torch.full((120, 1), 0.1)], 1)
    head = SketchedLinearHead(standardize=True, l2=0.1, tol=1e-11, sketch_size=size).fit(
        form(x), Y, sample_weight=WEIGHTS
    )
    z = torch.tensor(StandardScaler().fit(x.numpy(), sample_weight=WEIGHTS.numpy()).transform(x.numpy()))
    _, weight, bias = minimise("cross_entropy", z, Y, 0.1, 3, weights=WEIGHTS)
    torch.testing.assert_close(head.to_linear()(x).softmax(1), (z @ weight.T + bias).softmax(1), atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", [SketchedLinearHead, SketchedKernelHead])
@pytest.mark.parametrize("failure", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("fitted", [False, True])
def test_a_failed_fit_leaves_the_head_as_it_was(kind, failure, fitted):
    def batches():
        yield from [(X, Y + 5)] * 30
        raise failure

    head = kind(features=RandomFourierFeatures(40, 20))
    before = copy.deepcopy(head.fit(X, Y) if fitted else head)
    with pytest.raises(failure):
        head.fit(batches())
    torch.testing.assert_close(head.state_dict(), before.state_dict(), atol=0, rtol=0, equal_nan=True)
    assert (head.report, head.features.calibrated) == (before.report, fitted)
    with contextlib.nullcontext() if fitted else pytest.raises(RuntimeError, match="not fitted"):
        head.predict(X)
