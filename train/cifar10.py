"""CIFAR-10 on random convolutional features.

The map averages the features of each image and its mirror image. So the head trains on both as one row, and a row that
is held out to choose l2 has no twin among the others.
"""

import argparse
from pathlib import Path

import torch
from torch.utils.data import DataLoader
from torchvision import datasets, transforms

from torchsketch import RandomConvFeatures, SketchedLinearHead


def loaders(folder):
    """A folder that holds train/ and test/ is read as images; any other is where CIFAR-10 is downloaded."""
    to_tensor = transforms.ToTensor()
    if (folder / "train").is_dir():
        parts = [datasets.ImageFolder(folder / part, to_tensor) for part in ("train", "test")]
    else:
        parts = [datasets.CIFAR10(folder, is_train, to_tensor, download=True) for is_train in (True, False)]
    return [DataLoader(part, batch_size=256) for part in parts]


def fit(train, filters, l2="auto", cache=None):
    conv = RandomConvFeatures(3, filters, patch_size=5, pool_size=4, overlap=0.5, square_root=True, mirror=True)
    head = SketchedLinearHead(features=conv, l2=l2, tol=1e-2, device="cuda" if torch.cuda.is_available() else "cpu")
    return head.fit(train, **({"cache": cache, "cache_dtype": torch.float16, "memory": "4GB"} if cache else {}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("data"), help=loaders.__doc__)
    parser.add_argument("--filters", type=int, default=512, help="each gives 32 features (default: 512)")
    parser.add_argument("--l2", type=float, help="default: chosen on held-out images")
    parser.add_argument("--cache", help="keep the features in this folder, in half precision, and fit within 4 GB")
    args = parser.parse_args()

    train, test = loaders(args.folder)
    head = fit(train, args.filters, args.l2 or "auto", args.cache)
    print(head.report)
    print(f"test accuracy {head.score(test):.2%}")
