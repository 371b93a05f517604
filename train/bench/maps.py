"""The speed of the feature maps, and the conv map's options on held-out training images."""

import tempfile
from functools import partial
from pathlib import Path

import torch

import cifar10
from support.data import features_of, images
from support.measure import machine_rates, timed
from support.results import plt, write_table
from torchsketch import RandomConvFeatures, RandomFourierFeatures, SketchedLinearHead

WIDTHS = (64, 512, 2048)  # filters
OPTIONS = [
    {},
    {"square_root": True},
    {"square_root": True, "overlap": 0.5},
    {"square_root": True, "overlap": 0.5, "pool_size": 4},
    {"square_root": True, "overlap": 0.5, "pool_size": 4, "patch_size": 5},
    {"square_root": True, "overlap": 0.5, "pool_size": 4, "patch_size": 5, "mirror": True},
    {"square_root": True, "overlap": 0.5, "pool_size": 3, "patch_size": 5, "mirror": True},
    {"square_root": True, "overlap": 0.5, "pool_size": 4, "patch_size": 4, "mirror": True},
]


def maps(args):
    device, rows = torch.device(args.device), []
    x, rate = torch.rand(1024, 3, 32, 32, device=device), machine_rates(device)["operations"]
    conv = RandomConvFeatures(3, 1024).to(device).calibrate(x[:128])
    seconds = min(timed(lambda: conv(x[:512]), device)[0] for _ in range(3)) / 512
    rows.append(
        [
            "conv, 1,024 filters",
            f"{1e3 * seconds:.2f}",
            f"{2 * 729 * 108 * 1024 / seconds / rate:.0%} of the product rate",
        ]
    )
    kernel = torch.exp(-0.002 * torch.cdist(x[:256].flatten(1), x[:256].flatten(1)) ** 2)
    for structure in ("dense", "hadamard"):
        fourier = RandomFourierFeatures(3072, 60_000, 0.002, structure=structure).to(device)
        features = features_of(fourier, x, device)  # a fit, too, writes into memory that it has already
        seconds = min(timed(partial(fourier.write, x, features), device)[0] for _ in range(3))
        error = (features[:256] @ features[:256].T - kernel).square().mean().sqrt()
        rows.append(
            [f"Fourier, 3,072 to 60,000, {structure}", f"{1e3 * seconds / len(x):.2f}", f"kernel error {error:.4f}"]
        )
    write_table(args, "maps", ["map", "ms an image", ""], rows)


def conv_options(args):
    """Train on 15,000 training images and score 5,000 others, with 128 filters."""
    x, y, _, _ = images(args, "cifar10")
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))[:20_000]
    x, y, rows = x[order].to(args.device), y[order], []
    for options in OPTIONS:
        a = RandomConvFeatures(3, 128, **options).to(args.device).calibrate(x[:2048])(x)
        head = SketchedLinearHead(l2=[0.3, 0.1, 0.03, 0.01, 0.003], tol=0.03, device=args.device)
        path = head.fit(a[:15_000], y[:15_000], validation=(a[15_000:], y[15_000:])).report.path
        rows.append([options, f"{head.report.l2:g}", f"{100 * max(entry.score for entry in path):.1f}"])
        print(*rows[-1], flush=True)
    write_table(args, "conv_options", ["options", "l2", "held-out accuracy, %"], rows)


def cifar_widths(args):
    """Run train/cifar10.py at several widths. The widest keeps its features on disk."""
    (train, test), rows = cifar10.loaders(Path(args.cifar) if Path(args.cifar).is_dir() else args.data_dir), []
    for filters in WIDTHS:
        with tempfile.TemporaryDirectory() as folder:
            cache = folder if filters == WIDTHS[-1] else None
            seconds, head = timed(partial(cifar10.fit, train, filters, cache=cache), torch.device(args.device))
        scoring, accuracy = timed(partial(head.score, test), torch.device(args.device))
        rows.append(
            [
                filters,
                head.report.n_features,
                head.report.cache,
                f"{head.report.l2:.2g}",
                round(seconds + scoring),
                round(100 * accuracy, 2),
            ]
        )
        print(head.report)
        write_table(args, "cifar_widths", ["filters", "features", "cache", "l2", "seconds", "test accuracy, %"], rows)
    figure, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained", sharey=True)
    for axis, column, name in zip(axes, (1, 4), ("features", "seconds"), strict=True):
        axis.semilogx([row[column] for row in rows], [row[5] for row in rows], "o-")
        axis.set(xlabel=name)
    axes[0].set(ylabel="CIFAR-10 test accuracy, %")
    figure.savefig(args.out / "cifar_widths.png", dpi=100)
