"""What MPS lacks or gets wrong is never asked of it."""

from contextlib import nullcontext

import pytest
import torch
from recording import Recording, Traffic
from reference import problem

import torchsketch
from torchsketch import RandomFourierFeatures, SketchedLinearHead
from torchsketch.backend import precision
from torchsketch.cli.check import cases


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


def test_many_classes_use_neither_bfloat16_nor_index_copy(monkeypatch):
    monkeypatch.setattr(precision, "MPS_TYPES", {"cpu"})
    with Recording("cpu") as recording:
        for name, build, x, y in cases(96):
            if name in ("many classes, search", "many classes, stream"):
                assert build(device="cpu").fit(x, y).report.plan.route == "fused"
    assert torch.bfloat16 not in {kind for _, kind in recording.kinds}
    assert not any(name.startswith("index_copy") for name in recording.operators)
