"""`torchsketch train`."""

import argparse
import json
import math
import os
import sys
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchsketch.cli.datasets import (
    Split,
    Wanted,
    as_images,
    has_test_split,
    like_training,
    looks_like_images,
    open_split,
)
from torchsketch.cli.labels import remark_on_real_labels
from torchsketch.cli.options import add_data_options, device_of
from torchsketch.cli.predict import scores
from torchsketch.cli.tables import Columns
from torchsketch.features.base import FeatureMap
from torchsketch.features.conv_kernel import ConvKernelFeatures
from torchsketch.features.convolution import RandomConvFeatures
from torchsketch.features.fourier import RandomFourierFeatures
from torchsketch.features.kernels import KERNELS, MATERN
from torchsketch.features.nystrom import NystromFeatures
from torchsketch.features.pretrained import Pretrained, named_backbone
from torchsketch.features.relu import RandomReLUFeatures
from torchsketch.features.row_map import RowMap
from torchsketch.features.series import TimeSeriesFeatures
from torchsketch.fit.checkpoints import open_checkpoint
from torchsketch.fit.report import new_figure
from torchsketch.fit.settings import METRICS, RECOVERIES
from torchsketch.heads.base import KEYWORDS, BaseHead
from torchsketch.heads.kernel import SketchedKernelHead
from torchsketch.heads.linear import SketchedLinearHead
from torchsketch.losses import LOSSES
from torchsketch.ops.group import Group, ranks_of_torchrun
from torchsketch.saving.models import write_model
from torchsketch.solvers import SOLVERS
from torchsketch.spaces import SKETCHES

IMAGE_MAPS = ("conv-kernel", "conv")
_UNSTRIDED_SIDE = 64  # a larger image gets a stride, so that it costs no more than one of this side


# From `train`'s options to a feature map and a head.


def features_of(args: argparse.Namespace, train: Split, conventions: float = math.inf) -> str:
    """Return the kind of map. A flag that only Fourier features have selects them.

    A checkpoint of older `conventions` began under other defaults.
    """
    if args.features:
        return str(args.features)
    if args.width is not None:
        return "fourier"
    if train.is_series and not args.kernel:
        return "series"
    if not train.is_images and conventions >= 7 and not args.kernel and looks_like_images(train):
        return "none" if args.gamma is not None or args.structure else "conv-kernel"
    if args.kernel or args.backbone or not train.is_images:
        return "none"
    if min(train.shape[1:]) < 8:
        return "fourier"
    if conventions < 6:
        return "conv" if train.shape[0] == 3 else "fourier"
    return "fourier" if args.gamma is not None or args.structure else "conv-kernel"


