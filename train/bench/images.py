"""Images from their pixels: the two scripts against a small network, from uint8 arrays to a fitted model."""

from functools import partial

import torch

import cifar10
import mnist
from bench import network
from support.data import stored_images
from support.measure import timed
from support.results import plt, write_table

# The data set, its training images, our filters, and the network's widths with their epochs.
RACES = [
    ("mnist", 60_000, (256, mnist.FILTERS), ((16, 0.7), (16, 2))),
    ("cifar10", 50_000, (1024, cifar10.FILTERS), ((16, 2), (32, 4))),
    ("cifar10", 2000, (1024, cifar10.FILTERS), ((32, 8), (32, 24))),
]


def _race(name, train, test, all_filters, networks, device):
    """Yield the method, its size, its seconds and its test error."""
    script, mirror = (mnist, False) if name == "mnist" else (cifar10, True)
    for filters in all_filters:
        seconds, head = timed(partial(script.fit, *train, filters, device=device), device)
        yield "torchsketch", f"{filters:,} filters", seconds, 1 - head.score(*test)
    for width, epochs in networks:
        half = network.is_faster_in_half(*train, width)
        seconds, fitted = timed(partial(network.train, *train, width, epochs, mirror, half), device)
        size = f"width {width}, {epochs} epochs, {'bfloat16' if half else 'float32'}"
        yield "network", size, seconds, network.error(fitted, *test, mirror)


def race_a_network(args):
    device, table = torch.device(args.device), []
    data = {name: [stored_images(args, name, train) for train in (True, False)] for name in ("mnist", "cifar10")}
    figure, axes = plt.subplots(1, len(RACES), figsize=(10, 3), layout="constrained")
    for axis, (name, count, all_filters, networks) in zip(axes, RACES, strict=True):
        (images, labels), test = ([part.to(device) for part in split] for split in data[name])
        rows = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))[:count]
        results = list(_race(name, (images[rows], labels[rows]), test, all_filters, networks, device))
        table += [[name, f"{count:,}", *row[:2], f"{row[2]:.1f}", f"{100 * row[3]:.2f}"] for row in results]
        write_table(args, "images", ["data", "images", "method", "size", "seconds", "test error, %"], table)
        for method in ("torchsketch", "network"):
            own = [row for row in results if row[0] == method]
            axis.plot([row[2] for row in own], [100 * row[3] for row in own], "o-", label=method)
        axis.set(title=f"{name}, {count:,} images", xlabel="seconds of training", xlim=0)
    axes[0].set(ylabel="test error, %")
    axes[0].legend()
    figure.savefig(args.out / "images.png", dpi=100)
