"""Being right on a GPU. The "lazy" device stands in: it computes real values and rejects stray CPU tensors."""

import warnings

import pytest
import torch
from recording import Traffic
from reference import many_classes, problem
from torch.utils.data import DataLoader, TensorDataset

from torchsketch import (
    SGD,
    SVRG,
    ConvergenceWarning,
    NystromFeatures,
    RandomConvFeatures,
    RandomFourierFeatures,
    SketchedKernelHead,
    SketchedLinearHead,
)
from torchsketch.features import nystrom
from torchsketch.kernels import learning
from torchsketch.routes import sketched
from torchsketch.routes.base import ROUTES
from torchsketch.solvers.fused import warm_start

X, Y, _ = problem(n=96, d=16, dtype=torch.float32)
DEVICES = ["lazy", pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA"))]
CASES = {
    "newton": lambda: SketchedLinearHead(l2=0.1, sketch_size=4),
    "whole": lambda: SketchedLinearHead(l2=0.1, loss="logistic", standardize=True),
    "sgd": lambda: SketchedLinearHead(l2=0.1, solver="sgd", sketch="srht", sketch_size=8, tol=1e-2),
    "svrg": lambda: SketchedLinearHead(l2=0.1, solver="svrg", sketch="nystrom", sketch_size=8, tol=1e-2),
    "fourier": lambda: SketchedLinearHead(
        features=RandomFourierFeatures(16, 20), l2=0.1, sketch="gaussian", sketch_size=12, recovery="first_order"
    ),
    "conv": lambda: SketchedLinearHead(features=RandomConvFeatures(1, 2, patch_size=2), l2=1.0),
    "iterative": lambda: SketchedLinearHead(l2=1.0, sketch_size=10, recovery="iterative", power_iterations=1),
    "path": lambda: SketchedLinearHead(l2=[10.0, 0.1], sketch_size=8, tol=1e-2),
    "hinge": lambda: SketchedLinearHead(l2=1.0, loss="hinge", sketch_size=8, tol=1e-2),
    "kernel": lambda: SketchedKernelHead(l2=0.1, sketch_size=8),
}


pytestmark = pytest.mark.usefixtures("lazy")


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("build", CASES.values(), ids=CASES)
def test_a_whole_fit_on_another_device(build, device):
    x = X.view(96, 1, 4, 4)
    loader = DataLoader(TensorDataset(x, Y), 32, shuffle=True)
    head = build().to(device).fit(loader, cache=False)
    assert head.weight.device.type == device
    assert head.report.objective == pytest.approx(
        build().fit(loader, cache=False).report.objective, rel=max(head.tol, 1e-3)
    )
    moved = build()
    moved.load_state_dict({name: tensor.cpu() for name, tensor in head.state_dict().items()})
    torch.testing.assert_close(moved(x), head(x.to(device)).cpu(), atol=1e-3, rtol=1e-3)
    assert moved.score(x, Y) == pytest.approx(head.score(loader), abs=0.02)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("keywords", [{}, {"loss": "logistic"}, {"label_smoothing": 0.1, "l2": [1.0]}])
def test_many_classes_on_another_device(device, keywords, monkeypatch):
    monkeypatch.setattr(warm_start, "_FEWEST_STEPS", 4)
    monkeypatch.setattr("torchsketch.planning.plan._ENOUGH_HELD_ROWS", 1)
    (x, y), keywords = many_classes(300, 6, 66), {"l2": 1.0, "tol": 1e-2} | keywords
    there, here = (SketchedLinearHead(device=place, **keywords).fit(x.half(), y).report for place in (device, "cpu"))
    assert there.plan.route == "fused" and there.objective == pytest.approx(here.objective, rel=1e-2)


@pytest.mark.parametrize("device", DEVICES)
def test_a_sampled_power_iteration_on_another_device(device, monkeypatch):
    monkeypatch.setattr(sketched, "POWER_ROWS", 20)
    monkeypatch.delitem(ROUTES, "full")
    x, y = torch.randn(96, 600), Y
    there, here = (SketchedLinearHead(device=place, l2=10.0).fit(x, y).report for place in (device, "cpu"))
    assert there.history[0].subspace_size == 20 and there.objective == pytest.approx(here.objective, rel=1e-4)


@pytest.mark.parametrize("device", DEVICES)
def test_what_outgrows_the_device_lives_on_the_host(device):
    x, y, _ = problem(n=8000, d=300, dtype=torch.float32)
    head = SketchedLinearHead(device=device, l2=0.1, sketch_size=60).fit(x, y, memory={"device": "2.5MB"})
    assert head.report.cache == "host"
    assert head.report.objective == pytest.approx(SketchedLinearHead(l2=0.1).fit(x, y).report.objective, rel=1e-4)


@pytest.mark.parametrize("device", DEVICES)
def test_a_kernel_is_learnt_on_another_device(device, monkeypatch):
    monkeypatch.setattr(learning, "_STEPS", 3)
    monkeypatch.setattr(nystrom, "_FEWEST_FOR_A_PILOT", 0)
    there, here = (NystromFeatures(16, 20, kernel="matern32").to(place).calibrate(X, Y) for place in (device, "cpu"))
    torch.testing.assert_close(there(X.to(device)).cpu(), here(X), atol=1e-3, rtol=0)


def traffic(data, **keywords):
    head = SketchedLinearHead(
        device="lazy", l2=1.0, sketch="gaussian", sketch_size=4, recovery="zero_order", **keywords
    )
    with Traffic() as seen, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        head.fit(data, cache=False)
    return seen


@pytest.mark.parametrize("solver", [SGD, SVRG])
def test_traffic_does_not_grow_with_the_steps(solver):
    few, many = (
        traffic([(X, Y)], solver=solver(batch_size=size, step_size=0.01, epochs=1), tol=1e-9) for size in (48, 4)
    )
    assert 0 < few.syncs == many.syncs and len(few.copies) == len(many.copies)


def test_small_batches_cross_as_large_blocks_as_stored():
    x, y = torch.randint(256, (2000, 16), dtype=torch.uint8), torch.arange(2000) % 2
    solver = SGD(batch_size=2000, step_size=1e-6, epochs=1)
    small, large = (traffic(DataLoader(TensorDataset(x, y), size), solver=solver) for size in (4, 2000))
    assert [rows for dtype, rows in small.copies if dtype == torch.uint8] == [64, 1936, 2000, 2000]
    assert (small.syncs, small.copies) == (large.syncs, large.copies)