def _feature_map(kind: str, args: argparse.Namespace, train: Split) -> FeatureMap | None:
    inputs = math.prod(train.shape)
    if kind == "nystrom":
        width = min(4096, train.count) if args.width is None else args.width
        gamma = args.gamma or "learned"
        return NystromFeatures(inputs, width, kernel=args.kernel or "auto", gamma=gamma, seed=args.seed)
    width = min(10_000, 2 * train.count) if args.width is None else args.width
    if kind == "fourier":
        kernel, structure = args.kernel if args.kernel in MATERN else "gaussian", args.structure or "dense"
        return RandomFourierFeatures(
            inputs, width, args.gamma or "scale", args.seed, structure=structure, kernel=kernel
        )
    if args.gamma not in (None, "scale") and not isinstance(args.gamma, float) and not args.kernel:
        raise ValueError("--gamma goes with --features nystrom, --features fourier or --kernel")
    if kind == "relu":
        return RandomReLUFeatures(inputs, width, args.seed)
    keywords = {"seed": args.seed} | ({} if args.filters is None else {"filters": args.filters})
    channels, sides = train.shape[0] if len(train.shape) == 3 else 1, train.shape[-2:]
    if kind == "series":
        return TimeSeriesFeatures(train.shape[0] if len(train.shape) == 2 else 1, **keywords)
    if kind == "conv-kernel":
        stride = max(min(math.ceil(max(sides) / _UNSTRIDED_SIDE), min(sides) // 8), 1)
        return ConvKernelFeatures(channels, stride=stride, **keywords)
    return RandomConvFeatures(channels, **keywords) if kind == "conv" else None


def build_head(args: argparse.Namespace, train: Split, device: torch.device, conventions: float = math.inf) -> BaseHead:
    kind, backbone = features_of(args, train, conventions), train.backbone
    if backbone is not None and kind != "none":
        with torch.no_grad():
            train = replace(train, shape=tuple(backbone(torch.zeros(2, *train.shape)).shape[1:]))
    features = _feature_map(kind, args, train)
    whole = features if backbone is None else backbone if features is None else nn.Sequential(backbone, features)
    keywords: dict[str, Any] = {name: getattr(args, name) for name in (*KEYWORDS, "bias") if hasattr(args, name)}
    keywords |= {"features": whole, "device": device}
    is_the_maps = isinstance(features, NystromFeatures) or (isinstance(features, RowMap) and args.kernel in MATERN)
    if not args.kernel or is_the_maps:
        return SketchedLinearHead(**keywords)
    return SketchedKernelHead(args.kernel, args.gamma or "scale", **keywords)


def l2(text: str) -> str | float | list[float]:
    return text if text == "auto" else [*map(float, text.split(","))] if "," in text else float(text)


def gamma(text: str) -> str | float | list[float]:
    return text if text in ("scale", "learned") else [*map(float, text.split(","))] if "," in text else float(text)


def label(text: str) -> int | None:
    return None if text.lower() == "none" else int(text)


def add_input_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say what the data is, and which features to make of it."""
    add = parser.add_argument
    add(
        "data",
        nargs="?",
        default="digits",
        help="digits (default), mnist, cifar10, a folder with train/ and test/ images, a table (CSV, TSV, Parquet), "
        "a LIBSVM or .ts file, or arrays (.npy, .npz, .pt, .safetensors)",
    )
    add_data_options(parser)
    add("--test", help="test data, if DATA has none of its own")
    add("--test-labels", type=Path, help="the labels of --test")
    add("--ignore", nargs="+", action="extend", default=[], metavar="COLUMN", help="a table's columns to leave out")
    add(
        "--categorical",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="columns to one-hot, even if they hold numbers",
    )
    add("--groups", metavar="COLUMN", help="a column, or an array, of ids whose rows are held out together")
    add("--image-size", type=int, help="resize a folder's images to this side")
    add = parser.add_argument_group("features").add_argument
    add("--backbone", metavar="NAME", help="a torchvision model, a name on Hugging Face's hub, or FILE.py:FUNCTION")
    add("--weights", default="DEFAULT", help="the name of a torchvision backbone's weights, or none")
    add(
        "--features",
        choices=("fourier", "relu", "nystrom", "conv-kernel", "conv", "series", "none"),
        help="default: conv-kernel for images, series for .ts files, and none for other files and for kernels",
    )
    add(
        "--width",
        type=int,
        help="of the map (default: for Fourier and ReLU 10,000 or twice the rows, for Nyström 4,096 or the rows)",
    )
    add("--structure", choices=("dense", "hadamard"), help="of the Fourier frequencies (default: dense)")
    add(
        "--gamma",
        type=gamma,
        help="a number, one a column with commas, 'scale' (default) or 'learned' (default for nystrom)",
    )
    add("--filters", type=int, help="default: 1,024 for conv-kernel, 256 for conv, 1,600 for series")
    add("--seed", type=int, default=0, help="of every random choice (default: 0)")


def configure(parser: argparse.ArgumentParser) -> None:
    add_input_options(parser)
    add = parser.add_argument
    add("--save", type=Path, help="write the model to this file")
    add("--plot", type=Path, metavar="FILE", help="draw the gap and the path of l2 into this image")
    add = parser.add_argument_group("model").add_argument
    add(
        "--kernel",
        choices=KERNELS,
        help="fit a kernel head; with nystrom, or a Matérn one with fourier, it is the map's",
    )
    add("--loss", choices=LOSSES, default="cross_entropy", help="what is minimised (default: cross_entropy)")
    add("--l2", type=l2, help="a number; 'auto' or a comma-separated list to choose on held-out rows")
    add("--l2-per-output", action="store_true", help="give each output its own l2")
    add(
        "--missing-targets",
        choices=("raise", "ignore"),
        default="raise",
        help="what a NaN target does (default: raise)",
    )
    add("--calibrate-proba", action="store_true", help="fit the probabilities to held-out rows, for any loss on labels")
    add("--no-bias", dest="bias", action="store_false", help="fit no bias")
    add("--standardize", action="store_true", help="scale each feature to unit variance")
    add("--class-weight", choices=("balanced",), help="give every class the same total weight")
    add(
        "--ignore-index",
        type=label,
        default=-100,
        help="rows with this label count for nothing (default: -100; or none)",
    )
    add("--label-smoothing", type=float, default=0.0, help="as in torch's cross_entropy (default: 0)")
    add("--metric", choices=METRICS, help="what chooses l2 (default: accuracy or R²)")
    add = parser.add_argument_group("method").add_argument
    add("--sketch", choices=("auto", *SKETCHES), default="auto", help="the random embedding (default: auto)")
    add("--sketch-size", type=int, help="the sketch's columns (default: automatic)")
    add("--power-iterations", type=int, default=0, help="passes that improve the sketch (default: 0)")
    add("--solver", choices=SOLVERS, default="newton", help="of the sketched problem (default: newton)")
    add(
        "--recovery",
        choices=RECOVERIES,
        default="certified",
        help="certified (default), or one of the paper's estimators",
    )
    add("--tol", type=float, default=1e-4, help="the duality gap to reach, over the objective (default: 1e-4)")
    add("--max-rounds", type=int, help="stop after so many rounds (default: 500)")
    add = parser.add_argument_group("resources").add_argument
    add("--cache", default="auto", help="auto (default), none, or a folder")
    add("--cache-dtype", choices=("float16", "bfloat16"), help="for a cache folder")
    add("--memory", help="the most to allocate, such as 2GB")
    add("--checkpoint", type=Path, help="write after each round, and resume from, this file")


def _notes(train: Split) -> dict[str, Any]:
    return {"image_shape": list(train.shape) if train.is_images else None, **train.notes}


def open_splits(args: argparse.Namespace, conventions: float = math.inf) -> tuple[Split, Split | None]:
    numeric = LOSSES[args.loss].task == "regression"
    if args.image_size is not None and args.image_size < 1:
        raise ValueError(f"--image-size must be at least 1, not {args.image_size}")
    if args.test_labels and not args.test:
        raise ValueError("--test-labels goes with --test")
    for path in filter(None, (args.save, args.plot)):
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(f"cannot save to {path}: give a file in a folder that exists and can be written")
    if args.plot and args.plot.suffix[1:].lower() not in (formats := new_figure(1).canvas.get_supported_filetypes()):
        raise ValueError(f"--plot takes a file that ends in one of {', '.join(formats)}")
    columns = Columns(
        target=args.target,
        groups=args.groups,
        ignored=args.ignore,
        categorical=args.categorical,
        skips_unlabelled=args.missing_targets == "ignore",
        header=args.header,
        delimiter=args.delimiter,
        series=args.features == "series",
    )
    if args.backbone and args.features in (*IMAGE_MAPS, "series"):
        raise ValueError("after a --backbone, choose --features from none, relu, fourier and nystrom")
    wanted = Wanted(
        backbone=args.backbone
        and Pretrained(args.backbone, *named_backbone(args.backbone, args.weights, args.image_size)),
        labels=args.labels,
        numeric=numeric,
        ignore_index=args.ignore_index,
        side=args.image_size,
        conventions=conventions,
        columns=columns,
    )
    train = open_split(args.data, args.data_dir, "train", wanted)
    if ((args.ignore or args.categorical) and "encodings" not in train.notes) or (args.groups and train.groups is None):
        raise ValueError(f"--ignore, --categorical and --groups name columns of a table, and {args.data} is not one")
    if args.target and not train.notes.get("target"):
        raise ValueError(f"--target goes with a table that has that column, and {args.data} is not one")
    if not numeric and (remark := remark_on_real_labels(train.y)):
        train = replace(train, remarks=[*train.remarks, remark])
    kind = features_of(args, train, conventions)
    train = as_images(train) if kind in IMAGE_MAPS else train
    if not args.test and not has_test_split(args.data):
        return train, None
    wanted = like_training(_notes(train), replace(wanted, labels=args.test_labels, ignore_index=None))
    test = open_split(args.test or args.data, args.data_dir, "test", wanted)
    test = as_images(test, train.shape[0]) if kind in IMAGE_MAPS else test
    if math.prod(test.shape) != math.prod(train.shape) and kind != "series":
        raise ValueError(f"the test rows have shape {test.shape}, and the training rows {train.shape}")
    return train, test


def run(args: argparse.Namespace) -> None:
    device = device_of(args)
    with ranks_of_torchrun(device) as handle:
        group = Group(handle)
        conventions = math.inf if args.checkpoint is None else open_checkpoint(args.checkpoint, group).conventions
        for turn in (True, False):  # rank 0 goes first, so that only it downloads
            with group.together():
                if turn == (group.rank == 0):
                    train, test = open_splits(args, conventions)
        for remark in () if group.rank else [*train.remarks, *(test.remarks if test else ())]:
            print(remark, file=sys.stderr if args.json else sys.stdout, flush=True)
        head = build_head(args, train, device, conventions)
        mine = train.shard(group.rank, group.size)
        started = time.perf_counter()
        head.fit(
            mine.batches,
            mine.y,
            groups=mine.groups,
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
        write_model(head, args.save, _notes(train))
    assert head.report is not None
    if args.plot:
        head.report.plot(args.plot)
    part, found = "training" if test is None else "test", scores(head, test or train)
    if args.json:
        results = {f"{part}_{name}": value for name, value in found.items()}
        print(json.dumps({**asdict(head.report), **results, "total_seconds": seconds}))
        return
    print(head.report)
    print(
        (f"{part} error {found['error']:.2%}" if "error" in found else f"{part} R² {found['r2']:.4f}")
        + (" (on the rows that were fitted, as there is no test data)" if test is None else "")
    )
    if args.save:
        print(f"saved to {args.save}")
