"""From blocks of inputs to blocks of A."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import torch
from torch import Tensor

from torchsketch.data.arrays import as_sparse, is_sparse
from torchsketch.data.moments import large_offset
from torchsketch.data.sources import NO_ROWS_COUNT, Source
from torchsketch.features.bundle import Inputs
from torchsketch.features.frozen import Frozen, send_inputs
from torchsketch.features.padding import group_by_group
from torchsketch.ops.devices import HOST
from torchsketch.ops.group import Group
from torchsketch.ops.memory import allocate
from torchsketch.ops.precision import working_dtype
from torchsketch.ops.sparse import shifted, with_values
from torchsketch.ops.transfers import prefetched, send

OPENING_ROWS = 64  # of the first block, whose features tell how large the others can be
# Some backbones leave entries near 1e-33, far below the rounding of any sum. Their products are denormal numbers,
# which make a CPU crawl.
_NEGLIGIBLE = 1e-20


def features_of(
    raw: Inputs, start: int, features: Frozen | None, source: Source, device: torch.device, out: Tensor | None = None
) -> Tensor:
    """Send the source's inputs from row `start` to `device`, as stored, and return their features (rows, d)."""
    first_map = None if features is None else features.first_map
    if first_map is not None and isinstance(raw, Tensor) and raw.device == HOST and not is_sparse(raw):
        first_map.check(raw, lambda row: source.locate(start + row))
        if features is not None and (groups := first_map.length_groups(raw)):  # a device would have to wait to tell
            return group_by_group(lambda some: features.block(some, source.batch_rows), raw, groups)
    inputs = send_inputs(raw, device)
    if features is not None:
        dense = inputs.to_dense() if isinstance(inputs, Tensor) and is_sparse(inputs) else inputs
        return features.block(dense, source.batch_rows, out)
    assert isinstance(inputs, Tensor)
    return inputs if is_sparse(inputs) else inputs.flatten(1)


def _blurred_column(block: Tensor) -> int | None:
    """Return a column, such as Unix times, that float32 would round by a real share of its range, or None."""
    if is_sparse(block) or block.dtype not in (torch.float64, torch.int64, torch.int32):
        return None
    values = block.cpu().double()
    errors, ranges = (values - values.float()).abs().amax(0), values.amax(0) - values.amin(0)
    is_blurred = (errors > 1e-4 * ranges) & (errors < torch.inf) & ((ranges > 0) | (not block.is_floating_point()))
    return int(is_blurred.int().argmax()) if is_blurred.any() else None


