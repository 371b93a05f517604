"""Rows that are computed again in every pass, and checked against the first."""

import torch
from torch import Tensor

from torchsketch.backbones.bundle import Inputs
from torchsketch.backend.buffer import GrowingBuffer
from torchsketch.backend.devices import queues_work
from torchsketch.backend.matrix import Blocks
from torchsketch.backend.transfers import send
from torchsketch.inputs.matching import CHANGED, RowMatcher, fingerprint
from torchsketch.stream.feature_blocks import FeatureBlocks
from torchsketch.stream.stores.base import Store

_DRIFT, _COARSE_DRIFT = 1e-4, 1e-2  # that rounding explains: in float32, and in half precision or TF32 convolutions


class RecomputedStore(Store):
    name, kept = "none", False

    def __init__(self, computed: FeatureBlocks) -> None:
        self._computed = computed
        self._matcher = None if computed.source.in_order else RowMatcher()
        self._prints = GrowingBuffer(torch.empty(2, 0, dtype=computed.dtype, device=computed.device))

    def remember(self, raw: Inputs, block: Tensor) -> None:
        if self._matcher is not None:
            self._matcher.record(raw)
        self._prints.append(fingerprint(block))

    def add(self, raw: Inputs, start: int) -> Tensor:
        block = self._computed.compute(raw, start)
        self.remember(raw, block)
        return block

    def finish(self, norms: Tensor) -> Store:
        self._norms = send(norms, self._computed.device)
        return self

    def blocks(self, vectors: int) -> Blocks:
        computed, start, drift = self._computed, 0, self._norms.new_zeros(())
        if self._matcher is not None:
            self._matcher.restart()
        for raw in computed.inputs():
            rows = slice(start, start + raw.shape[0]) if self._matcher is None else self._matcher.find(raw)
            rows = send(rows, computed.device) if isinstance(rows, Tensor) else rows
            block, start = computed.compute(raw, start), start + raw.shape[0]
            before, now = self._prints.values[:, rows], fingerprint(block)
            sizes = (before[1] + now[1] + self._norms[rows]).clamp_min(torch.finfo(block.dtype).tiny)
            drift = torch.maximum(drift, ((now[0] - before[0]).abs() / sizes).max())
            yield rows, block
        if start != len(self._norms):
            raise ValueError(CHANGED.format(what=f"the data goes from {len(self._norms)} rows to {start}"))
        coarse = computed.native in (torch.float16, torch.bfloat16) or queues_work(computed.device)
        if not float(drift) <= (_COARSE_DRIFT if coarse else _DRIFT):
            raise ValueError(CHANGED.format(what="the features of the same inputs change"))
