"""The ReLU, image and series maps do all that a head promises: files, clones, exports, caches and devices."""

import copy
import pickle

import numpy as np
import pytest
import torch
from sklearn.base import clone
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchsketch
from torchsketch import (
    ConvKernelFeatures,
    RandomFourierFeatures,
    RandomReLUFeatures,
    SketchedLinearHead,
    TimeSeriesFeatures,
)
from torchsketch.sklearn import SketchedClassifier

Y = torch.arange(60) % 3
NOISE = torch.randn(60, 2, 9, 11, generator=torch.Generator().manual_seed(0)) * (1 + Y.view(-1, 1, 1, 1))
CASES = {
    "series": (
        lambda seed=0: TimeSeriesFeatures(2, 40, seed=seed),
        (NOISE * (1 + Y.view(-1, 1, 1, 1)))
        .flatten(2)
        .masked_fill(torch.arange(99) > 40 + torch.arange(60).view(-1, 1, 1), torch.nan),
    ),
    "relu": (lambda seed=0: RandomReLUFeatures(198, 200, seed), NOISE * (1 + Y.view(-1, 1, 1, 1))),
    "images": (
        lambda seed=0: ConvKernelFeatures(2, 6, pool_size=1, mirror=True, seed=seed),
        NOISE * (1 + Y.view(-1, 1, 1, 1)),
    ),
}


@pytest.fixture(params=CASES, scope="module")
def case(request):
    build, x = CASES[request.param]
    return build, x, SketchedLinearHead(features=build(), l2=0.1).fit(x, Y).eval()


def test_files_pickles_and_state_dicts_give_the_same_logits(case, tmp_path):
    build, x, head = case
    torchsketch.save(head, tmp_path / "head.pt")
    other = SketchedLinearHead(features=build(seed=5))
    other.load_state_dict(head.state_dict())
    for copied in (torchsketch.load(tmp_path / "head.pt"), pickle.loads(pickle.dumps(head)), other):
        assert torch.equal(copied(x), head(x))


def test_a_loader_a_disk_cache_and_a_checkpoint_reach_the_same_optimum(case, tmp_path):
    _, x, head = case
    for options in ({"cache": tmp_path}, {"cache": False}, *[{"checkpoint": tmp_path / "fit.pt"}] * 2):
        report = copy.deepcopy(head).fit(DataLoader(TensorDataset(x, Y), 16), **options).report
        assert report.objective == pytest.approx(head.report.objective, rel=1e-3)


def test_in_a_chain_and_in_scikit_learn(case, tmp_path):
    build, x, _ = case
    chain = nn.Sequential(build(), RandomFourierFeatures(build().out_features, 300))
    model = clone(SketchedClassifier(features=chain)).set_params(features__0__seed=3).fit(x.numpy(), Y.numpy())
    torchsketch.save(model.head_, tmp_path / "head.pt")
    assert torchsketch.load(tmp_path / "head.pt").score(x, Y) == model.score(x.numpy(), Y.numpy()) > 0.9


def test_exported_at_another_batch_size(case, tmp_path):
    import onnxruntime

    _, x, head = case
    program = torch.export.export(head, (x[:3].clone(),), dynamic_shapes=({0: torch.export.Dim.AUTO},))
    torch.testing.assert_close(program.module()(x), head(x), atol=1e-3, rtol=1e-3)
    torch.onnx.export(program, (x[:3],), tmp_path / "head.onnx", dynamo=True, verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "head.onnx")
    (logits,) = session.run(None, {session.get_inputs()[0].name: x.numpy()})
    np.testing.assert_allclose(logits, head(x).detach(), atol=1e-2)


@pytest.mark.usefixtures("cuda")
def test_another_device_chooses_the_same_filters(case):
    build, x, head = case
    features = build().to("cuda").calibrate(x)(x.to("cuda"))
    assert (features.cpu() - head.features(x)).abs().mean() < 0.01  # rounding may move a patch to another cluster
