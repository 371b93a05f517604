"""From a source to rows of A, in the store that the planner chooses."""

from dataclasses import dataclass

import torch

from torchsketch.backbones.frozen import Frozen
from torchsketch.backend.devices import HOST, sizes
from torchsketch.backend.group import Group
from torchsketch.backend.memory import Budget
from torchsketch.backend.monitor import Monitor
from torchsketch.backend.precision import working_dtype
from torchsketch.inputs.sources import Source
from torchsketch.planning.plan import Limits, Storage
from torchsketch.planning.storage import plan_storage
from torchsketch.stream.feature_blocks import OPENING_ROWS, FeatureBlocks
from torchsketch.stream.rows import Rows
from torchsketch.stream.stores.base import Store
from torchsketch.stream.stores.disk import DiskStore
from torchsketch.stream.stores.memory import MemoryStore, SparseStore, TensorStore
from torchsketch.stream.stores.recomputed import RecomputedStore

_BYTES_A_COLUMN = 48  # that even the leanest route takes


def limits_of(budget: Budget, group: Group) -> Limits:
    """Return what the tightest rank has left."""
    device, host = map(min, zip(*group.gather((budget.on_device, budget.left[HOST])), strict=True))
    return Limits(device, None if budget.device == HOST else host, budget.folder is not None)


@dataclass(frozen=True, kw_only=True)
class RowReader:
    """Turns sources into rows of A, within one budget."""

    features: Frozen | None
    budget: Budget
    group: Group
    monitor: Monitor
    keep: bool
    cache_dtype: torch.dtype | None
    centres: bool
    may_use_disk: bool

    def _store(self, computed: FeatureBlocks, storage: Storage) -> Store:
        source, budget = computed.source, self.budget
        if computed.first is None:
            return TensorStore(
                torch.empty(0, computed.n_features, dtype=computed.dtype, device=budget.device), computed
            )
        if storage.kind == "tensor" and source.whole is not None:
            return TensorStore(source.whole.flatten(1), computed)
        if storage.kind == "sparse":
            if budget.folder is not None or not (self.keep or source.in_order):
                raise ValueError("sparse batches are kept in memory as they are; use cache='auto'")
            return SparseStore(computed, budget)
        store: Store = RecomputedStore(computed)
        if storage.kind == "disk" and budget.folder is not None:
            store = DiskStore(computed, budget.folder, self.cache_dtype)
        elif storage.kind == "memory":
            may_overflow = source.length is None and not source.one_shot
            store = MemoryStore(
                computed, budget, RecomputedStore(computed) if may_overflow else None, self.may_use_disk
            )
            store.reserve(source.length or OPENING_ROWS)
        size = 3 * storage.block_rows * computed.n_features * computed.dtype.itemsize
        budget.require(size, "one block of features", "use fewer features")
        return store

    def open(self, source: Source, dtype: torch.dtype, follows_data: bool) -> tuple[Rows, Storage]:
        device, whole = self.budget.device, source.whole
        with self.group.together():
            if source.one_shot and not self.keep and self.budget.folder is None:
                raise ValueError(
                    "the data is a one-shot iterator, and a fit takes several passes; pass something that can "
                    "be iterated again, or use cache='auto'"
                )
        computed = FeatureBlocks(source, self.features, device, working_dtype(dtype, device))
        computed.open(self.group, follows_data)
        with self.group.together():  # before anything as wide as a row is made
            what = f"the weights and statistics of {computed.n_features:,} features"
            self.budget.check(_BYTES_A_COLUMN * computed.n_features, what, "use fewer features, as by hashing them")
        if self.centres:
            computed.find_offset(self.group)
        raw = None if computed.first is None else computed.first[0]
        usable = (
            self.features is None
            and whole is not None
            and whole.dtype == computed.kept_dtype
            and (whole.dtype != computed.dtype or not computed.alters)  # half precision is centred as it is read
            and (whole.is_contiguous() or (whole.ndim == 2 and 1 in whole.stride()))
        )
        storage = plan_storage(
            rows=source.length,
            row_bytes=computed.n_features * computed.dtype.itemsize,
            kept_bytes=computed.n_features * computed.kept_dtype.itemsize,
            input_bytes=1 if raw is None else raw.numel() // raw.shape[0] * raw.element_size(),
            sparse=computed.sparse,
            in_place=usable and whole is not None and whole.device == device,
            on_host=usable and whole is not None and whole.device == HOST,
            keep=self.keep,
            sizes=sizes(device),
            limits=limits_of(self.budget, Group()),
        )
        computed.block_rows = storage.block_rows
        with self.group.together():
            return Rows(computed, self._store(computed, storage), self.group, self.monitor), storage
