"""`torchsketch train`."""

import argparse
import json
import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from torchsketch.backend.group import Group
from torchsketch.base_head import BaseHead
from torchsketch.cli.datasets import Split, has_test_split, open_split
from torchsketch.cli.options import add_data_options, device_of
from torchsketch.cli.predict import scores
from torchsketch.features.convolution import RandomConvFeatures
from torchsketch.features.fourier import RandomFourierFeatures
from torchsketch.features.kernels import KERNELS
from torchsketch.head import SketchedLinearHead
from torchsketch.kernel_head import SketchedKernelHead
from torchsketch.losses import LOSSES
from torchsketch.planning.settings import RECOVERIES
from torchsketch.saving import write_model
from torchsketch.sketches import SKETCHES
from torchsketch.solvers import SOLVERS
from torchsketch.stream.scoring import METRICS

_PASSED_ON = (
    "loss",
    "l2",
    "sketch",
    "sketch_size",
    "power_iterations",
    "solver",
    "recovery",
    "tol",
    "max_rounds",
    "seed",
    "class_weight",
    "standardize",
    "bias",
    "ignore_index",
    "metric",
)


def l2(text: str) -> str | float | list[float]:
    return text if text == "auto" else [*map(float, text.split(","))] if "," in text else float(text)


def gamma(text: str) -> str | float:
    return text if text == "scale" else float(text)


def label(text: str) -> int | None:
    return None if text.lower() == "none" else int(text)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "data",
        nargs="?",
        default="digits",
        help="digits (default), mnist, cifar10, a folder with train/ and test/ images, or a .npy, .npz or .pt file",
    )
    add_data_options(parser)
    add("--test", help="test data, if DATA has none of its own")
    add("--test-labels", type=Path, help="the labels of --test")
    add("--image-size", type=int, help="resize a folder's images to this side")
    add("--save", type=Path, help="write the model to this file")
    add = parser.add_argument_group("model").add_argument
    add(
        "--features",
        choices=("fourier", "conv", "none"),
        help="default: conv for colour images, fourier for grey ones, none for files and kernels",
    )
    add("--width", type=int, help="Fourier features (default: 10,000, or twice the rows if that is less)")
    add("--gamma", type=gamma, default="scale", help="of the Fourier features or the kernel")
    add("--filters", type=int, default=256, help="convolutional filters (default: 256)")
    add("--kernel", choices=KERNELS, help="fit a kernel head")
    add("--loss", choices=LOSSES, default="cross_entropy")
    add("--l2", type=l2, help="a number; 'auto' or a comma-separated list to choose on held-out rows")
    add("--no-bias", dest="bias", action="store_false")
    add("--standardize", action="store_true")
    add("--class-weight", choices=("balanced",))
    add(
        "--ignore-index",
        type=label,
        default=-100,
        help="rows with this label count for nothing (default: -100; or none)",
    )
    add("--metric", choices=METRICS, help="what chooses l2 (default: accuracy or R²)")
    add = parser.add_argument_group("method").add_argument
    add("--sketch", choices=("auto", *SKETCHES), default="auto")
    add("--sketch-size", type=int)
    add("--power-iterations", type=int, default=0)
    add("--solver", choices=SOLVERS, default="newton")
    add("--recovery", choices=RECOVERIES, default="certified")
    add("--tol", type=float, default=1e-4)
    add("--max-rounds", type=int)
    add("--seed", type=int, default=0)
    add = parser.add_argument_group("resources").add_argument
    add("--cache", default="auto", help="auto (default), none, or a folder")
    add("--cache-dtype", choices=("float16", "bfloat16"), help="for a cache folder")
    add("--memory", help="the most to allocate, such as 2GB")
    add("--checkpoint", type=Path, help="write after each round, and resume from, this file")


@contextmanager
def _ranks(device: torch.device) -> Iterator[Any]:
    """Yield the process group under torchrun, else None."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield None
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield dist.group.WORLD
    finally:
        dist.destroy_process_group()


def _feature_map(args: argparse.Namespace, train: Split) -> nn.Module | None:
    usual = (
        "none"
        if args.kernel or not train.is_images
        else "conv"
        if train.shape[0] == 3 and min(train.shape[1:]) >= 8
        else "fourier"
    )
    kind = args.features or ("fourier" if args.width is not None else usual)
    if kind == "fourier":
        width = min(10_000, 2 * train.count) if args.width is None else args.width
        return RandomFourierFeatures(math.prod(train.shape), width, args.gamma, args.seed)
    return (
        RandomConvFeatures(train.shape[0] if len(train.shape) == 3 else 1, args.filters, seed=args.seed)
        if kind == "conv"
        else None
    )


def _head(args: argparse.Namespace, train: Split, device: torch.device) -> BaseHead:
    keywords: dict[str, Any] = {name: getattr(args, name) for name in _PASSED_ON} | {
        "features": _feature_map(args, train),
        "device": device,
    }
    return SketchedKernelHead(args.kernel, args.gamma, **keywords) if args.kernel else SketchedLinearHead(**keywords)


def _splits(args: argparse.Namespace) -> tuple[Split, Split | None]:
    numeric = LOSSES[args.loss].task == "regression"
    if args.image_size is not None and args.image_size < 1:
        raise ValueError(f"--image-size must be at least 1, not {args.image_size}")
    if args.test_labels and not args.test:
        raise ValueError("--test-labels goes with --test")
    if args.save and (args.save.is_dir() or not os.access(args.save.parent, os.W_OK)):
        raise ValueError(f"cannot save to {args.save}: give a file in a folder that exists and can be written")
    train = open_split(
        args.data,
        args.data_dir,
        "train",
        labels=args.labels,
        numeric=numeric,
        ignore_index=args.ignore_index,
        side=args.image_size,
    )
    if not args.test and not has_test_split(args.data):
        return train, None
    shape: Any = train.shape if train.is_images else None
    test = open_split(
        args.test or args.data, args.data_dir, "test", labels=args.test_labels, numeric=numeric, shape=shape
    )
    if math.prod(test.shape) != math.prod(train.shape):
        raise ValueError(f"the test rows have shape {test.shape}, and the training rows {train.shape}")
    return train, test


def run(args: argparse.Namespace) -> None:
    device = device_of(args)
    with _ranks(device) as handle:
        group = Group(handle)
        for turn in (True, False):  # rank 0 goes first, so that only it downloads
            with group.together():
                if turn == (group.rank == 0):
                    train, test = _splits(args)
        head, mine, started = (_head(args, train, device), train.shard(group.rank, group.size), time.perf_counter())
        head.fit(
            mine.data,
            mine.y,
            cache=False if args.cache.lower() in ("none", "false") else args.cache,
            cache_dtype=args.cache_dtype and getattr(torch, args.cache_dtype),
            memory=args.memory,
            checkpoint=args.checkpoint,
            process_group=handle,
        )
        seconds = time.perf_counter() - started
    if group.rank:
        return
    if args.save:
        write_model(head, args.save, {"image_shape": list(train.shape) if train.is_images else None})
    assert head.report is not None
    part, found = "training" if test is None else "test", scores(head, test or train)
    if args.json:
        results = {f"{part}_{name}": value for name, value in found.items()}
        print(json.dumps({**asdict(head.report), **results, "total_seconds": seconds}))
        return
    print(head.report)
    print(
        (f"{part} error {found['error']:.2%}" if "error" in found else f"{part} R² {found['r2']:.4f}")
        + " (on the rows that were fitted, as there is no test data)" * (test is None)
    )
    if args.save:
        print(f"saved to {args.save}")
