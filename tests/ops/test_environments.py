"""The caller's precision modes, and the limits of other devices, imitated on the CPU."""

from dataclasses import replace
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from torchsketch import (
    NystromFeatures,
    RandomConvFeatures,
    RandomFourierFeatures,
    SketchedKernelHead,
    SketchedLinearHead,
)
from torchsketch.ops import devices
from torchsketch.ops import precision as long_products
from torchsketch.ops.cuda import has_tensor_cores
from torchsketch.ops.memory import Budget
from torchsketch.ops.transfers import prefetched


class Products(TorchDispatchMode):
    """Records each product's number of terms, its type, and whether TF32 was allowed for it."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.overloadpacket.__name__.rstrip("_") in ("mm", "addmm", "bmm", "baddbmm", "matmul"):
            self.seen.append((args[-2].shape[-1], args[-1].dtype, torch.backends.cuda.matmul.allow_tf32))
        return operator(*args, **kwargs or {})


@pytest.mark.parametrize(
    "build",
    [
        lambda: SketchedLinearHead(features=NystromFeatures(36, 20, gamma="scale")),
        lambda: SketchedLinearHead(features=RandomFourierFeatures(36, 20)),
        lambda: SketchedLinearHead(features=RandomFourierFeatures(36, 20, structure="hadamard")),
        lambda: SketchedLinearHead(features=RandomConvFeatures(1, 4, patch_size=3)),
        lambda: SketchedKernelHead(),
        lambda: SketchedKernelHead("polynomial"),
    ],
)
def test_calling_a_head_ignores_tf32_and_autocast(build):
    x = torch.randn(50, 1, 6, 6)
    head = build().fit(x, torch.arange(50) % 3)
    expected = head(x)
    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast("cpu", torch.bfloat16), Products() as products:
            found = head(x)
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert products.seen and not any(allowed or dtype.itemsize < 4 for _, dtype, allowed in products.seen)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


@given(terms=st.integers(1, 40), batched=st.booleans(), beta=st.sampled_from([0, 1, 0.5]))
def test_chunked_products_give_the_whole_product(terms, batched, beta):
    left, right, added = (torch.randn(*[2] * batched, *shape) for shape in ((3, terms), (terms, 4), (3, 4)))
    expected = beta * added - 2 * left @ right
    with mock.patch.multiple(long_products, _LONGEST=9, _CHUNK=8), long_products.ChunkedProducts():
        (added.baddbmm_ if batched else added.addmm_)(left, right, beta=beta, alpha=-2)
    torch.testing.assert_close(added, expected)


@pytest.mark.parametrize("loss", ["cross_entropy", "one_hot_squared"])
def test_on_mps_long_sums_are_split(loss, monkeypatch):
    plain = replace(devices.CPU, sums_long_products=False, has_mkl_on_amd=False, has_idle_avx512=False)
    monkeypatch.setitem(devices.TRAITS, "cpu", plain)
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    x, y = torch.randn(30, 33_000), torch.arange(30) % 3
    with Products() as products:
        assert SketchedLinearHead(loss=loss).fit(x, y).score(x, y) == 1
    assert 16_000 < max(terms for terms, _, _ in products.seen) < 32_767


def test_the_budget_is_within_the_share_of_a_gpu_that_is_left():
    answers = {
        "mem_get_info": (30e9, 40e9),
        "memory_reserved": 5e9,
        "memory_allocated": 4e9,
        "get_per_process_memory_fraction": 0.5,
    }
    with mock.patch.multiple(torch.cuda, **{name: mock.Mock(return_value=value) for name, value in answers.items()}):
        assert 10e9 < Budget(torch.device("cuda", 0)).on_device < 20e9 - 4e9


def test_the_prefetching_thread_takes_the_callers_stream():
    calls = {name: mock.Mock() for name in ("current_stream", "set_stream", "set_device")}
    with mock.patch.multiple(torch.cuda, **calls):
        assert list(prefetched(iter([1, 2, 3]), torch.device("cuda", 1))) == [1, 2, 3]
    calls["set_stream"].assert_called_with(calls["current_stream"].return_value)


def test_a_model_on_several_devices_is_not_moved():
    model = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3, device="meta"))
    SketchedLinearHead(features=model)
    assert [layer.weight.device.type for layer in model] == ["cpu", "meta"]


def test_a_backbone_runs_under_the_users_tf32_and_the_fit_does_not():
    seen, backbone = [], nn.Tanh()
    switches = torch.backends.cudnn, torch.backends.cuda.matmul
    backbone.register_forward_pre_hook(lambda *_: seen.extend(each.allow_tf32 for each in switches))
    torch.set_float32_matmul_precision("high")
    try:
        with Products() as products:
            features = nn.Sequential(backbone, RandomFourierFeatures(4, 8))
            SketchedLinearHead(features=features).fit(torch.randn(30, 4), torch.arange(30) % 3)
        assert all(each.allow_tf32 for each in switches)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen and all(seen) and products.seen and not any(allowed for _, _, allowed in products.seen)


@pytest.mark.skipif(not hasattr(torch.ops.aten.mm, "dtype"), reason="this torch has no such product")
def test_tensor_cores_are_not_used_where_torch_would_refuse(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (8, 0))
    assert has_tensor_cores(torch.device("cuda"))
    with (
        mock.patch.object(torch.version, "hip", "6.4"),
        mock.patch.object(torch, "__version__", type(torch.__version__)("2.8.0")),
    ):
        assert not has_tensor_cores(torch.device("cuda"))
    monkeypatch.setattr(torch.backends.cuda, "matmul", mock.Mock(allow_fp16_accumulation=True))
    assert not has_tensor_cores(torch.device("cuda"))
