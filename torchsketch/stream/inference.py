"""One pass that applies a fitted head to the user's data."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsketch.backbones.frozen import Frozen
from torchsketch.backend.devices import sizes
from torchsketch.backend.prefetch import prefetched
from torchsketch.inputs.scale import InputScale
from torchsketch.inputs.sources import Source
from torchsketch.inputs.targets import LabelEncoding
from torchsketch.stream.feature_blocks import features_of


def apply_to_source(
    source: Source,
    features: Frozen | None,
    head: Callable[[Tensor], Tensor],
    like: Tensor,
    encoding: LabelEncoding,
    reduce: Callable[[Tensor], Tensor],
) -> Tensor:
    """Return `reduce` of every row's logits, block by block. `like` has the logits' device and type."""
    size, start, scale, usual = 64, 0, InputScale(), sizes(like.device)
    parts = [reduce(like.new_empty(0, encoding.outputs))]
    finite = [like.new_empty(0, dtype=torch.bool)]
    blocks = source.blocks(lambda: size)  # the first block tells how large the others can be
    for raw in prefetched(blocks, like.device):
        block, start = features_of(raw, start, features, source, like.device), start + raw.shape[0]
        logits = head(block)
        scale.add(raw)
        parts.append(reduce(logits))
        finite.append(torch.isfinite(logits).all(1))
        size = min(max(usual.block // max(block.shape[1], raw.numel() // raw.shape[0]), 64), usual.feature_rows)
    if not (sound := torch.cat(finite)).all():
        raise ValueError(f"{source.locate(int(sound.int().argmin()))} gives NaN or infinity; check the inputs")
    scale.warn_if_unlike(encoding.input_scale)
    return torch.cat(parts)
