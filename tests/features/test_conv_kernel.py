"""The two-layer map for images."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import correlate

from torchsketch import ConvKernelFeatures, SketchedLinearHead
from torchsketch.ops.measuring import count_work


def stripes(count=160, side=16, bands=1):
    """Return noisy stripes at a random phase, which run down or across, and which of the two."""
    y, (down, across) = torch.arange(count) % 2, torch.meshgrid(*[torch.arange(side)] * 2, indexing="ij")
    waves = (1.3 * torch.stack([down, across])[y] + 7 * torch.rand(count, 1, 1)).sin()
    return waves[:, None] + 0.5 * torch.randn(count, bands, side, side), y


def held_out_accuracy(features, x, y):
    return SketchedLinearHead(features=features, tol=1e-2).fit(x[:100], y[:100]).score(x[100:], y[100:])


def in_numpy(conv, images):
    def responses(layer, maps, bank):
        patches = sliding_window_view(maps, layer.whitening.shape[2:], (2, 3))[:, :, :: layer.stride, :: layer.stride]
        z = np.einsum("nchwij,rcij->nhwr", patches, layer.whitening.numpy()) + layer.offset.numpy()
        return np.maximum(z @ bank.T, 0) ** 2 / np.sqrt((z**2).sum(3, keepdims=True) + 0.01)

    def pooled(maps, count):
        def weights(side):
            step = side / count
            bells = np.exp(-((np.arange(side) + 0.5 - step * (np.arange(count)[:, None] + 0.5)) ** 2) * 2 / step**2)
            return bells / bells.sum(1, keepdims=True)

        return np.einsum("ah,bw,nhwf->nabf", *map(weights, maps.shape[1:3]), maps).reshape(len(maps), -1)

    scaled = (images - conv.centre.numpy()[:, None, None]) / conv.unit.numpy()[:, None, None]
    scaled, count, parts = np.pad(scaled, [(0, 0), (0, 0), (1, 1), (1, 1)], "edge"), conv.settings["pool_size"], []
    blur = np.outer(*[[1, 2, 3, 4, 3, 2, 1]] * 2)[None, :, :, None] / 256
    for branch, seen in zip(conv.branches, [scaled, scaled.mean(1, keepdims=True)], strict=False):
        first = responses(branch.first, seen, branch.first.bank.numpy())
        first = np.sqrt(correlate(first, blur, mode="constant")[:, ::3, ::3] + 1e-3)
        pairs = np.vstack([branch.second.bank.numpy(), -branch.second.bank.numpy()])
        second = responses(branch.second, first.transpose(0, 3, 1, 2), pairs[: branch.filters])
        parts.append([pooled(first, 2 * count - 1), np.sqrt(pooled(second, count).clip(1e-3))])
    return np.hstack([part[layer] for layer in (0, 1) for part in parts])


@pytest.mark.parametrize(
    ("shape", "keywords"),
    [((1, 8, 8), {}), ((3, 13, 22), {"mirror": True, "pool_size": 2}), ((5, 24, 37), {"stride": 3, "pool_size": 1})],
)
def test_the_features_follow_the_recipe(shape, keywords):
    images = torch.rand(20, *shape).double()
    conv = ConvKernelFeatures(shape[0], 7, **keywords).double().calibrate(images)
    expected = in_numpy(conv, images.numpy())
    if keywords.get("mirror"):
        expected = (expected + in_numpy(conv, images.numpy()[..., ::-1])) / 2
    spread = np.maximum(expected.std(0), 0.1 * expected.std(0).mean())
    assert expected.shape[1] == conv.out_features
    np.testing.assert_allclose(conv(images), (expected - expected.mean(0)) / spread, atol=1e-8)


@pytest.fixture(scope="module")
def wide():
    return ConvKernelFeatures(3, 300, mirror=True).calibrate(stripes(30, bands=3)[0])


@given(count=st.integers(0, 70), height=st.integers(8, 40), width=st.integers(8, 40))
def test_an_image_gets_the_same_features_in_any_batch_and_on_every_path(wide, count, height, width):
    images = torch.randn(count, 3, height, width)
    expected = wide(images.clone().requires_grad_())
    for found in (wide(images), wide.write(images, torch.empty_like(expected)), wide(images.flip(3))):
        torch.testing.assert_close(found, expected, atol=2e-3, rtol=1e-4)
    torch.testing.assert_close(wide(images[-1:]), expected[-1:], atol=2e-3, rtol=1e-4)


def test_gradients_reach_the_images():
    images = torch.rand(9, 1, 8, 8).double()
    conv = ConvKernelFeatures(1, 3, pool_size=1).double().calibrate(images)
    assert torch.autograd.gradcheck(conv, images[:1].requires_grad_())


def test_it_sees_texture_beside_a_band_in_another_unit():
    x, y = stripes()
    x = torch.cat([1e-3 * x, 1e4 + 300 * torch.randn_like(x), torch.full_like(x, 7)], 1)
    assert held_out_accuracy(ConvKernelFeatures(3, 16), x, y) > 0.95


def test_it_sees_brightness_in_uint8():
    y = torch.arange(160) % 2
    x = (torch.randint(60, (160, 3, 12, 12)) + torch.randint(30, (160, 1, 1, 1)) + 90 * y[:, None, None, None]).byte()
    assert held_out_accuracy(ConvKernelFeatures(3, 16), x, y) == 1


def test_a_stride_takes_large_images_for_less_work():
    x, y = stripes(side=72)
    assert held_out_accuracy(ConvKernelFeatures(1, 16, stride=4), x[:, 0], y) > 0.95


@pytest.mark.parametrize("sample", [torch.zeros(30, 2, 9, 9), torch.rand(1, 2, 8, 8), torch.full((2, 2, 8, 8), 1e30)])
def test_blank_or_few_images_give_finite_features(sample):
    conv = ConvKernelFeatures(2, 40).calibrate(sample)
    assert (
        conv(torch.cat([sample, sample * (1 + torch.rand_like(sample)) * (sample.max() <= 1) + sample]))
        .isfinite()
        .all()
    )


@pytest.mark.parametrize(
    ("shape", "message"),
    [((4, 3, 7, 30), "at least 8"), ((4, 16, 16, 3), "come last"), ((4, 1, 16, 16), r"\(n, 3, "), ((4, 768), "height")],
)
def test_a_wrong_shape_is_quoted(shape, message):
    with pytest.raises(ValueError, match=message) as error:
        SketchedLinearHead(features=ConvKernelFeatures(3, 4)).fit(torch.rand(shape), [0, 1, 0, 1])
    assert str(shape) in str(error.value)


def test_a_batch_on_a_gpu_takes_few_operators_and_no_wait():
    conv = ConvKernelFeatures(3, 4096, mirror=True)
    conv._calibrated = True
    conv.to("meta")

    def work(count):
        return count_work(lambda: conv(torch.empty(count, 3, 32, 32, dtype=torch.uint8, device="meta")))

    few, many = work(2), work(128)
    assert few == many and many["reads"] == 0 and many["operators"] - many["views"] < 100
