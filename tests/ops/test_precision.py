"""Torch's global modes neither change a fit nor are changed by one."""

import pytest
import torch
from reference import problem
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchsketch
from torchsketch import RandomFourierFeatures, SketchedLinearHead

X, Y, _ = problem(d=6, dtype=torch.float32)
newer_switches = pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="before torch 2.9")


class ReadsTheFlag(nn.Module):
    def forward(self, x):
        assert torch.backends.cuda.matmul.allow_tf32 and torch.get_float32_matmul_precision() != "highest"
        return x


@pytest.fixture(autouse=True)
def _defaults_again():
    yield
    torch.set_float32_matmul_precision("highest")
    if hasattr(torch.backends, "fp32_precision"):
        for owner in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
            owner.fp32_precision = "none"


@pytest.mark.parametrize("setting", ["high", "medium"])
def test_a_backbone_may_read_the_older_flag(setting):
    torch.set_float32_matmul_precision(setting)
    SketchedLinearHead(features=ReadsTheFlag()).fit(X, Y)
    assert torch.get_float32_matmul_precision() == setting and torch.backends.cuda.matmul.allow_tf32


@newer_switches
def test_an_inherited_setting_stays_inherited():
    products = torch.backends.cuda.matmul
    products.fp32_precision, torch.backends.fp32_precision = "none", "tf32"
    seen, backbone = set(), nn.Tanh()
    backbone.register_forward_pre_hook(lambda *_: seen.add(products.fp32_precision))
    SketchedLinearHead(features=backbone).fit(X, Y)
    assert seen == {"tf32"} and products.fp32_precision == "tf32"
    torch.backends.fp32_precision = "ieee"
    assert products.fp32_precision == "ieee"


class MakesATensor(nn.Module):
    def forward(self, x):
        assert torch.ones(1).is_meta
        return x


@pytest.mark.parametrize(
    "keywords", [{"loss": "logistic"}, {"l2": [1.0, 0.1], "metric": "roc_auc"}, {"features": MakesATensor()}]
)
def test_a_default_device_changes_nothing(keywords):
    loader = DataLoader(TensorDataset(X, Y), 32, shuffle=True)
    expected = SketchedLinearHead(**keywords | {"features": None}).fit(loader)
    torch.set_default_device("meta")
    try:
        head = SketchedLinearHead(device="cpu", **keywords).fit(loader)
        score, state = head.score(loader), head.state_dict()
        assert torch.ones(1).is_meta and all(part.is_meta for part in RandomFourierFeatures(2, 4).buffers())
    finally:
        torch.set_default_device(None)
    torch.testing.assert_close((score, state), (expected.score(loader), expected.state_dict()))


def test_a_file_loads_under_a_default_device(tmp_path):
    head = SketchedLinearHead(features=RandomFourierFeatures(6, 8)).fit(X, Y)
    torchsketch.save(head, tmp_path / "head.pt")
    with torch.device("meta"):
        loaded = torchsketch.load(tmp_path / "head.pt")
    assert torch.equal(loaded(X), head(X))
