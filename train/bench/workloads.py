"""The problems that are raced."""

import torch

from bench.race import Problem
from support.data import empty, features_of, fourier_map, fourier_problem, images, saved_features
from torchsketch import RandomFourierFeatures


def correlated(n, d, classes, device="cpu"):
    """Overlapping classes whose features have a polynomial spectrum, as a backbone's do; n rows and n/10 to test."""
    generator, total = torch.Generator().manual_seed(0), n + n // 10
    mixing = torch.linalg.qr(torch.randn(d, d, generator=generator)).Q * torch.arange(1, d + 1)[:, None] ** -0.5
    centres, y = (torch.randn(classes, d, generator=generator), torch.randint(classes, (total,), generator=generator))
    a = empty(total, d, device)
    for rows, labels in zip(a.split(4096), y.split(4096), strict=True):
        rows.copy_((torch.randn(len(rows), d, generator=generator) + 5 / d**0.5 * centres[labels]) @ mixing + 0.1)
    return a[:n], y[:n], a[n:], y[n:]


def clusters(n, seed=0):
    """Ten classes in 32 dimensions, each a mixture of 20 overlapping clusters."""
    centres = torch.randn(200, 32, generator=torch.Generator().manual_seed(0))
    generator = torch.Generator().manual_seed(seed + 1)
    chosen = torch.randint(200, (n,), generator=generator)
    return centres[chosen] + torch.randn(n, 32, generator=generator), chosen % 10


def fourier_clusters(n, d, device="cpu"):
    fourier, (x, y), (x_test, y_test) = (RandomFourierFeatures(32, d, 0.01), clusters(n), clusters(2000, seed=1))
    return features_of(fourier, x, device), y, features_of(fourier, x_test, device), y_test


def digits(args):
    from sklearn.datasets import load_digits

    x, y = map(torch.from_numpy, load_digits(return_X_y=True))
    x, held = (x.float() / 16).to(args.device), torch.arange(len(y)) % 4 == 3
    return Problem(x[~held], y[~held], x[held], y[held], 5e-4)


def backbone(args):
    return Problem(*saved_features(args, "resnet50"), 1e-3)


def streamed(args):
    x, y, x_test, y_test = images(args, "mnist")
    fourier = fourier_map("mnist", x)
    return Problem(
        features_of(fourier, x, args.device),
        y,
        features_of(fourier, x_test, args.device),
        y_test,
        1e-6,
        stream=(fourier, x),
    )


WORKLOADS = {
    "digits": digits,
    "synthetic": lambda args: Problem(*fourier_clusters(7000, 3000, args.device), 4e-6),
    "mnist": lambda args: Problem(*fourier_problem(args, "mnist"), 1e-6),
    "mnist_no_bias": lambda args: Problem(*fourier_problem(args, "mnist"), 1e-6, bias=False),
    "backbone": backbone,
    "streamed": streamed,
    "mnist_error": lambda args: Problem(*fourier_problem(args, "mnist"), 1e-5, "logistic", "error", bias=False),
    "cifar_error": lambda args: Problem(*fourier_problem(args, "cifar10"), 1e-5, "logistic", "error", bias=False),
}
