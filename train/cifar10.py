"""CIFAR-10 from its pixels, on two layers of convolutional features.

The map averages the features of each image and its mirror image. So the head trains on both as one row, and a row that
is held out to choose l2 has no twin among the others.
"""

import argparse
import time
from pathlib import Path

import torch
from torch.utils.data import DataLoader
from torchvision import datasets, transforms

from torchsketch import ConvKernelFeatures, RandomConvFeatures, SketchedLinearHead

FILTERS, PAPER_FILTERS = 4096, 512


def read(folder, part):
    """Return the "train" or "test" images as one uint8 tensor, and their labels."""
    if not (folder / "train").is_dir():
        found = datasets.CIFAR10(folder, part == "train", download=True)
        return torch.from_numpy(found.data).permute(0, 3, 1, 2), torch.tensor(found.targets)
    images = datasets.ImageFolder(folder / part, transforms.PILToTensor())
    batches = DataLoader(images, batch_size=1024, num_workers=min(torch.get_num_threads(), len(images) // 1024))
    return tuple(torch.cat(column) for column in zip(*batches, strict=True))


def fit(images, labels, filters=None, l2=None, cache=None, paper=False, device="cpu"):
    if paper:
        options = {"patch_size": 5, "pool_size": 4, "overlap": 0.5, "square_root": True, "mirror": True}
        features, images = RandomConvFeatures(3, filters or PAPER_FILTERS, **options), images / 255
        head = SketchedLinearHead(features=features, l2=l2 or "auto", tol=1e-2, device=device)
    else:
        features = ConvKernelFeatures(3, filters or FILTERS, pool_size=2, mirror=True)
        head = SketchedLinearHead(features=features, loss="squared_hinge", l2=l2, tol=1e-2, device=device)
    on_disk = {"cache": cache, "cache_dtype": torch.float16, "memory": "4GB"} if cache else {}
    return head.fit(images, labels, **on_disk)


def l2(text):
    return text if text == "auto" else float(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folder", nargs="?", type=Path, default=Path("data"), help="with train/ and test/ images, or for the download")
    add("--filters", type=int, help=f"each gives 4 features (default: {FILTERS}), or 32 with --paper ({PAPER_FILTERS})")
    add("--l2", type=l2, help="a number, or auto to choose it on held-out images, which is the default with --paper")
    add("--cache", help="keep the features in this folder, in half precision, and fit within 4 GB")
    add("--paper", action="store_true", help="the paper's single layer of random convolutions, under a softmax")
    args = parser.parse_args()

    train, (images, labels) = read(args.folder, "train"), read(args.folder, "test")
    device, started = "cuda" if torch.cuda.is_available() else "cpu", time.perf_counter()
    head = fit(*train, args.filters, args.l2, args.cache, args.paper, device)
    seconds = time.perf_counter() - started
    print(head.report)
    accuracy = head.score(images / 255 if args.paper else images, labels)
    print(f"test accuracy {accuracy:.2%}, after {seconds:.0f} s of training")
