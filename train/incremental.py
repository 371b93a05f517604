"""Class-incremental learning on saved features, as in RanPAC: each task brings new classes, and no row is kept."""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import torch

from torchsketch import RandomReLUFeatures, SketchedLinearHead


def splits(path):
    """Return the training and the test rows. A file that has no test rows gives every fifth row to them."""
    with np.load(path) as file:
        if {"x_train", "y_train", "x_test", "y_test"} <= set(file):
            return [(file[f"x_{part}"], file[f"y_{part}"]) for part in ("train", "test")]
        if not {"x", "y"} <= set(file):
            raise ValueError(f"{path} must hold the arrays x and y, or x_train, y_train, x_test and y_test")
        x, y = file["x"], file["y"]
    is_test = np.arange(len(y)) % 5 == 4
    return (x[~is_test], y[~is_test]), (x[is_test], y[is_test])


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("features", type=Path, help="an .npz file, as linear_probe.py --save-features writes")
    parser.add_argument("--tasks", type=int, default=10)
    parser.add_argument("--width", type=int, default=4000, help="of the random ReLU features")
    parser.add_argument("--l2", type=float, help="default: the library's")
    parser.add_argument("--seed", type=int, default=0, help="of the features, and of the order of the classes")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args(arguments)

    (x, y), (x_test, y_test) = splits(args.features)
    classes = np.random.default_rng(args.seed).permutation(np.unique(y))
    features = RandomReLUFeatures(x[0].size, args.width, args.seed)
    head = SketchedLinearHead(features=features, loss="one_hot_squared", l2=args.l2, device=args.device)
    for number, task in enumerate(np.array_split(classes, min(args.tasks, len(classes))), 1):
        new, started = np.isin(y, task), time.perf_counter()
        head.partial_fit(x[new], y[new])
        seconds, seen = time.perf_counter() - started, np.isin(y_test, head.classes)
        accuracy = head.score(x_test[seen], y_test[seen])
        print(f"task {number}: accuracy {accuracy:.2%} on {len(head.classes)} classes, learnt in {seconds:.2f} s")


if __name__ == "__main__":
    try:
        main()
    except (ValueError, OSError, MemoryError) as error:
        sys.exit(f"incremental.py: error: {error}")