@dataclass(eq=False)
class FeatureBlocks:
    """Computes the rows of A: the features of `source`, in `dtype`, less `offset` if there is one.

    `first` is this rank's opening block and its features, until the first pass has used them.
    """

    source: Source
    features: Frozen | None
    device: torch.device
    dtype: torch.dtype
    n_features: int = 0
    native: torch.dtype = torch.float32  # the type that the features come in
    sparse: bool = False
    offset: Tensor | None = None
    negligible: float = 0.0  # entries up to this size become zero
    first: tuple[Inputs, Tensor] | None = None
    block_rows: int = OPENING_ROWS
    _opened: Iterator[Inputs] | None = None
    _buffer: Tensor | None = None

    def open(self, group: Group, follows_data: bool) -> None:
        """Read the first block, and agree with the other ranks on what the rows are like.

        If `follows_data`, float64 features raise `dtype`, and so do integers that are too large for float32.
        """
        self._opened = self.source.blocks(lambda: self.block_rows)
        with group.together():
            raw = next(self._opened, None)
            first = None if raw is None else features_of(raw, 0, self.features, self.source, self.device)
        seen = group.gather_given(None if first is None else (first.shape[1], first.dtype, is_sparse(first)))
        if not seen and any(group.gather(self.source.dropped > 0)):
            raise ValueError(NO_ROWS_COUNT)
        if not seen:
            raise ValueError("the data is empty: it gave no rows (with drop_last=True, is a batch larger than it?)")
        if len({part[0] for part in seen}) > 1:
            raise ValueError(f"the ranks' rows differ in width: {[part[0] for part in seen]}")
        self.n_features, self.native, self.sparse = *seen[0][:2], any(part[2] for part in seen)
        blurred = group.gather_given(None if first is None or self.dtype == torch.float64 else _blurred_column(first))
        if follows_data and (blurred or any(part[1] == torch.float64 for part in seen)):
            self.dtype = working_dtype(torch.float64, self.device)
        if blurred and self.dtype != torch.float64:
            warnings.warn(
                f"feature {blurred[0]} is so large for its spread that float32 blurs its values; subtract a typical "
                "value from it, or fit a float64 head",
                stacklevel=2,
            )
        if raw is not None and first is not None:
            self.first = raw, self._cast(as_sparse(first) if self.sparse else first, None)
        if self.first is not None and not self.sparse and (self.device, self.dtype) == (HOST, torch.float32):
            sizes = self.first[1][:8].abs()
            if ((sizes > 0) & (sizes < _NEGLIGIBLE * sizes.max().clamp_max(1))).float().mean() > 1e-3:
                self.negligible = _NEGLIGIBLE * min(float(sizes.max()), 1)

    def find_offset(self, group: Group) -> None:
        """Look for a large offset in the first block. If there is one, it will be subtracted from all rows."""
        mine = None if self.first is None else large_offset(self.first[1])
        found = group.gather_given(None if mine is None else mine.cpu())
        self.offset = send(found[0], self.device) if found else None

    @property
    def alters(self) -> bool:
        """Whether the rows of A differ from the features, by centring or by flushing tiny entries to zero."""
        return self.offset is not None or self.negligible > 0

    @property
    def kept_dtype(self) -> torch.dtype:
        """The type in which features are kept in memory: half precision stays as it came."""
        is_half = self.native in (torch.float16, torch.bfloat16) and self.dtype == torch.float32
        return self.native if is_half else self.dtype

    def inputs(self) -> Iterator[Inputs]:
        """Yield the inputs of one pass. The first goes on from the opening block."""
        opened, self._opened = self._opened, None
        if opened is None:
            return prefetched(self.source.blocks(lambda: self.block_rows), self.device)
        return chain([] if self.first is None else [self.first[0]], prefetched(opened, self.device))

    def scratch(self, count: int) -> Tensor:
        if self._buffer is None:
            self._buffer = allocate((max(self.block_rows, OPENING_ROWS), self.n_features), self.dtype, self.device)
        return self._buffer[:count]

    def release(self) -> None:
        self._buffer = self.first = None

    def _cast(self, block: Tensor, out: Tensor | None) -> Tensor:
        if is_sparse(block):
            return with_values(block, block.values().to(self.dtype))
        return block.to(self.dtype) if out is None or block.dtype == self.dtype else out.copy_(block)

    def uncentred(self, raw: Inputs, start: int, out: Tensor | None = None) -> Tensor:
        if self.first is not None and raw is self.first[0]:
            block, self.first = self.first[1], None
            return block
        if out is None and not self.sparse:
            out = self.scratch(raw.shape[0])
        block = features_of(raw, start, self.features, self.source, self.device, out)
        if self.kept_dtype not in (self.dtype, block.dtype):
            self.native = self.dtype  # a later batch is more precise than the first
        if block.shape[1] != self.n_features:
            raise ValueError(
                f"{self.source.locate(start)} has {block.shape[1]} features, and those before it {self.n_features}"
                "; for a label at each token or pixel, set feature_axis"
            )
        return self._cast(as_sparse(block) if self.sparse else block.to_dense() if is_sparse(block) else block, out)

    def centred(self, block: Tensor, out: Tensor | None = None) -> Tensor:
        if self.negligible:
            out = self.scratch(len(block)) if out is None else out
            block = torch.hardshrink(block, self.negligible, out=out)
        if self.offset is None or self.sparse:
            return block if self.offset is None else shifted(block, -self.offset)
        return torch.sub(block, self.offset, out=self.scratch(len(block)) if out is None else out)

    def compute(self, raw: Inputs, start: int, out: Tensor | None = None) -> Tensor:
        """Return the rows of A from row `start`; they are in `out` if that saved a copy."""
        return self.centred(self.uncentred(raw, start, out), out)
