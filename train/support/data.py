"""The scripts' common options, and MNIST and CIFAR-10 with the paper's Fourier features."""

import argparse
from pathlib import Path

import numpy as np
import torch
from torchvision import datasets

import cifar10
from torchsketch import RandomFourierFeatures

TRAINING_ROWS = 50_000
FOURIER = {"mnist": (10_000, 0.02), "cifar10": (60_000, 0.002)}


def parser_for(description, trials=None, device="cpu"):
    parser = argparse.ArgumentParser(description=description)
    if trials is not None:
        parser.add_argument("--trials", type=int, default=trials, help=f"default: {trials}")
    parser.add_argument("--data-dir", type=Path, default=Path("data"), help="where MNIST and CIFAR-10 are, or land")
    parser.add_argument("--cifar", default="cifar10", help="an image folder to use in place of CIFAR-10")
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--device", default=device)
    return parser


def stored_images(args, name, train):
    """Return all training or test images as uint8, and their labels."""
    if name == "cifar10" and (Path(args.cifar) / "train").is_dir():
        return cifar10.read(Path(args.cifar), "train" if train else "test")
    found = (datasets.MNIST if name == "mnist" else datasets.CIFAR10)(args.data_dir, train, download=True)
    pixels = torch.as_tensor(found.data)
    return pixels[:, None] if name == "mnist" else pixels.permute(0, 3, 1, 2), torch.as_tensor(found.targets)


def images(args, name, rows=TRAINING_ROWS):
    """Return the first training images, in [0, 1], their labels, and the same of the test set."""
    splits = (stored_images(args, name, train) for train in (True, False))
    return [part for x, y in splits for part in (x[:rows].contiguous() / 255, y[:rows])]


def raw_table(args, name):
    """Return inputs and targets to train on and to test, as they are in the data folder's `tables/`.

    Housing has its numeric columns and complete rows, with a seeded fifth to test.
    """
    import pandas as pd

    if name == "housing":
        frame = (
            pd.read_csv(args.data_dir / "housing.csv").dropna().select_dtypes("number").sample(frac=1, random_state=0)
        )
        frame = frame.rename(columns={"median_house_value": "target"})
        parts = frame[len(frame) // 5 :], frame[: len(frame) // 5]
    else:
        parts = [pd.read_csv(args.data_dir / "tables" / f"{name}-{part}.csv") for part in ("train", "test")]
    return [
        column
        for part in parts
        for column in (part.drop(columns="target").to_numpy(np.float32), part.target.to_numpy())
    ]


def table(args, name):
    """Return the same as tensors, with classes as numbers, and the rest standardised."""
    x, y, x_test, y_test = raw_table(args, name)
    x, x_test = (torch.tensor((part - x.mean(0)) / x.std(0).clip(1e-9)) for part in (x, x_test))
    if y.dtype.kind == "f":
        y, y_test = (torch.tensor((part - y.mean()) / y.std()).float() for part in (y, y_test))
    else:
        y, y_test = (torch.tensor(np.unique(y).searchsorted(part)) for part in (y, y_test))
    return x, y, x_test, y_test


def saved_features(args, name):
    """Return training and test features, with labels as numbers, from a file that a probe script saved."""
    path = Path(args.features) if args.features and name == "resnet50" else args.features_dir / f"{name}.npz"
    if not path.exists():
        raise SystemExit(f"this workload needs {path}, which linear_probe.py or text_probe.py --save-features writes")
    with np.load(path) as saved:
        classes = np.unique(saved["y_train"])
        splits = [(saved[f"x_{part}"], classes.searchsorted(saved[f"y_{part}"])) for part in ("train", "test")]
    return [part for x, y in splits for part in (torch.from_numpy(x).to(args.device), torch.from_numpy(y))]


def empty(rows, width, device):
    """NumPy asks Linux for huge pages, as it would for a user's array."""
    on_host = torch.device(device).type == "cpu"
    return torch.from_numpy(np.empty((rows, width), np.float32)) if on_host else torch.empty(rows, width, device=device)


def fourier_map(name, x, structure="dense"):
    return RandomFourierFeatures(x[0].numel(), *FOURIER[name], structure=structure)


def features_of(fourier, x, device="cpu"):
    fourier, out = (fourier.to(device), empty(len(x), fourier.out_features, device))
    for start in range(0, len(x), 1024):
        fourier.write(x[start : start + 1024].to(device), out[start : start + 1024])
    return out


def fourier_problem(args, name):
    x, y, x_test, y_test = images(args, name)
    fourier = fourier_map(name, x)
    return features_of(fourier, x, args.device), y, features_of(fourier, x_test, args.device), y_test
