"""Awkward features, labels and settings."""

import contextlib
import copy
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_certified, head_value, minimise, problem, standard_optimum
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler
from torch import nn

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


@given(
    dtype=st.sampled_from(
        [torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.int64, torch.uint8, torch.bool]
    ),
    images=st.booleans(),
    mapped=st.booleans(),
)
def test_input_types(dtype, images, mapped):
    x = (X * 4).clamp_min(0).to(dtype).view((120, 2, 4, 5) if images else (120, 40))
    head = SketchedLinearHead(l2=0.1, features=nn.Flatten() if mapped else None).fit(x, Y)
    assert head.weight.dtype == (torch.float64 if dtype == torch.float64 and not mapped else torch.float32)
    assert_certified(head, x.to(head.weight.dtype), Y)
    assert torch.equal(head(x).argmax(1), head.predict(x))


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
    chances = SketchedLinearHead(loss=loss).fit(X.float(), Y).predict_proba(1e4 * X.float())
    torch.testing.assert_close(chances.sum(1), torch.ones(120))


@given(
    names=st.sampled_from([[-1, 7, 40], ["ant", "bee", "cat"], [-2.0, 0.0, 2.0**40], [False, True]]),
    form=st.sampled_from([list, np.array, lambda y: np.array(y)[:, None], lambda y: np.array(y, object)]),
    loss=st.sampled_from(["cross_entropy", "logistic"]),
)
def test_labels_come_back_as_given(names, form, loss):
    y = Y % len(names)
    labels, order = [names[index] for index in y], y.argsort(descending=True)  # a class first seen last
    batches = [(X[rows], form([labels[row] for row in rows])) for rows in order.split(25)]
    head, plain = (
        SketchedLinearHead(loss=loss, tol=1e-10).fit(batches),
        SketchedLinearHead(loss=loss, tol=1e-10).fit(X, y),
    )
    assert head.classes == names and len(head.weight) == (1 if (loss, len(names)) == ("logistic", 2) else len(names))
    torch.testing.assert_close(head.predict_proba(X), plain.predict_proba(X), atol=1e-4, rtol=0)
    assert head.predict(X).tolist() == [names[index] for index in head.predict_proba(X).argmax(1)]
    assert head.score(X, form(labels)) == pytest.approx(np.mean(np.array(head.predict(X).tolist()) == np.array(labels)))


@pytest.mark.parametrize("loss", ["cross_entropy", "logistic"])
def test_an_absent_label_keeps_its_output(loss):
    y = torch.tensor([0, 4, 9])[Y]
    head = SketchedLinearHead(40, 10, loss=loss).fit(X.float(), y)
    assert head.classes == list(range(10)) and head.report.converged
    assert torch.equal(head(X).argmax(1), torch.tensor([0, 4, 9])[SketchedLinearHead(loss=loss).fit(X, Y).predict(X)])


def test_multi_label_targets():
    y = (X[:, :4] > 0.2).long()
    head = SketchedLinearHead(loss="logistic", l2=1e-2, tol=1e-12).fit(X, y)
    for label in range(4):
        peer = LogisticRegression(C=1 / 1.2, tol=1e-10).fit(X.numpy(), y[:, label].numpy())
        np.testing.assert_allclose(head.predict_proba(X)[:, label], peer.predict_proba(X.numpy())[:, 1], atol=1e-5)
    assert head.score(X, y) == pytest.approx(float((head.predict(X) == y).all(1).double().mean()))


@pytest.mark.parametrize("class_weight", ["balanced", {0: 5.0, 2: 0.5}])
def test_class_weights(class_weight):
    factors = 120 / (3 * Y.bincount()) if class_weight == "balanced" else torch.tensor([5, 1, 0.5])
    assert_certified(SketchedLinearHead(class_weight=class_weight).fit(X.float(), Y), X.float(), Y, weights=factors[Y])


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


