"""MNIST from its pixels, on two layers of convolutional features."""

import argparse
import time

import torch
from torchvision import datasets

from torchsketch import ConvKernelFeatures, RandomFourierFeatures, SketchedLinearHead

FILTERS = 1280


def fit(images, labels, filters=FILTERS, device="cpu"):
    features = ConvKernelFeatures(1, filters)
    return SketchedLinearHead(features=features, loss="squared_hinge", tol=1e-2, device=device).fit(images, labels)


def fit_as_in_the_paper(images, labels, device="cpu"):
    features = RandomFourierFeatures(784, 10_000, gamma=0.02)
    return SketchedLinearHead(features=features, l2=1e-6, device=device).fit(images[:50_000], labels[:50_000])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", default="data", help="where MNIST is, or is downloaded")
    parser.add_argument("--filters", type=int, default=FILTERS, help=f"each gives 9 features (default: {FILTERS})")
    parser.add_argument("--paper", action="store_true", help="10,000 Fourier features of the first 50,000 images")
    args = parser.parse_args()

    train, test = (datasets.MNIST(args.folder, train=is_train, download=True) for is_train in (True, False))
    device, started = "cuda" if torch.cuda.is_available() else "cpu", time.perf_counter()
    if args.paper:
        head, images = fit_as_in_the_paper(train.data / 255, train.targets, device), test.data / 255
    else:
        head, images = fit(train.data, train.targets, args.filters, device), test.data  # uint8, as they are stored
    seconds = time.perf_counter() - started
    print(head.report)
    print(f"test error {1 - head.score(images, test.targets):.2%}, after {seconds:.0f} s of training")
