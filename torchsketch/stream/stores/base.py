"""What every store provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import torch
from torch import Tensor

from torchsketch.backbones.bundle import Inputs
from torchsketch.backend.matrix import Blocks, Matrix


class Store(ABC):
    """`add` takes the first pass, block by block; `finish` then gives the store that serves the later passes."""

    name = "memory"  # as the report gives it
    kept = True  # whether later passes avoid the source and the feature map
    entries = 0  # of sparse rows
    stored: torch.dtype | None = None  # the features' type in the store, if it is another
    matrix: Matrix | None = None  # A itself, if it is one dense tensor

    @abstractmethod
    def add(self, raw: Inputs, start: int) -> Tensor:
        """Return the rows of A for these inputs, keeping what later passes need."""

    def finish(self, norms: Tensor) -> "Store":
        """`norms` are those of all the rows' features, on the host."""
        return self

    @abstractmethod
    def blocks(self, vectors: int) -> Blocks: ...


def in_turn(blocks: Iterable[Tensor]) -> Blocks:
    """Give consecutive blocks their rows."""
    start = 0
    for block in blocks:
        yield slice(start, start + block.shape[0]), block
        start += block.shape[0]
