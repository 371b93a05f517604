import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsketch import RandomConvFeatures, SketchedLinearHead
from torchsketch.features import pooling


@pytest.mark.parametrize("init", ["patches", "gaussian"])
def test_conv_features_follow_the_recipe(init):
    images = torch.rand(50, 2, 8, 11).double()
    conv = RandomConvFeatures(2, 5, patch_size=3, init=init).double().calibrate(images)
    patches = np.lib.stride_tricks.sliding_window_view(
        (images - images.mean((0, 2, 3), keepdim=True)).numpy(), (2, 3, 3), (1, 2, 3)
    ).reshape(50, 6, 9, 18)
    patches = patches - patches.mean(-1, keepdims=True)
    responses = patches / np.sqrt((patches**2).sum(-1, keepdims=True) + float(conv.floor) ** 2) @ conv.filters.numpy().T
    pooled = np.maximum(np.concatenate([responses, -responses], -1) - 1, 0).reshape(50, 3, 2, 3, 3, 10).mean((2, 4))
    pooled = pooled.transpose(0, 3, 1, 2).reshape(50, -1)
    np.testing.assert_allclose(conv(images), (pooled - pooled.mean(0)) / pooled.std(0), atol=1e-8)


def test_conv_features_tell_textures_apart_at_any_pixel_range():
    y, stripes = torch.arange(200) % 2, (torch.arange(12) % 2).expand(12, 12)
    images = (torch.stack([stripes, stripes.T])[y, None] * 40 + torch.randint(200, (200, 1, 12, 12))).to(torch.uint8)
    head, scaled = (
        SketchedLinearHead(features=RandomConvFeatures(1, 16)).fit(x[:150], y[:150]) for x in (images, images / 255)
    )
    assert head.score(images[150:], y[150:]) > 0.9
    torch.testing.assert_close(head.predict_proba(images), scaled.predict_proba(images / 255), atol=1e-2, rtol=0)


@given(side=st.integers(1, 70), count=st.integers(1, 9))
def test_the_pooling_windows_are_torchs(side, count):
    expected = torch.nn.functional.adaptive_avg_pool1d(torch.eye(side), count)
    torch.testing.assert_close(pooling.box_windows(side, count, expected), expected)


@given(
    shape=st.tuples(st.integers(1, 3), st.integers(4, 13), st.integers(4, 13)),
    filters=st.sampled_from([1, 5, 300]),
    pool=st.integers(1, 4),
    overlap=st.sampled_from([0, 0.5]),
    root=st.booleans(),
    mirror=st.booleans(),
)
def test_the_fast_path_is_the_differentiable_one(shape, filters, pool, overlap, root, mirror):
    images = torch.rand(37, *shape).double()
    conv = RandomConvFeatures(
        shape[0], filters, patch_size=3, pool_size=pool, overlap=overlap, square_root=root, mirror=mirror
    )
    features = conv.double().calibrate(images)(images)
    torch.testing.assert_close(features, conv(images.clone().requires_grad_()))
    assert torch.allclose(conv(images.flip(3)), features) == mirror


def test_overlapping_windows():
    weights = pooling.box_windows(27, 3, torch.ones(()), 0.6)  # 15 wide, 6 apart
    torch.testing.assert_close(weights, torch.nn.functional.avg_pool1d(torch.eye(27), 15, 6))