@pytest.mark.parametrize("sketch", ["auto", "gaussian", "srht", "nystrom"])
@pytest.mark.parametrize(
    "form", [scipy.sparse.csr_matrix, scipy.sparse.coo_array, lambda x: torch.tensor(x).to_sparse()]
)
def test_sparse_input_stays_sparse(form, sketch, monkeypatch):
    x = torch.randn(120, 400).double() * (torch.rand(120, 400) < 0.05)
    monkeypatch.setattr(torch.Tensor, "to_dense", None)
    head = SketchedLinearHead(l2=1e-2, sketch=sketch).fit(form(x.numpy()), Y)
    assert_certified(head, x, Y)
    torch.testing.assert_close(head(form(x.numpy())), head(x))
    assert head.score(form(x.numpy()), Y) == head.score(x, Y)


@pytest.mark.parametrize("layout", [np.asfortranarray, lambda x: x.astype(">f8"), lambda x: x[::-1].copy()[::-1]])
@pytest.mark.parametrize("mapped", [None, "r"])
def test_array_layouts(layout, mapped, tmp_path):
    x = layout(X.numpy().copy())
    np.save(tmp_path / "x.npy", x)
    x = np.load(tmp_path / "x.npy", mmap_mode=mapped) if mapped else x
    x.flags.writeable = False
    head = SketchedLinearHead(l2=1e-2, sketch_size=8).fit(x, Y.numpy().astype(">i2"), cache=False)
    assert_certified(head, X, Y, standard_optimum("cross_entropy"))
    np.testing.assert_array_equal(x, X)


@pytest.mark.parametrize(
    ("keywords", "arguments", "message"),
    [
        ({}, {"y": torch.zeros(120)}, "only one class"),
        ({}, {"y": Y / 2}, "fractional"),
        ({}, {"y": Y[:100]}, "120 rows"),
        ({}, {"y": None}, "y is missing"),
        ({}, {"y": [1, "a"] * 60}, "all real numbers or all strings"),
        ({}, {"y": torch.eye(3)[Y]}, "one label a row"),
        ({}, {"data": X[:, 0]}, "reshape"),
        ({}, {"data": X.to(torch.complex64)}, "real"),
        ({}, {"data": [(X, Y), (X[:, :5], Y)], "y": None}, "batch 1.* 5 features"),
        ({}, {"sample_weight": -WEIGHTS}, "negative"),
        ({}, {"sample_weight": 0 * WEIGHTS}, "all zero"),
        ({}, {"cache": "atuo"}, "choose from 'auto'"),
        ({}, {"memory": "lots"}, "2GB"),
        ({}, {"validation": (X[:, :5], Y)}, "validation rows have 5"),
        ({"in_features": 7}, {}, "in_features=7"),
        ({"out_features": 2}, {}, "3 classes"),
        ({"l2": 0}, {}, "positive"),
        ({"l2": [1, -1]}, {}, "positive"),
        ({"loss": "logistc"}, {}, "did you mean 'logistic'"),
        ({"sketch_sise": 3}, {}, "did you mean 'sketch_size'"),
        ({"solver": "adam"}, {}, "choose from 'newton'"),
        ({"class_weight": {7: 2}}, {}, "names"),
        ({"loss": "hinge", "solver": "sgd"}, {}, "restricted_dual"),
        ({"solver": "dual"}, {}, "'svrg'"),
        ({"loss": "hinge", "recovery": "iterative"}, {}, "smooth"),
        ({"sketch": "unbiased_gaussian"}, {}, "first_order"),
        ({"sketch": "oblivious_srht", "power_iterations": 1}, {}, "adaptive"),
        ({"l2": "auto", "recovery": "first_order"}, {}, "certified"),
        ({"loss": "relu"}, {"y": -WEIGHTS}, "no minimum"),
    ],
)
def test_mistakes_are_named(keywords, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SketchedLinearHead(**keywords).fit(**{"data": X, "y": Y, **arguments})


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
