"""Matérn kernels, Nyström features, and kernels that are learnt."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import RBF, Matern
from sklearn.kernel_ridge import KernelRidge
from torch import nn

import torchsketch
from torchsketch import NystromFeatures, RandomFourierFeatures, SketchedKernelHead, SketchedLinearHead
from torchsketch.features import kernel_learning as learning
from torchsketch.features.kernel_learning import CalibrationTargets

GAMMA = [0.5, 0.05, 0.2]
SCALES = (2 * np.array(GAMMA)) ** -0.5
KERNELS = {"gaussian": RBF(SCALES), **{f"matern{order}2": Matern(SCALES, nu=order / 2) for order in (1, 3, 5)}}


def table(n=150, d=4):
    x = torch.randn(n, d).double()
    return x, (2 * x[:, 1]).sin() + 0.05 * torch.randn(n)


def head(d=4, width=60, **keywords):
    return SketchedLinearHead(features=NystromFeatures(d, width), **{"loss": "squared", "l2": 1e-5} | keywords)


@pytest.mark.parametrize("kernel", KERNELS)
def test_kernels_and_their_features_are_scikit_learns(kernel):
    x, y = table(40, 3)
    expected = KERNELS[kernel](x.numpy())
    for structure in ("dense", "hadamard"):
        a = RandomFourierFeatures(3, 40_000, GAMMA, kernel=kernel, structure=structure)(x)
        np.testing.assert_allclose(a @ a.T, expected, atol=0.03)
    a = NystromFeatures(3, 50, kernel=kernel, gamma=GAMMA).calibrate(x)(x)
    assert a.shape == (40, 50)
    np.testing.assert_allclose(a @ a.T, expected, atol=1e-3)
    fitted = SketchedKernelHead(kernel, GAMMA, bias=False, loss="squared", l2=0.01, tol=1e-10).fit(x, y)
    peer = KernelRidge(0.4, kernel="precomputed").fit(expected, y.numpy())
    np.testing.assert_allclose(
        fitted.predict(x + 0.3), peer.predict(KERNELS[kernel](x.numpy() + 0.3, x.numpy())), atol=1e-4
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_likelihoods_gradient_is_its_slope(kernel):
    (x, y), logs, pool = table(30, 3), torch.randn(4).double(), torch.arange(30)
    likelihood = learning._Likelihood(
        x, CalibrationTargets(torch.stack([y, x[:, 0]], 1), torch.rand(30).double() + 0.5), 0
    )
    values = [
        [likelihood.at(logs + sign * step, kernel, 0, pool)[0] for sign in (1, -1)] for step in 1e-5 * torch.eye(4)
    ]
    slopes = torch.stack([(up - down) / 2e-5 for up, down in values])
    torch.testing.assert_close(likelihood.at(logs, kernel, 0, pool)[1], slopes, atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize(
    "case", ["real", "classes", "missing", "weights", "sorted stream", "backbone", "fourier", "kernel"]
)
def test_the_relevant_column_is_found(case):
    (x, y), options, model = table(), {}, head()
    if case == "classes":
        y, model = np.where(y > 0, "up", "down"), head(loss="cross_entropy", l2=None)
    elif case == "missing":
        y, model = (
            torch.stack([y, -y], 1).masked_fill(torch.rand(150, 2) < 0.3, torch.nan),
            head(missing_targets="ignore"),
        )
    elif case == "weights":
        y[::2], options = x[::2, 2], {"sample_weight": torch.arange(150) % 2 + 1e-4}
    elif case == "sorted stream":
        x, y = [(x[rows], y[rows]) for rows in y.argsort().split(20)], None
    elif case == "backbone":
        model = SketchedLinearHead(features=nn.Sequential(nn.Tanh(), NystromFeatures(4, 60)), loss="squared")
    elif case == "fourier":
        model = SketchedLinearHead(features=RandomFourierFeatures(4, 60, "learned"), loss="squared")
    elif case == "kernel":
        model = SketchedKernelHead("matern32", "learned", loss="squared")
    model.fit(x, y, **options)
    gamma = (
        model.fitted_gamma if case == "kernel" else (model.features[1] if case == "backbone" else model.features).gamma
    )
    assert gamma.argmax() == 1 and gamma[1] > 10 * gamma[[0, 2, 3]].max()


@settings(max_examples=4)
@given(powers=st.lists(st.integers(-4, 5), min_size=4, max_size=4), offset=st.sampled_from([0, 1e3]))
def test_a_columns_unit_and_offset_change_nothing(powers, offset):
    x, y = table(60)
    moved = (x + offset) * 10.0 ** torch.tensor(powers).double()
    first, second = (head(dtype=torch.float64, tol=1e-9).fit(a[:50], y[:50]).predict(a[50:]) for a in (x, moved))
    torch.testing.assert_close(first, second, atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore:outliers")
@pytest.mark.parametrize("fault", ["constant column", "copied column", "copied rows", "huge rows", "constant targets"])
def test_bad_input_gives_a_sound_model(fault):
    x, y = table(300)
    x[:, 0] = 7 if fault == "constant column" else x[:, 1] if fault == "copied column" else x[:, 0]
    y = y * (fault != "constant targets")
    rows = torch.arange(150).repeat(3 if fault == "copied rows" else 1)
    x[:2] = 9999 if fault == "huge rows" else x[:2]
    assert (head(width=200, l2="auto").fit(x[rows], y[rows]).predict(x[150:]) - y[150:]).abs().mean() < 0.09


def test_learning_needs_targets_and_shows_its_progress(capsys):
    x, y = table(40)
    with pytest.raises(ValueError, match=r"calibrate\(batch, targets\)"):
        NystromFeatures(4).calibrate(x)
    fitted = head().fit(x, y, progress=True, validation=table(40))
    assert "learning the kernel" in capsys.readouterr().err
    assert torch.equal(fitted.features.gamma, head().fit(x, y, validation=table(30)).features.gamma)


def test_many_columns_keep_one_gamma_unless_more_prove_better():
    x = torch.randn(200, 120) * torch.linspace(1, 2, 120)
    gamma = NystromFeatures(120, 20).calibrate(x, x.sum(1) + torch.randn(200)).gamma
    torch.testing.assert_close(gamma, torch.full_like(gamma, 1 / float(x.var(0, correction=0).sum())))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_learned_map_is_saved_compiled_and_exported(tmp_path):
    x, y = (part.float() for part in table(80))
    fitted = head().fit(x, y)
    torchsketch.save(fitted, tmp_path / "head.pt")
    loaded = torchsketch.load(tmp_path / "head.pt")
    assert torch.equal(loaded(x), fitted(x)) and loaded.features.kernel == fitted.features.kernel
    program = torch.export.export(fitted, (x[:3],), dynamic_shapes=({0: torch.export.Dim.AUTO},)).module()
    for other in (program, torch.compile(fitted, backend="eager", fullgraph=True)):
        torch.testing.assert_close(other(x), fitted(x), atol=1e-3, rtol=0)


@pytest.mark.parametrize("width", [400, 1100])
def test_predictions_do_not_move_with_the_size_of_the_batch(width):
    x = torch.randn(1300, 6)
    y = (2 * x[:, 0]).sin() + x[:, 1] * x[:, 2] + 0.1 * torch.randn(1300)
    features = NystromFeatures(6, width, kernel="matern52", gamma=[0.02, 1e-3, 1e-3, 0, 1e-6, 1e-6])
    head = SketchedLinearHead(features=features, loss="squared", l2=1e-9).fit(x, y)
    for size in (1, 7, 100):
        parts = torch.cat([head.predict(part) for part in x[:100].split(size)])
        torch.testing.assert_close(parts, head.predict(x)[:100], atol=1e-3, rtol=0)
