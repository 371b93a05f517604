"""Repeatable passes over this rank's rows of A."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsketch.data.arrays import row_norms
from torchsketch.data.feature_blocks import FeatureBlocks
from torchsketch.data.stores import Store
from torchsketch.features.bundle import Inputs
from torchsketch.ops.devices import queues_work
from torchsketch.ops.group import Group
from torchsketch.ops.matrix import Blocks, Matrix, RowBlocks
from torchsketch.ops.memory import GrowingBuffer
from torchsketch.ops.monitor import Monitor
from torchsketch.ops.outliers import outlier_rows
from torchsketch.ops.sparse import shifted
from torchsketch.ops.transfers import fetch

Observer = Callable[[slice, Inputs, Tensor], None]  # of a block's rows, inputs and rows of A


class Rows(RowBlocks):
    """The first pass checks, counts and stores the rows, and shows them to the `observers`.

    After it `n_rows` is known, with `norms` of the rows of A and `raw_norms` of the features before centring,
    both on the host.
    """

    def __init__(self, computed: FeatureBlocks, store: Store, group: Group, monitor: Monitor) -> None:
        self.computed, self.store, self.group, self.monitor = computed, store, group, monitor
        self.n_rows, self.n_columns, self.dtype, self.device = 0, computed.n_features, computed.dtype, computed.device
        self.observers: list[Observer] = []

    @property
    def matrix(self) -> Matrix | None:
        """A itself, if it is one dense tensor in memory."""
        held = self.store.matrix
        return None if held is None else Matrix(held.values, self.device, self.group, held.offset)

    def offset_logits(self, weights: Tensor) -> Tensor:
        """Return what centring took off the logits of `weights` (k, d), in float64 on the host."""
        if self.computed.offset is None:
            return torch.zeros(len(weights), dtype=torch.float64, device="cpu")
        return weights.cpu().double() @ self.computed.offset.cpu().double()

    def outliers_by_norm(self, sample_weight: Tensor) -> Tensor | None:
        return outlier_rows(self.norms.double().square(), sample_weight, self.group)

    def _check_finite(self, norms: Tensor, start: int) -> None:
        if not torch.isfinite(norms).all():
            row = start + int((~torch.isfinite(norms)).int().argmax())
            origin = "the inputs" if self.computed.features is None else "the inputs and the feature map's output"
            raise ValueError(
                f"{self.computed.source.locate(row)} holds NaN or infinity, a masked cell, or a value too large for "
                f"{self.store.stored or self.dtype}; check {origin}"
            )

    def _first_pass(self) -> Blocks:
        offset, empty = self.computed.offset, torch.empty(0, dtype=self.dtype, device=self.device)
        norms = GrowingBuffer(empty)
        raw_norms = norms if offset is None else GrowingBuffer(empty)
        for raw in self.computed.inputs():
            rows = slice(self.n_rows, self.n_rows + raw.shape[0])
            block, self.n_rows = self.store.add(raw, rows.start), rows.stop
            norms.append(row_norms(block))
            if offset is not None:
                raw_norms.append(row_norms(shifted(block, offset)))
            if not queues_work(self.device):
                self._check_finite(norms.values[rows], rows.start)
            for observer in self.observers:
                observer(rows, raw, block)
            yield rows, block
        self.norms, self.raw_norms = fetch(norms.values.clone(), raw_norms.values.clone())
        self._check_finite(self.norms, 0)
        self.store, self.observers = self.store.finish(self.raw_norms), []

    def blocks(self, vectors: int = 1) -> Blocks:
        self.passes += 1
        self.monitor.start_pass(self.passes, self.n_rows or self.computed.source.length)
        with self.group.together():
            for rows, block in self._first_pass() if self.passes == 1 else self.store.blocks(vectors):
                yield rows, block
                self.monitor.advance(block.shape[0])

    def _of_the_matrix(self, blocks: Callable[[Matrix, int], Blocks], vectors: int) -> Blocks:
        if not self.passes or (matrix := self.matrix) is None or matrix.values.dtype == self.dtype:
            return self.blocks(vectors)
        self.passes += 1
        return blocks(matrix, vectors)

    def stored_blocks(self, vectors: int = 1) -> Blocks:
        return self._of_the_matrix(Matrix.stored_blocks, vectors)

    def operands(self, vectors: int = 1) -> Blocks:
        return self._of_the_matrix(Matrix.operands, vectors)

    def survey(self) -> None:
        """Take the first pass, unless something else has."""
        for _ in () if self.passes else self.blocks():
            pass
