"""One pass that applies a fitted head to the user's data."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchsketch.backbones.bundle import Inputs
from torchsketch.backbones.frozen import Frozen
from torchsketch.backend.devices import sizes
from torchsketch.backend.prefetch import prefetched
from torchsketch.features.pooling import PooledMap
from torchsketch.inputs.scale import InputScale
from torchsketch.inputs.sources import Source
from torchsketch.inputs.targets import LabelEncoding
from torchsketch.stream.feature_blocks import features_of


def warn_of_another_size(raw: Inputs, features: Frozen | None, encoding: LabelEncoding | None) -> None:
    """The image maps take any size, but their filters see things at one scale."""
    first = features.first_map if features else None
    if not isinstance(first, PooledMap) or first.series_channels or encoding is None or encoding.sizes_vary:
        return
    fitted, given = (encoding.row_shape or [])[-2:], list(raw.shape[1:])[-2:]
    if len(fitted) == len(given) == 2 and fitted != given:
        warnings.warn(
            "the images are {} × {} pixels, but all those of the fit were {} × {}; resize them to that size, unless "
            "things in them are as many pixels across as they were".format(*given, *fitted),
            stacklevel=2,
        )


def apply_to_source(
    source: Source,
    features: Frozen | None,
    head: Callable[[Tensor], Tensor],
    like: Tensor,
    encoding: LabelEncoding,
    reduce: Callable[[Tensor], Tensor],
) -> Tensor:
    """Return `reduce` of every row's logits, block by block. `like` has the logits' device and type."""
    size, start, scale, usual = 64, 0, InputScale(features.first_map if features else None), sizes(like.device)
    parts = [reduce(like.new_empty(0, encoding.outputs))]
    finite = [like.new_empty(0, dtype=torch.bool)]
    blocks = source.blocks(lambda: size)  # the first block tells how large the others can be
    for raw in prefetched(blocks, like.device):
        block, start = features_of(raw, start, features, source, like.device), start + raw.shape[0]
        logits = head(block)
        scale.add(raw)
        warn_of_another_size(raw, features, encoding)
        parts.append(reduce(logits))
        finite.append(torch.isfinite(logits).all(1))
        size = min(max(usual.block // max(block.shape[1], raw.numel() // raw.shape[0]), 64), usual.feature_rows)
    if not (sound := torch.cat(finite)).all():
        raise ValueError(
            f"{source.locate(int(sound.int().argmin()))} gives NaN or infinity; check the inputs, and any masked cells"
        )
    scale.warn_if_unlike(encoding.input_scale)
    return torch.cat(parts)
