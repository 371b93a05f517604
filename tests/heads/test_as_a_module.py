"""A head among other modules: optimisers, averages of weights, half precision, wrappers, and misfitting inputs."""

import copy
import io

import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from reference import TESTS, problem
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

import torchsketch
from torchsketch import (
    NystromFeatures,
    RandomConvFeatures,
    RandomFourierFeatures,
    SketchedKernelHead,
    SketchedLinearHead,
)

X, Y, _ = problem(dtype=torch.float32)
NAMES = [["ant", "bee", "cat"][label] for label in Y]


@pytest.mark.parametrize("build", [SketchedLinearHead, lambda: SketchedLinearHead(40, 3), SketchedKernelHead])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_optimiser_made_before_the_fit_trains_the_head(build, dtype):
    head = build()
    optimiser = torch.optim.SGD(head.parameters(), 0.1)
    before = head.fit(X.to(dtype), Y).weight.detach().clone()
    F.cross_entropy(head(X), (Y + 1) % 3).backward()
    optimiser.step()
    assert head.weight.grad.any() and torch.allclose(head.weight, before - 0.1 * head.weight.grad)


def test_a_soup_of_heads_loads_with_its_classes():
    states = [SketchedLinearHead(l2=2.0**-power).fit(X * (1 + power), NAMES).state_dict() for power in range(5)]
    soup = SketchedLinearHead()
    soup.load_state_dict({name: sum(state[name] for state in states) / 5 for name in states[0]})
    assert soup.classes == ["ant", "bee", "cat"]
    torch.testing.assert_close(soup.weight, torch.stack([state["weight"] for state in states]).mean(0))
    other = SketchedLinearHead().fit(X, [name.replace("ant", "asp") for name in NAMES]).state_dict()
    with pytest.raises(ValueError, match="differ in their classes"):
        soup.load_state_dict({name: 0.7 * value + 0.3 * other[name] for name, value in states[0].items()})


def test_an_ema_copy_made_before_the_fit_learns_the_classes():
    head = SketchedLinearHead(40, 3)
    ema = copy.deepcopy(head)
    for mine, theirs in zip(ema.state_dict().values(), head.fit(X, NAMES).state_dict().values(), strict=True):
        mine.copy_(theirs)
    assert ema.predict(X).tolist() == head.predict(X).tolist()


def test_model_file_version_four_gives_the_logits_that_it_was_saved_with():
    expected = torch.load(TESTS / "fixtures" / "expected-v4.pt")
    for name, (inputs, logits) in expected.items():
        torch.testing.assert_close(
            torchsketch.load(TESTS / "fixtures" / f"{name}-v4.pt")(inputs), logits, atol=1e-3, rtol=0
        )


