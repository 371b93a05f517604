"""What a fit launches on the simulated GPU, and how often it waits. These counts are no times."""

import warnings
from functools import cache

import pytest
import torch
from simulated_cuda import simulated_cuda
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader, TensorDataset

from torchsketch import (
    SGD,
    SVRG,
    ConvergenceWarning,
    ConvKernelFeatures,
    NystromFeatures,
    RandomFourierFeatures,
    SketchedLinearHead,
)
from torchsketch.ops.transfers import send

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="the simulator would stand in the way of a real GPU")


@cache
def fourier(rows=3000, width=600, classes=5):
    generator, y = torch.Generator().manual_seed(0), torch.arange(rows) % classes
    x = 0.6 * torch.randn(classes, 12, generator=generator)[y] + torch.randn(rows, 12, generator=generator)
    return RandomFourierFeatures(12, width, 0.02)(x), y


def counted(x, y=None, *, there=True, options=None, **keywords):
    with simulated_cuda():
        x, head = x.cuda() if there else x, SketchedLinearHead(device="cuda", **keywords)
        with simulated_cuda() as counts:
            head.fit(x, y, **options or {})
    return head.report, counts


def test_the_simulator_refuses_what_cuda_refuses_and_counts_the_rest():
    with simulated_cuda():
        host, there = torch.ones(3), torch.ones(3, device="cuda")
        for wrong in (lambda: host + there, there.numpy, lambda: there.normal_(generator=torch.Generator())):
            with pytest.raises((RuntimeError, TypeError), match="cuda"):
                wrong()
        with simulated_cuda() as counts:
            assert (there[1:] * 2).sum().item() == 4 and (host + 1).sum().item() == 6
    assert (counts.launches, counts.waits) == (2, 1) and there.is_cpu and not torch.cuda.is_available()


def test_newton_waits_once_a_step_and_twice_a_round():
    report, counts = counted(*fourier(), sketch_size=64)
    steps = sum(record.solver_steps for record in report.history)
    assert report.converged and counts.waits <= steps + 2 * report.rounds + 12
    assert counts.launches <= 60 * steps + 125 * report.rounds + 200
    assert not counts.reasons["synchronize"] and min(report.seconds.values()) > 0


@pytest.mark.parametrize("solver", ["sgd", "svrg"])
def test_the_default_batch_follows_the_device(solver):
    reports = counted(*fourier(), solver=solver)[0], SketchedLinearHead(solver=solver).fit(*fourier()).report
    there, here = (sum(record.solver_steps for record in report.history) for report in reports)
    assert there <= here / 2 and reports[0].objective == pytest.approx(reports[1].objective, rel=2e-4)


def test_ridge_waits_only_to_look_at_the_data_and_to_certify():
    assert counted(*fourier(6000, 64), loss="one_hot_squared")[1].waits <= 12


def test_many_classes_wait_about_twice_a_pass():
    report, counts = counted(*fourier(6000, 64, 70))
    assert report.plan.route == "fused" and counts.waits <= 2 * report.passes + 25


def test_learning_a_kernel_does_not_wait_at_each_step():
    x = torch.randn(150, 2)
    features = NystromFeatures(2, 16, kernel="matern32")
    assert counted(x, x[:, 0].sin(), there=False, features=features, loss="squared")[1].waits < 30


def test_the_image_map_is_calibrated_on_the_device():
    images = torch.randint(256, (300, 28, 28), dtype=torch.uint8)
    counts = counted(images, torch.arange(300) % 2, there=False, features=ConvKernelFeatures(1, 8), tol=0.1)[1]
    assert counts.fetched < 5e5  # the patches alone take 35 MB


def test_half_precision_features_are_not_cast_in_each_pass():
    x, y = fourier(3000, 2000)
    half, single = (counted(x.to(dtype), y, sketch_size=32)[1].touched for dtype in (torch.half, torch.float32))
    assert half < single or not hasattr(torch.ops.aten.mm, "dtype")


def test_rows_on_the_host_cross_beside_the_compute_stream_through_two_buffers():
    x, y = fourier()
    report, counts = counted(x, y, there=False, sketch_size=32, options={"memory": {"device": x.nbytes}})
    assert report.cache == "host" and counts.pinnings <= 2 and counts.sent_aside == counts.sent > 3 * x.nbytes


def test_prediction_takes_few_launches():
    x, y = fourier(3000, 2000)
    with simulated_cuda():
        head, x = SketchedLinearHead(device="cuda", l2=1.0).fit(x, y), x.cuda()
        with simulated_cuda() as counts:
            head.predict(x)
    assert counts.launches < 30


@pytest.mark.parametrize(("classes", "solver"), [(5, "newton"), (5, "sgd"), (70, "newton")])
def test_a_softmax_runs_along_the_last_axis(classes, solver):
    class Axes(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            if "softmax" in operator.__name__:
                found.add(args[1] % args[0].ndim == args[0].ndim - 1)
            return operator(*args, **kwargs or {})

    found = set()
    with simulated_cuda(), Axes():
        counted(*fourier(700, 16, classes), solver=solver, tol=1e-2)
    assert found == {True}


def one_epoch(data, solver):
    keywords = {"l2": 1.0, "sketch": "gaussian", "sketch_size": 4, "recovery": "zero_order", "tol": 1e-9}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return counted(data, there=False, options={"cache": False}, solver=solver, **keywords)[1]


@pytest.mark.parametrize("solver", [SGD, SVRG])
def test_waits_and_copies_do_not_grow_with_the_steps(solver):
    few, many = (one_epoch([fourier(96, 16)], solver(batch_size=size, step_size=0.01, epochs=1)) for size in (48, 4))
    assert 0 < few.waits == many.waits and few.sent == many.sent


def test_small_batches_cross_as_large_blocks_as_stored():
    x, y = torch.randint(256, (2000, 160), dtype=torch.uint8), torch.arange(2000) % 2
    solver = SGD(batch_size=2000, step_size=1e-6, epochs=1)
    small, large = (one_epoch(DataLoader(TensorDataset(x, y), size), solver) for size in (4, 2000))
    assert (small.waits, small.launches) == (large.waits, large.launches)
    assert 3 * x.nbytes < small.sent < 3.5 * x.nbytes


@pytest.mark.parametrize("view", [torch.randn(50, 4000).T[:8], torch.randn(50).expand(8, 50)])
def test_only_a_views_own_entries_cross(view):
    with simulated_cuda() as counts:
        assert torch.equal(send(view, torch.device("cuda")).cpu(), view)
    assert counts.sent == 8 * 50 * 4
