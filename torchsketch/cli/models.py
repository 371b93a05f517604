"""From `train`'s options to a feature map and a head."""

import argparse
import math
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from torchsketch.cli.datasets import Split, looks_like_images
from torchsketch.features.base import FeatureMap
from torchsketch.features.conv_kernel import ConvKernelFeatures
from torchsketch.features.convolution import RandomConvFeatures
from torchsketch.features.fourier import RandomFourierFeatures
from torchsketch.features.nystrom import NystromFeatures
from torchsketch.features.relu import RandomReLUFeatures
from torchsketch.features.row_map import RowMap
from torchsketch.features.series import TimeSeriesFeatures
from torchsketch.heads.base import KEYWORDS, BaseHead
from torchsketch.heads.kernel import SketchedKernelHead
from torchsketch.heads.linear import SketchedLinearHead
from torchsketch.kernels.radial import MATERN

IMAGE_MAPS = ("conv-kernel", "conv")
_UNSTRIDED_SIDE = 64  # a larger image gets a stride, so that it costs no more than one of this side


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