def test_model_file_version_five_keeps_its_probabilities_and_its_sums():
    x, probabilities, logits = torch.load(TESTS / "fixtures" / "expected-v5.pt").values()
    calibrated, begun = (torchsketch.load(TESTS / "fixtures" / f"{name}-v5.pt") for name in ("calibrated", "sums"))
    torch.testing.assert_close(calibrated.predict_proba(x), probabilities, atol=1e-4, rtol=0)
    torch.testing.assert_close(begun.partial_fit(x[20:], torch.arange(20, 40) % 3)(x), logits, atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_map_keeps_its_precision_in_a_half_precision_head(dtype):
    x, y = X[:, :3], X[:, 0].sin()
    head = SketchedLinearHead(features=NystromFeatures(3, 60, gamma="scale"), loss="squared").fit(x, y)
    assert copy.deepcopy(head).to(dtype).score(x, y) == pytest.approx(head.score(x, y), abs=0.01)
    assert (
        SketchedLinearHead(features=NystromFeatures(3, 60, gamma="scale"), loss="squared", dtype=dtype, tol=0.1)
        .fit(x, y)
        .score(x, y)
        > 0.9
    )
    assert nn.Sequential(RandomFourierFeatures(3, 8, 1.0), nn.Linear(8, 2)).to(dtype)(x.to(dtype)).dtype == dtype


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_wrappers_and_file_objects_are_saved_and_loaded():
    backbone = nn.Sequential(nn.Linear(40, 9), nn.ReLU())
    head, buffer = SketchedLinearHead(features=nn.DataParallel(backbone)).fit(X, Y), io.BytesIO()
    torchsketch.save(torch.compile(head, backend="eager"), buffer)
    for features in (backbone, torch.compile(backbone, backend="eager")):
        assert torch.equal(torchsketch.load(io.BytesIO(buffer.getvalue()), features=features)(X), head(X))


class Layers(nn.Module):
    def __init__(self, *layers):
        super().__init__()
        self.layers = layers

    def forward(self, images):
        return {f"layer{number}": layer(images) for number, layer in enumerate(self.layers)}


def test_no_layer_that_a_backbone_returns_is_dropped_in_silence():
    images, mean = X.view(120, 2, 4, 5), lambda maps: maps.mean((2, 3))
    for layers in (Layers(torch.relu, nn.AdaptiveMaxPool2d(1)), Layers(mean, lambda maps: maps.amax((2, 3)))):
        with pytest.raises(ValueError, match="pooling='mean'"):
            SketchedLinearHead(features=layers).fit(images, Y)
        assert SketchedLinearHead(features=layers, pooling="mean").fit(images, Y).in_features == 4
    with pytest.warns(UserWarning, match="and not layer0"):
        SketchedLinearHead(features=Layers(torch.relu, mean)).fit(images, Y)


@pytest.mark.parametrize(("fitted", "given", "word"), [(1, 255, "larger"), (255, 1, "smaller")])
def test_inputs_on_another_scale_get_a_warning_also_after_loading(fitted, given, word):
    head = SketchedLinearHead()
    head.load_state_dict(SketchedLinearHead().fit(X * fitted, Y).state_dict())
    head.predict(3 * X * fitted), head.predict(0 * X)
    with pytest.warns(UserWarning, match=word):
        head.predict(X * given)


def test_predictions_for_a_shuffling_loader_get_a_warning():
    loader = DataLoader(TensorDataset(X, Y), 32, shuffle=True)
    with pytest.warns(UserWarning, match="shuffle=False"):
        SketchedLinearHead().fit(loader).predict(loader)


class Noisy(Dataset):
    def __len__(self):
        return len(X)

    def __getitem__(self, index):
        return X[index] + 0.1 * torch.randn(40), Y[index]


class Batches(IterableDataset):
    def __iter__(self):
        return zip(X.split(10), X[:, 0].split(10), strict=True)


class TooLong(IterableDataset):
    def __len__(self):
        return 20

    def __iter__(self):
        return zip(X, Y, strict=True)


@pytest.mark.filterwarnings("ignore:Length of IterableDataset")
@pytest.mark.parametrize(
    ("data", "message"), [(Noisy(), "one draw"), (Batches(), "batch of 10"), (TooLong(), "far past")]
)
def test_data_that_is_not_what_it_seems_gets_a_warning(data, message):
    with pytest.warns(UserWarning, match=message):
        SketchedLinearHead(loss="squared").fit(data)


def test_a_map_names_pil_images_and_bands_in_unlike_units():
    with pytest.raises(TypeError, match="PIL images"):
        SketchedLinearHead(features=RandomConvFeatures(1, 4)).fit([Image.new("L", (8, 8))] * 4, [0, 1] * 2)
    with pytest.warns(UserWarning, match="band 1"):
        RandomConvFeatures(2, 4).calibrate(torch.rand(9, 2, 8, 8) * torch.tensor([1, 500]).view(2, 1, 1))


@pytest.mark.parametrize("keywords", [{"sketch_size": 4}, {}, {"loss": "one_hot_squared"}])
def test_each_fold_of_a_search_is_balanced_by_its_own_rows(keywords):
    """With features that say nothing, a balanced fold predicts all classes alike, whatever it held out."""
    y = torch.arange(70).repeat_interleave(torch.tensor([40] + [2] * 69))
    report = (
        SketchedLinearHead(l2=[1e6, 1e5], class_weight="balanced", **keywords).fit(torch.randn(len(y), 5), y).report
    )
    even = (1 - 1 / 70) / 2 if "loss" in keywords else torch.tensor(70).log().item()
    assert report.path[0].loss == pytest.approx(even, rel=2e-3)
