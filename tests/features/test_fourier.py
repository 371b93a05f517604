import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import problem
from torch import nn

from torchsketch import RandomFourierFeatures, SketchedLinearHead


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
