"""One pass that applies a fitted head to the user's data."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsketch.features.frozen import Frozen
from torchsketch.inputs.prefetch import prefetched
from torchsketch.inputs.sources import Source
from torchsketch.stream.feature_blocks import features_of


def apply_to_source(
    source: Source, features: Frozen | None, head: Callable[[Tensor], Tensor], like: Tensor, outputs: int
) -> Tensor:
    """Return `head` of every row's features, (n, outputs), on the device and in the type of `like`."""
    size, parts = 64, [like.new_empty(0, outputs)]
    blocks = source.blocks(lambda: size)  # the first block tells how large the others can be
    for raw in prefetched(blocks, like.device):
        block = features_of(raw, features, source, like.device)
        parts.append(head(block))
        size = min(max((1 << 22) // max(block.shape[1], raw.numel() // raw.shape[0]), 64), 8192)
    logits = torch.cat(parts)
    finite = torch.isfinite(logits).all(1)
    if not finite.all():
        raise ValueError(f"{source.locate(int(finite.int().argmin()))} gives NaN or infinity; check the inputs")
    return logits
