"""What a fit, a file and the planner promise to any feature map."""

import pytest
import torch
from torch import nn

from torchsketch import RandomConvFeatures, RandomFourierFeatures, SketchedLinearHead
from torchsketch.features.base import FeatureMap, Needs
from torchsketch.features.frozen import Frozen

X = torch.randn(300, 4, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] > 0).long()


class Pivots(FeatureMap):
    """The products with as many rows as the data has columns, which a child module holds."""

    out_features = 4
    _shaped_by_data = ("child.rows",)

    def __init__(self, needs=None):
        super().__init__(False, 1)
        self.child, self._needs = nn.Module(), needs or Needs()
        self.child.register_buffer("rows", torch.zeros(0, 0))

    @property
    def needs(self):
        return self._needs

    def cost(self, shape):
        return 16

    def _calibrate(self, sample, sample_targets):
        self.child.rows, self.given = sample[:4].clone(), (len(sample), sample_targets is not None)

    def forward(self, inputs):
        return inputs @ self.child.rows.T


@pytest.mark.parametrize("targets", [False, True])
def test_a_map_gets_the_rows_and_targets_that_it_asks_for(targets):
    features = Pivots(Needs(rows=50, targets=targets))
    SketchedLinearHead(features=features).fit(X, Y)
    assert features.given == (50, targets)


def test_a_failed_fit_restores_the_buffers_of_a_child():
    features = Pivots()
    with pytest.raises(ValueError, match="in_features"):
        SketchedLinearHead(7, features=features).fit(X, Y)
    assert features.given and not features.calibrated and features.child.rows.shape == (0, 0)


def test_only_the_buffers_that_data_shapes_take_a_saved_shape():
    loaded = Pivots()
    loaded.load_state_dict(Pivots().calibrate(X).state_dict())
    torch.testing.assert_close(loaded(X), X @ X[:4].T)
    with pytest.raises(RuntimeError, match="size mismatch"):
        RandomFourierFeatures(4, 10).load_state_dict(RandomFourierFeatures(4, 20).state_dict())


def test_a_chain_costs_the_sum_of_its_maps():
    def cost(module, shape):
        return Frozen(module, torch.float32, torch.device("cpu")).cost(shape)

    convolution, fourier = RandomConvFeatures(3, 8, patch_size=3), RandomFourierFeatures(144, 100)
    assert cost(convolution, (3, 12, 12)) == 10 * 10 * 8 * 27
    assert cost(nn.Sequential(convolution, nn.Flatten(), fourier), (3, 12, 12)) == 10 * 10 * 8 * 27 + 50 * 144
    assert cost(nn.Sequential(nn.Linear(4, 144), fourier), (4,)) is None
