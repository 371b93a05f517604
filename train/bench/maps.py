"""The speed of the feature maps, and the conv map's options on held-out training images."""

from functools import partial

import torch

from support.data import features_of, images
from support.measure import machine_rates, timed
from support.results import write_table
from torchsketch import RandomConvFeatures, RandomFourierFeatures, SketchedLinearHead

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
