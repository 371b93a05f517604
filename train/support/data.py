"""The scripts' common options, and MNIST and CIFAR-10 with the paper's Fourier features."""

import argparse
from pathlib import Path

import numpy as np
import torch

from torchsketch import RandomFourierFeatures
from torchsketch.backend.memory import allocate
from torchsketch.cli.datasets import open_split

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
