"""Every operator and type that whole fits use must exist on CUDA and on MPS."""

from contextlib import nullcontext

import pytest
import torch
from recording import Recording, Traffic, has_kernel
from reference import problem

import torchsketch
from torchsketch import RandomFourierFeatures, SketchedLinearHead
from torchsketch.backend import precision
from torchsketch.cli.check import cases

# Those that the library tries, and does on the host if they are missing.
WITH_FALLBACK = {"linalg_cholesky_ex", "_linalg_eigh"}


def test_the_tables_can_say_no():
    assert has_kernel("add.Tensor", "MPS") and has_kernel("mm", "CUDA")
    assert not has_kernel("mkldnn_linear", "CUDA") and not has_kernel("geqrf", "XLA")


@pytest.fixture(scope="module")
def recorded():
    dense = [case for case in cases(96) if case[0] != "sparse rows"]
    with Recording("cpu") as recording:
        for _, build, x, y in dense:
            build(device="cpu").fit(x, y).score(x, y)
    return recording


@pytest.mark.parametrize("backend", ["CUDA", "MPS"])
def test_every_operator_has_a_kernel(recorded, backend):
    assert len(recorded.operators) > 80
    assert {name for name in recorded.operators if not has_kernel(name, backend)} <= WITH_FALLBACK


def test_sparse_operators_have_cuda_kernels():
    (_, build, x, y), *_ = (case for case in cases(96) if case[0] == "sparse rows")
    with Recording("cpu") as recording:
        build(device="cpu").fit(x, y)
    used = {name for name, kind in recording.kinds if kind == torch.sparse_csr}
    assert used and all(has_kernel(name, "SparseCsrCUDA") or has_kernel(name, "CUDA") for name in used)


@pytest.mark.usefixtures("lazy")
def test_no_float64_or_sparse_tensor_reaches_mps(monkeypatch, tmp_path):
    monkeypatch.setattr(precision, "MPS_TYPES", {"lazy"})
    monkeypatch.setattr(precision, "ChunkedProducts", nullcontext)  # the lazy device has no views under a dispatch mode
    x, y, _ = problem(n=48, d=6)
    torchsketch.save(SketchedLinearHead(features=RandomFourierFeatures(6, 8).double()).fit(x, y), tmp_path / "head.pt")
    chosen = ("loss squared", "loss logistic", "map fourier", "kernel ridge", "sparse rows")
    with Traffic() as seen:
        for name, build, inputs, targets in cases(48):
            if name in chosen:
                build(device="lazy").fit(inputs.double(), targets)
        torchsketch.load(tmp_path / "head.pt", device="lazy")(x.numpy())
        RandomFourierFeatures(6, 8).to("lazy").calibrate(x)
    assert torch.float32 in seen.kinds and not seen.kinds & {torch.float64, torch.sparse_csr}


def test_on_mps_no_product_writes_into_a_slice(monkeypatch):
    monkeypatch.setattr(precision, "MPS_TYPES", {"cpu"})
    with Recording("cpu") as recording:
        for name, build, x, y in cases(96):
            if name.startswith(("map", "kernel", "choosing", "loss squared", "solver s")):
                build(device="cpu").fit(x.float(), y, memory="2MB" if name == "kernel gaussian" else None)
    assert "mm" in recording.operators and not recording.sliced


def test_factorisations_that_a_device_lacks_run_on_the_host(monkeypatch):
    for name in ("cholesky_ex", "eigh"):
        real, calls = getattr(torch.linalg, name), iter(range(10**6))

        def missing_on_the_device(matrix, real=real, calls=calls):
            if next(calls) % 2 == 0:
                raise NotImplementedError
            return real(matrix)

        monkeypatch.setattr(torch.linalg, name, missing_on_the_device)
    assert SketchedLinearHead(sketch_size=5).fit(*problem()[:2]).report.converged
