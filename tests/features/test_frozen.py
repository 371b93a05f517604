"""A user's backbone runs as its user would run it, whatever other threads do."""

import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchsketch import RandomFourierFeatures, SketchedLinearHead

X, Y = torch.arange(1600.0).view(200, 8).square().sin(), torch.arange(200) % 3


class Watch(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, inputs):
        self.function(inputs)
        return inputs


def test_two_heads_on_one_backbone_in_two_threads():
    gate, norm = Watch(id), nn.BatchNorm1d(8)
    backbone = nn.Sequential(gate, norm, nn.Dropout())
    one, other = (SketchedLinearHead(features=backbone).fit(X[:60], Y[:60]) for _ in range(2))
    alone, both_in, first_out = one(X[:60]), threading.Barrier(2), threading.Event()
    torch.set_float32_matmul_precision("high")
    try:
        with ThreadPoolExecutor(1, "first") as first, ThreadPoolExecutor(1) as second:
            gate.function = lambda _: (both_in.wait(9), "first" in threading.current_thread().name or first_out.wait(9))
            early, late = first.submit(one.predict_proba, X[:60]), second.submit(other.predict_proba, X[:60])
            early.add_done_callback(lambda _: first_out.set())
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close([early.result(), late.result()], [alone.softmax(1)] * 2)
    assert norm.training and not norm.num_batches_tracked


def test_the_global_generator_is_never_rewound():
    drawn = []
    head = SketchedLinearHead(features=Watch(lambda _: drawn.append(torch.rand(1, dtype=torch.float64).item())))
    for _ in range(2):
        head.fit(X, Y).score(X, Y)
    assert len(set(drawn)) == len(drawn) > 4


@given(st.integers(6, 200), st.sampled_from([None, 2, 3, 7, 100]))
def test_no_batch_is_larger_than_the_users_and_none_is_a_lone_row(rows, batch):
    sizes, data = [], TensorDataset(X[:rows], Y[:rows])
    data = data if batch is None else DataLoader(data, batch)
    features = nn.Sequential(Watch(lambda inputs: sizes.append(len(inputs))), RandomFourierFeatures(8, 4))
    assert len(SketchedLinearHead(features=features).fit(data, validation=data).predict(data)) == rows
    assert min(sizes) > 1 and max(sizes) <= (batch or rows)


def test_the_callers_autocast_reaches_the_backbone_but_not_the_map_after_it():
    seen, late = set(), set()
    parts = nn.Linear(8, 8), Watch(lambda out: seen.add(out.dtype)), RandomFourierFeatures(8, 9)
    head = SketchedLinearHead(features=nn.Sequential(*parts, Watch(lambda out: late.add(out.dtype))))
    with torch.autocast("cpu", torch.bfloat16):
        assert head.fit(X, Y).report.converged and head.predict_proba(X).dtype == torch.float32
    assert (seen, late) == ({torch.bfloat16}, {torch.float32})


@pytest.mark.parametrize("stored", [torch.float8_e4m3fn, torch.bfloat16, torch.float16])
def test_inputs_are_not_rounded_to_the_type_of_stored_weights(stored):
    seen = []
    backbone = Watch(seen.append)
    backbone.register_buffer("weight", torch.ones(3).to(stored))
    SketchedLinearHead(features=backbone).fit(X[:60], Y[:60])
    assert torch.equal(seen[0], X[:60])


def test_a_module_that_computes_in_half_precision_gets_it_and_parameters_come_before_buffers():
    backbone = nn.Sequential(Watch(id), nn.Linear(8, 8).bfloat16())
    backbone[0].register_buffer("table", torch.ones(3).double())
    assert SketchedLinearHead(features=backbone, dtype=None, device="cpu").fit(X, Y).report.converged


def test_a_pass_looks_the_module_over_once():
    backbone = nn.Linear(8, 8)
    with mock.patch.object(backbone, "children", wraps=backbone.children) as children:
        head = SketchedLinearHead(features=backbone).fit(X, Y)
        children.reset_mock()
        head.predict(DataLoader(X, 2))
    assert children.call_count == 1
