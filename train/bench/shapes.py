"""Problems of other shapes than ten classes over dense features: many classes, regression, one output, text."""

import csv
import json

import numpy as np
import torch

from bench.race import Problem
from support.data import features_of, images, saved_features, table
from torchsketch import RandomFourierFeatures


def intents(name):
    return lambda args: Problem(*saved_features(args, name), 1e-5, peers=("sklearn-newton-cg", "torch-lbfgs"))


def _finer(a, y, parts=10):
    """Split each class by the nearest of ten of its rows, after noise that keeps the parts from being separable."""
    generator, labels = torch.Generator().manual_seed(0), y * parts
    for label in range(int(y.max()) + 1):
        rows = a[y == label].cpu()
        rows = torch.nn.functional.normalize(rows - rows.mean(0))
        likeness = rows @ rows[:parts].T
        labels[y == label] += (likeness + 0.03 * torch.randn(likeness.shape, generator=generator)).argmax(1)
    return labels


def cifar100(args):
    """Return ResNet-18's features of CIFAR-100's training images, and their labels."""
    with np.load(args.data_dir / "cifar100-resnet18.npz") as saved:
        return torch.from_numpy(saved["x"]).float().to(args.device), torch.from_numpy(saved["y"]).long()


def _probe(a, y, l2):
    return Problem(a, y, a[::10], y[::10], l2, peers=("torch-lbfgs",))


def cifar100_sorted(args):
    a, y = cifar100(args)
    return _probe(a[y.argsort(stable=True)], y.sort().values, 2e-4)


def cifar100_fourier(args):
    a, y = (part[:25_000] for part in cifar100(args))
    return _probe(features_of(RandomFourierFeatures(512, 8192).calibrate(a[:2048].cpu()), a, args.device), y, 1e-6)


def _ridge(a, y, l2):
    return Problem(a, y, a[::10], y[::10], l2, "squared", peers=("Ridge",))


def backbone_ridge(outputs):
    def build(args):
        a, y, _, _ = saved_features(args, "resnet50")
        return _ridge(a, y[:, None].float() if outputs == 1 else torch.eye(outputs)[_finer(a, y)], 1e-3)

    return build


def housing_ridge(args):
    x, y, x_test, y_test = table(args, "housing")
    x, y = torch.cat([x, x_test]), torch.cat([y, y_test])
    return _ridge(features_of(RandomFourierFeatures(8, 4096, 0.3), x, args.device), y[:, None], 1e-6)


def _mnist_fourier(args, rows, width):
    x, y, _, _ = images(args, "mnist", rows)
    return features_of(RandomFourierFeatures(784, width, 0.02), x, args.device), y


def wide_ridge(args):
    a, y = _mnist_fourier(args, 3000, 30_000)
    return _ridge(a, torch.eye(10)[y], 1e-6)


def binary_fourier(args):
    a, y = _mnist_fourier(args, 20_000, 10_000)
    return Problem(
        a, y % 2, a[::10], y[::10] % 2, 1e-6, "logistic", peers=("torch-lbfgs", "cyanure", "sklearn-newton-cg")
    )


def binary_backbone(args):
    a, y, a_test, y_test = saved_features(args, "resnet50")
    peers = ("torch-lbfgs", "cyanure", "sklearn-newton-cholesky", "sklearn-newton-cg")
    return Problem(a, y % 2, a_test, y_test % 2, 1e-3, "logistic", peers=peers)


def _banking(args):
    with (args.data_dir / "banking77" / "train.csv").open(encoding="utf-8") as file:
        texts, names = zip(*list(csv.reader(file))[1:], strict=True)
    return texts, np.unique(names, return_inverse=True)[1]


def _tfidf(texts, labels, loss, longest=2):
    from sklearn.feature_extraction.text import TfidfVectorizer

    a, y = TfidfVectorizer(ngram_range=(1, longest), dtype=np.float32).fit_transform(texts), torch.from_numpy(labels)
    peers = ("sklearn-newton-cg",) if loss == "cross_entropy" else ("liblinear", "liblinear-dual")
    return Problem(a, y, a[::10], y[::10], 1e-5, loss, peers=peers)


def documents(classes, loss):
    """7,600 documents of five queries from CLINC150 and Banking77: three of the document's class, and two of any."""

    def build(args):
        queries, names = zip(*json.loads((args.data_dir / "clinc150.json").read_text())["train"], strict=True)
        more, intents = _banking(args)
        queries, kinds = np.array(queries + more), np.r_[np.unique(names, return_inverse=True)[1], intents] % classes
        random, labels = np.random.default_rng(0), np.arange(7600) % classes
        pools = [queries[kinds == label] for label in range(classes)]
        parts = ([*random.choice(pools[label], 3), *random.choice(queries, 2)] for label in labels)
        return _tfidf([" ".join(random.permutation(part)) for part in parts], labels, loss, longest=3)

    return build


def kernel_ridge(args):
    x, y, _, _ = images(args, "mnist", 20_000)
    x, y = x.flatten(1).to(args.device), torch.eye(10)[y]
    return Problem(x, y, x[::10], y[::10], 1e-6, "squared", bias=False, gamma=0.02, peers=("Cholesky",))


SHAPES = {
    "banking77": intents("banking77"),
    "clinc150": intents("clinc150"),
    "cifar100": lambda args: _probe(*cifar100(args), 2e-4),
    "cifar100_strong": lambda args: _probe(*cifar100(args), 1e-3),
    "cifar100_weak": lambda args: _probe(*cifar100(args), 1e-5),
    "cifar100_sorted": cifar100_sorted,
    "cifar100_fourier": cifar100_fourier,
    "next_token": lambda args: Problem(*saved_features(args, "next_token"), 1e-3, peers=("torch-lbfgs",)),
    "ridge_1": backbone_ridge(1),
    "ridge_100": backbone_ridge(100),
    "ridge_housing": housing_ridge,
    "ridge_wide": wide_ridge,
    "binary_fourier": binary_fourier,
    "binary_backbone": binary_backbone,
    "tfidf_2": documents(2, "cross_entropy"),
    "tfidf_4": documents(4, "cross_entropy"),
    "tfidf_banking77": lambda args: _tfidf(*_banking(args), "cross_entropy"),
    "tfidf_logistic": documents(2, "logistic"),
    "tfidf_squared_hinge": documents(2, "squared_hinge"),
    "kernel_ridge": kernel_ridge,
}
