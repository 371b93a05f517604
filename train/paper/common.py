"""What the paper's experiments share: options, data, designed spectra, tables and plots."""

import argparse
import json
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import torch

from torchsketch import ConvergenceWarning, RandomFourierFeatures, SketchedLinearHead
from torchsketch.backend.memory import allocate
from torchsketch.cli.datasets import open_split

matplotlib.use("Agg")
import matplotlib.pyplot as plt

TRAINING_ROWS = 50_000
FOURIER = {"mnist": (10_000, 0.02), "cifar10": (60_000, 0.002)}


def parser_for(description, trials=None):
    parser = argparse.ArgumentParser(description=description)
    if trials is not None:
        parser.add_argument("--trials", type=int, default=trials, help=f"default: {trials}")
    parser.add_argument("--data-dir", type=Path, default=Path("data"), help="where MNIST and CIFAR-10 are, or land")
    parser.add_argument("--cifar", default="cifar10", help="an image folder to use in place of CIFAR-10")
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--device", default="cpu")
    return parser


def images(args, name):
    """Return the first 50,000 training images, their labels, and the same of the test set."""
    parts = []
    for part in ("train", "test"):
        split = open_split(args.cifar if name == "cifar10" else name, args.data_dir, part)
        x, y = split.data, split.y
        if y is None:
            y = torch.from_numpy(np.unique(x.labels, return_inverse=True)[1])
            x = torch.stack([x[row][0] for row in range(len(x))])
        parts += [x[:TRAINING_ROWS], y[:TRAINING_ROWS]]
    return parts


def fourier_map(name, x):
    return RandomFourierFeatures(x[0].numel(), *FOURIER[name])


def features_of(fourier, x, device="cpu"):
    fourier, out = (fourier.to(device), allocate((len(x), fourier.out_features), torch.float32, torch.device(device)))
    for start in range(0, len(x), 1024):
        fourier.write(x[start : start + 1024].to(device), out[start : start + 1024])
    return out


def fourier_problem(args, name):
    x, y, x_test, y_test = images(args, name)
    fourier = fourier_map(name, x)
    return features_of(fourier, x, args.device), y, features_of(fourier, x_test, args.device), y_test


def designed(n, d, singular_values, generator):
    """Return an n × d matrix with these singular values and uniformly random singular vectors."""
    left, right = (
        torch.linalg.qr(torch.randn(side, len(singular_values), generator=generator, dtype=torch.float64)).Q
        for side in (n, d)
    )
    return (left * singular_values) @ right.T


def weights_of(a, y, **keywords):
    """Fit without a bias, as the paper does. Sketches that are too small are the point here, so do not warn."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too small", ConvergenceWarning)
        return SketchedLinearHead(bias=False, device=a.device, **keywords).fit(a, y, progress=False).weight.detach()


def distance(estimate, optimum):
    return float((estimate - optimum).norm() / optimum.norm())


def write_panels(args, name, panels, x_label, y_label):
    """Plot {title: {curve: {x: trials}}} with bars of two standard deviations, and write the numbers too."""
    figure, axes = plt.subplots(1, len(panels), figsize=(3.6 * len(panels), 3.3), layout="constrained", squeeze=False)
    for axis, (title, curves) in zip(axes[0], panels.items(), strict=True):
        for (label, points), marker in zip(curves.items(), "Dos^v<>", strict=False):
            means, spreads = (np.array([f(trials) for trials in points.values()]) for f in (np.mean, np.std))
            bars = [np.minimum(2 * spreads, 0.9 * means), 2 * spreads]
            axis.errorbar(list(points), means, bars, marker=marker, markersize=4, capsize=2, label=label)
            print(f"{title}, {label}:", "  ".join(f"{x}: {mean:.2g}" for x, mean in zip(points, means, strict=True)))
        axis.set_xscale("log", base=2)
        axis.set(title=title, xlabel=x_label, yscale="log")
        axis.legend(fontsize=8)
    axes[0, 0].set_ylabel(y_label)
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / f"{name}.png", dpi=100)
    plt.close(figure)
    (args.out / f"{name}.json").write_text(json.dumps(panels))


def write_table(args, name, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / f"{name}.md").write_text(text)
    print(text)


def summary(trials):
    return f"{np.mean(trials):.1f}" + (f" ± {np.std(trials, ddof=1):.1f}" if len(trials) > 1 else "")
