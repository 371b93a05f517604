"""Being right on a GPU. Where there is none, the simulated one stands in."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import many_classes, problem
from torch.utils.data import DataLoader, TensorDataset

from torchsketch import (
    NystromFeatures,
    RandomConvFeatures,
    RandomFourierFeatures,
    SketchedKernelHead,
    SketchedLinearHead,
)
from torchsketch.data.matching import row_hashes
from torchsketch.fit import route_sketched as sketched
from torchsketch.fit.planner import ROUTES
from torchsketch.ops import softmax
from torchsketch.ops.cuda import has_tensor_cores
from torchsketch.ops.linalg import orthonormalise
from torchsketch.ops.products import matmul
from torchsketch.ops.transfers import fetch, send
from torchsketch.sklearn import SketchedClassifier

X, Y, _ = problem(n=96, d=16, dtype=torch.float32)
CASES = {
    "newton": lambda: SketchedLinearHead(l2=0.1, sketch_size=4),
    "whole": lambda: SketchedLinearHead(l2=0.1, loss="logistic", standardize=True),
    "sgd": lambda: SketchedLinearHead(l2=0.1, solver="sgd", sketch="srht", sketch_size=8, tol=1e-2),
    "svrg": lambda: SketchedLinearHead(l2=0.1, solver="svrg", sketch="nystrom", sketch_size=8, tol=1e-2),
    # A GPU draws another sketch. This one spans all features, so that the estimator does not depend on the draw.
    "fourier": lambda: SketchedLinearHead(
        features=RandomFourierFeatures(16, 20), l2=0.1, sketch="gaussian", sketch_size=20, recovery="first_order"
    ),
    "conv": lambda: SketchedLinearHead(features=RandomConvFeatures(1, 2, patch_size=2), l2=1.0),
    "iterative": lambda: SketchedLinearHead(l2=1.0, sketch_size=10, recovery="iterative", power_iterations=1),
    "path": lambda: SketchedLinearHead(l2=[10.0, 0.1], sketch_size=8, tol=1e-2),
    "hinge": lambda: SketchedLinearHead(l2=1.0, loss="hinge", sketch_size=8, tol=1e-2),
    "kernel": lambda: SketchedKernelHead(l2=0.1, sketch_size=8),
}


pytestmark = pytest.mark.usefixtures("cuda")


@pytest.mark.parametrize("build", CASES.values(), ids=CASES)
def test_a_whole_fit_on_a_gpu(build):
    x = X.view(96, 1, 4, 4)
    loader = DataLoader(TensorDataset(x, Y), 32, shuffle=True)
    head = build().to("cuda").fit(loader, cache=False)
    assert head.weight.device.type == "cuda"
    assert head.report.objective == pytest.approx(build().fit(loader).report.objective, rel=max(head.tol, 1e-3))
    moved = build()
    moved.load_state_dict({name: tensor.cpu() for name, tensor in head.state_dict().items()})
    torch.testing.assert_close(moved(x), head(x.to("cuda")).cpu(), atol=1e-3, rtol=1e-3)
    assert moved.score(x, Y) == pytest.approx(head.score(loader), abs=0.02)


@pytest.mark.parametrize("keywords", [{}, {"loss": "logistic"}, {"label_smoothing": 0.1, "l2": [1.0]}])
def test_many_classes_on_a_gpu(keywords):
    (x, y), keywords = many_classes(300, 6, 66), {"l2": 1.0, "tol": 1e-2} | keywords
    there, here = (SketchedLinearHead(device=place, **keywords).fit(x.half(), y).report for place in ("cuda", "cpu"))
    assert there.plan.route == "fused" and there.objective == pytest.approx(here.objective, rel=1e-2)


def test_a_sampled_power_iteration_on_a_gpu(monkeypatch):
    monkeypatch.setattr(sketched, "POWER_ROWS", 20)
    monkeypatch.delitem(ROUTES, "full")
    x, y = torch.randn(96, 600), Y
    there, here = (SketchedLinearHead(device=place, l2=10.0).fit(x, y).report for place in ("cuda", "cpu"))
    assert there.history[0].subspace_size == 20 and there.objective == pytest.approx(here.objective, rel=1e-4)


def test_what_outgrows_the_device_lives_on_the_host():
    x, y, _ = problem(n=8000, d=300, dtype=torch.float32)
    head = SketchedLinearHead(device="cuda", l2=0.1, sketch_size=60).fit(x, y, memory={"device": "2.5MB"})
    assert head.report.cache == "host"
    assert head.report.objective == pytest.approx(SketchedLinearHead(l2=0.1).fit(x, y).report.objective, rel=1e-4)


def test_a_kernel_is_learnt_on_a_gpu():
    x = torch.randn(150, 3)
    y = x[:, 0].sin() + 0.1 * torch.randn(150)
    there, here = (NystromFeatures(3, 20, kernel="matern32").to(place).calibrate(x, y) for place in ("cuda", "cpu"))
    torch.testing.assert_close(there(x.to("cuda")).cpu(), here(x), atol=1e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_half_precision_rows_are_multiplied_as_precisely_as_float32(dtype, scale):
    if not has_tensor_cores(torch.device("cuda"), dtype):
        pytest.skip("no tensor cores")
    rows, vectors = torch.randn(50, 200).to(dtype), scale * torch.randn(3, 200) * torch.logspace(-3, 0, 200)
    expected = vectors.double() @ rows.double().T
    assert (matmul(rows.cuda(), vectors.cuda()).cpu() - expected).norm() < 1e-6 * expected.norm()


@given(st.lists(st.tuples(st.sampled_from([torch.bool, torch.int64, torch.half, torch.float32]), st.integers(0, 5))))
def test_one_read_brings_tensors_of_any_types_and_layouts(kinds):
    tensors = [(1e4 * torch.randn(3, count)).to(dtype).T for dtype, count in kinds] + [torch.tensor(2**60 + 1)]
    for sent, found in zip(tensors, fetch(*(send(each, torch.device("cuda")) for each in tensors)), strict=True):
        assert found.is_cpu and found.dtype == sent.dtype and torch.equal(found, sent)


def test_a_tensor_larger_than_both_pinned_buffers_arrives_whole():
    values = torch.arange(9_000_001)
    there = [send(part, torch.device("cuda")) for part in (values[:5], values, values[-3:])]
    assert torch.equal(torch.cat(there).cpu(), torch.cat([values[:5], values, values[-3:]]))


def test_rows_have_the_same_hashes_as_on_the_host():
    assert torch.equal(row_hashes(X.cuda()), row_hashes(X))


@pytest.mark.parametrize("rank", [100, 97, 40])
def test_many_rows_are_orthonormalised_whatever_their_rank(rank):
    rows = torch.randn(100, rank) * torch.logspace(0, -2, rank) @ torch.randn(rank, 300)
    rows = torch.cat([rows, torch.zeros(2, 300)])
    basis = orthonormalise(rows.cuda()).cpu()
    assert rank <= len(basis) <= 100
    torch.testing.assert_close(basis @ basis.T, torch.eye(len(basis)), atol=2e-5, rtol=0)
    assert (rows - rows @ basis.T @ basis).norm() < 1e-5 * rows.norm()


def test_a_factorisation_that_fails_is_noticed_with_the_next_read(monkeypatch):
    factor = torch.linalg.cholesky_ex

    def failing(matrices):
        factors, info = factor(matrices)
        return (factors * torch.nan, info + 1) if matrices.ndim == 3 and matrices.is_cuda else (factors, info)

    expected = SketchedLinearHead(l2=0.01).fit(X, Y).report.objective
    monkeypatch.setattr(torch.linalg, "cholesky_ex", failing)
    report = SketchedLinearHead(l2=0.01, device="cuda").fit(X, Y).report
    assert report.converged and not report.plan.float64 and report.objective == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("loss", ["cross_entropy", "logistic", "squared_hinge"])
@pytest.mark.parametrize(("scale", "l2"), [(1, 1e-2), (30, 1e-5), (1e-3, 1e-9)])
def test_the_gap_of_a_gpu_s_fit_is_a_bound(loss, scale, l2):
    x = scale * (X + 2 * torch.eye(16)[Y])
    head = SketchedLinearHead(loss=loss, l2=l2, sketch_size=4, device="cuda").fit(x, Y)
    best = SketchedLinearHead(loss=loss, l2=l2, tol=1e-9).fit(x.double(), Y).report.objective
    assert head.report.converged and -1e-6 <= head.report.objective / best - 1 <= head.report.gap


def test_the_classifier_scores_labels_on_the_device():
    model = SketchedClassifier(device="cuda").fit(X.cuda(), Y.cuda())
    assert model.score(X.cuda(), Y.cuda(), torch.ones(96, device="cuda")) == (model.predict(X) == Y.numpy()).mean()


@pytest.mark.parametrize("copies", [1, 50_000])
def test_the_cross_entropy_keeps_its_digits_on_confident_rows(copies):
    logits, labels = torch.randn(50, 4), torch.arange(50) % 4
    logits[range(50), labels] += torch.linspace(-150, 20, 50)
    precise = logits.double().requires_grad_()
    expected = torch.nn.functional.cross_entropy(precise, labels, reduction="none")
    values, gradient = softmax.cross_entropy(logits.repeat(copies, 1).T.cuda(), labels.repeat(copies)[None].cuda())
    values, gradient = values[-50:], gradient[:, -50:]
    torch.testing.assert_close(values.cpu().double(), expected.detach(), rtol=1e-5, atol=0)
    expected.sum().backward()
    torch.testing.assert_close(gradient.T.cpu().double(), precise.grad, rtol=1e-5, atol=1e-14)
