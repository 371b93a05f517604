import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import problem
from torch import nn

import torchsketch
from torchsketch import RandomFourierFeatures, SketchedLinearHead
from torchsketch.features import fourier as structured


@pytest.mark.parametrize("width", [20_000, 20_001])
def test_fourier_features_approximate_the_kernel(width):
    x = torch.randn(20, 2, 3)
    features = RandomFourierFeatures(6, width, gamma=0.1)(x)
    torch.testing.assert_close(
        features @ features.T, torch.exp(-0.1 * torch.cdist(x.flatten(1), x.flatten(1)) ** 2), atol=0.03, rtol=0
    )


@given(rows=st.integers(1, 9), width=st.integers(1, 40))
def test_writing_in_place_equals_forward(rows, width):
    x, fourier = torch.randn(rows, 5), RandomFourierFeatures(5, width, 0.3)
    torch.testing.assert_close(fourier.write(x, torch.empty(rows, width)), fourier(x))


def test_scale_gamma_ignores_the_unit_inside_a_sequential():
    x, y, _ = problem(dtype=torch.float32)

    def fitted(factor):
        features = nn.Sequential(nn.Flatten(), RandomFourierFeatures(40, 50), RandomFourierFeatures(50, 60, seed=1))
        return SketchedLinearHead(features=features).fit(factor * x, y).predict_proba(factor * x)

    torch.testing.assert_close(fitted(1), fitted(100), atol=1e-3, rtol=0)


def test_a_map_that_waits_for_data_says_so():
    with pytest.raises(RuntimeError, match="calibrate"):
        RandomFourierFeatures(3, 4)(torch.ones(2, 3))


@pytest.mark.parametrize(("inputs", "width"), [(1, 4001), (7, 3000), (300, 512), (600, 9000)])
def test_structured_frequencies_approximate_the_kernel_no_worse(inputs, width):
    x = torch.randn(60, inputs) * torch.rand(60, 1) * (torch.rand(60, inputs) < 0.5)
    gamma = 3 / inputs
    kernel = torch.exp(-gamma * torch.cdist(x, x) ** 2)

    def error(structure):
        maps = (RandomFourierFeatures(inputs, width, gamma, seed, structure=structure)(x) for seed in range(12))
        return np.mean([float((features @ features.T - kernel).square().mean().sqrt()) for features in maps])

    assert error("hadamard") < (1.0 if inputs > 100 else 1.3) * error("dense")


def test_structured_frequencies_are_orthogonal_differentiable_and_saved(tmp_path):
    fourier, x = RandomFourierFeatures(400, 1024, 0.01, structure="hadamard").double(), torch.randn(30, 400).double()
    rotation = structured.rotate(torch.eye(400).double(), fourier.signs, fourier.factor) / 512**1.5
    torch.testing.assert_close(rotation @ rotation.T, torch.eye(400).double())
    torch.testing.assert_close(fourier(x.clone().requires_grad_()), fourier(x))
    assert torch.autograd.gradcheck(fourier, x[:1].requires_grad_(), fast_mode=True)
    head = SketchedLinearHead(features=fourier).fit(x, x[:, 0] > 0)
    torchsketch.save(head, tmp_path / "head.pt")
    assert torch.equal(torchsketch.load(tmp_path / "head.pt")(x), head(x))
    exported = torch.export.export(head, (x,), dynamic_shapes=({0: torch.export.Dim.AUTO},))
    torch.testing.assert_close(exported.module()(x[:7]), head(x[:7]))


@pytest.mark.parametrize("structure", ["dense", "hadamard"])
def test_precise_rows_far_from_the_origin_keep_their_kernel(structure):
    x = torch.randn(20, 6).double()
    features = RandomFourierFeatures(6, 20_000, 0.1, structure=structure)(x + 1e9).double()
    torch.testing.assert_close(features @ features.T, torch.exp(-0.1 * torch.cdist(x, x) ** 2), atol=0.04, rtol=0)


@pytest.mark.parametrize("structure", ["dense", "hadamard"])
def test_the_features_of_a_far_row_do_not_depend_on_its_batch(structure):
    x, fourier = torch.randn(20, 6).double() + 1e9, RandomFourierFeatures(6, 50, 0.1, structure=structure)
    torch.testing.assert_close(torch.cat([fourier(row[None]) for row in x]), fourier(x), atol=1e-5, rtol=0)
