"""What MPS lacks or gets wrong is never asked of it."""

from dataclasses import replace

import pytest
import torch
from recording import Recording
from reference import problem
from simulated_cuda import simulated_cuda

import torchsketch
from torchsketch import RandomFourierFeatures, SketchedLinearHead
from torchsketch.cli.check import cases
from torchsketch.ops import devices


@pytest.fixture
def like_mps(monkeypatch):
    """Give the CPU and the simulated GPU the limits of MPS."""
    limits = {name: value for name, value in vars(devices.MPS).items() if value != vars(devices.CUDA)[name]}
    return lambda kind: monkeypatch.setitem(devices.TRAITS, kind, replace(devices.TRAITS[kind], **limits))


@pytest.mark.skipif(torch.cuda.is_available(), reason="the simulator would stand in the way of a real GPU")
def test_no_float64_or_sparse_tensor_reaches_mps(like_mps, tmp_path):
    like_mps("cuda")
    x, y, _ = problem(n=48, d=6)
    torchsketch.save(SketchedLinearHead(features=RandomFourierFeatures(6, 8).double()).fit(x, y), tmp_path / "head.pt")
    chosen = ("loss squared", "loss logistic", "map fourier", "kernel ridge", "sparse rows")
    with simulated_cuda() as seen:
        for name, build, inputs, targets in cases(48):
            if name in chosen:
                build(device="cuda").fit(inputs.double(), targets)
        torchsketch.load(tmp_path / "head.pt", device="cuda")(x.numpy())
        RandomFourierFeatures(6, 8).to("cuda").calibrate(x)
    assert torch.float32 in seen.kinds and not seen.kinds & {torch.float64, torch.sparse_csr}


def test_on_mps_no_product_writes_into_a_slice(like_mps):
    like_mps("cpu")
    with Recording("cpu") as recording:
        for name, build, x, y in cases(96):
            if name.startswith(("map", "kernel", "choosing", "loss squared", "solver s")):
                build(device="cpu").fit(x.float(), y, memory="2MB" if name == "kernel gaussian" else None)
    assert "mm" in recording.operators and not recording.sliced


def test_many_classes_use_neither_bfloat16_nor_index_copy(like_mps):
    like_mps("cpu")
    with Recording("cpu") as recording:
        for name, build, x, y in cases(96):
            if name in ("many classes, search", "many classes, stream"):
                assert build(device="cpu").fit(x, y).report.plan.route == "fused"
    assert torch.bfloat16 not in {kind for _, kind in recording.kinds}
    assert not any(name.startswith("index_copy") for name in recording.operators)
