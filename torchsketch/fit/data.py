"""The rows and targets of a fit, and the statistics that its passes gather."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsketch.data.feature_blocks import OPENING_ROWS, FeatureBlocks
from torchsketch.data.loaders import warn_of_padding
from torchsketch.data.matching import row_hashes
from torchsketch.data.moments import Inliers, Moments, MomentSums, find_inliers, moment_sums
from torchsketch.data.rows import Rows
from torchsketch.data.sources import Source
from torchsketch.data.stores import DiskStore, MemoryStore, RecomputedStore, SparseStore, Store, TensorStore
from torchsketch.data.targets import EmptyClasses, Targets, encode_targets, find_empty_classes
from torchsketch.features.frozen import Frozen
from torchsketch.fit.plan import Limits, Storage, plan_storage
from torchsketch.fit.settings import Settings
from torchsketch.fit.watch import InputWatch
from torchsketch.ops.devices import HOST, sizes
from torchsketch.ops.group import ALONE, Group
from torchsketch.ops.memory import Budget, GrowingBuffer
from torchsketch.ops.monitor import Monitor
from torchsketch.ops.outliers import capped_variances, outlier_rows, typical_row
from torchsketch.ops.precision import accumulation_dtype, working_dtype
from torchsketch.ops.random import Random, Stream

_STRENGTH = 0.05

_FEW_DISTINCT = 20  # with fewer distinct inputs, or one in so many rows, new rows will have the same inputs again
_REPLICATED = 0.1  # the share of repeated inputs with differing targets, from which all repeats are replicates

_BYTES_A_COLUMN = 48  # that even the leanest route takes


# The default l2.


def default_l2(spread: float, n_rows: float) -> float:
    """Return the default l2, given the mean squared distance `spread` of the rows from their centre."""
    return _STRENGTH * (spread or 1) / n_rows


def row_spread(moments: Moments, bias: bool) -> float:
    """Return the rows' mean squared distance from their mean, or without a bias from the origin."""
    return float(capped_variances(moments.variance + moments.mean.square() * (not bias)).sum())


def target_spreads(truth: Tensor, sample_weight: Tensor, group: Group) -> Tensor:
    """Return the mean absolute deviation of each column of real targets (n, k), excluding outlier rows."""
    typical = group.gather_given(typical_row(truth).nan_to_num() if len(truth) else None)[0]
    if (outliers := outlier_rows((truth - typical).square().nansum(1), sample_weight, group)) is not None:
        sample_weight = sample_weight * ~outliers
    return known_mean((truth - target_mean(truth, sample_weight, group)).abs(), sample_weight, group).nan_to_num()


def known_mean(values: Tensor, sample_weight: Tensor, group: Group = ALONE) -> Tensor:
    """Return the weighted mean (k,) of each column of `values` (n, k), skipping NaN. One with nothing else has NaN."""
    totals, masses = sample_weight @ values, sample_weight.sum().expand(values.shape[1])
    if totals.isnan().any():
        totals = sample_weight @ values.nan_to_num(0, torch.inf)
        masses = sample_weight @ (~values.isnan()).double()
    totals, masses = group.host_all_reduce(torch.stack([totals, masses]))
    return totals / masses


def target_mean(truth: Tensor, sample_weight: Tensor, group: Group) -> Tensor:
    mean = known_mean(truth, sample_weight, group)
    return (mean + known_mean(truth - mean, sample_weight, group)).nan_to_num()  # so that it is exact for constants


# Telling exact copies of a row, which must be held out together, from replicates, which must not.


def first_copies(keys: Tensor) -> Tensor:
    """Return, for each row, the first row with the same key."""
    groups, rows = keys.unique(return_inverse=True)[1], torch.arange(len(keys), device="cpu")
    return rows.scatter_reduce(0, groups, rows, "amin", include_self=False)[groups]


def keys_of_copies(inputs: Tensor, targets: Tensor, own_keys: Tensor | None, group: Group) -> Tensor:
    """Return a key (n,) that exact copies of a row share, given hashes of the rows' `inputs` and `targets`.

    A copy on the other side of a split gives its target away. A replicate is a new measurement at the same inputs, as
    new rows will be too, so it gets its `own_keys` entry. Few labels repeat by chance, so rows that agree are taken for
    replicates wherever many others disagree.
    """
    parts = group.gather(torch.stack([inputs, targets]))
    (inputs, targets) = torch.cat(parts, 1)
    start = sum(part.shape[1] for part in parts[: group.rank])
    mine = slice(start, start + parts[group.rank].shape[1])
    own_keys = torch.arange(len(inputs), device="cpu")[mine] if own_keys is None else own_keys
    firsts = first_copies(inputs)
    sizes = torch.bincount(firsts, minlength=len(firsts))
    differs = torch.bincount(firsts[targets != targets[firsts]], minlength=len(firsts)) > 0
    n_distinct, pairs = int((sizes > 0).sum()), inputs + targets * 0x2545F4914F6CDD1D
    if differs.any() and 2 * len(targets.unique()) > len(pairs.unique()):  # such targets do not repeat by chance
        return torch.where(differs[firsts], pairs, inputs)[mine]
    if n_distinct < max(_FEW_DISTINCT, len(inputs) / _FEW_DISTINCT) or differs.sum() > _REPLICATED * (sizes > 1).sum():
        return own_keys
    return torch.where(differs[firsts][mine], own_keys, inputs[mine])


# From a source to rows of A, in the store that the planner chooses.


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


@dataclass(kw_only=True)
class TrainingData:
    """This rank's rows of A and their targets, with the statistics that passes over them gather."""

    source: Source
    rows: Rows
    storage: Storage
    reader: RowReader
    settings: Settings
    outputs: int | None  # as the head declares them
    labels: list[Any]  # that are classes even if no row that counts has them
    labelled_early: bool  # whether the targets are known without a pass
    groups: Tensor | None  # a key for each input
    hooks: list[str]  # the parts of the feature map whose output a hook changes
    drops_empty_classes: bool
    watch: InputWatch
    sums: MomentSums | None = None
    hashes: GrowingBuffer = field(default_factory=lambda: GrowingBuffer(torch.empty(0, dtype=torch.long, device="cpu")))

    @property
    def accumulation_dtype(self) -> torch.dtype:
        return accumulation_dtype(self.rows.device)

    def random(self, stream: Stream) -> Random:
        """Return this rank's generator for one purpose."""
        return Random(self.settings.seed, stream, self.rows.group.rank + 1, device=self.rows.device)

    def measure_in_first_pass(self) -> None:
        sums = self.sums = MomentSums(self.rows.n_columns, self.rows.dtype, self.rows.device, self.settings.standardize)
        self.rows.observers.append(lambda rows, raw, block: sums.add(block, self.source.weights_of(rows)))

    def hash_in_first_pass(self) -> None:
        self.rows.observers.append(lambda rows, raw, block: self.hashes.append(row_hashes(raw)))

    @cached_property
    def empty_classes(self) -> EmptyClasses | None:
        """The classes that are left out of the problem, if there are any."""
        settings = self.settings
        has_no_minimum = settings.loss.shift_invariant and settings.bias and not settings.label_smoothing
        if not (has_no_minimum and self.drops_empty_classes):
            return None
        return find_empty_classes(self.declared_targets, self.rows.group)

    @cached_property
    def targets(self) -> Targets:
        declared = self.declared_targets
        return declared if self.empty_classes is None else self.empty_classes.left_out_of(declared, stand_in=0)

    @cached_property
    def declared_targets(self) -> Targets:
        if not self.labelled_early:
            self.rows.survey()
        settings, group = self.settings, self.rows.group
        warn_of_padding(self.source, group)
        weighing = settings.class_weight, settings.label_smoothing
        return encode_targets(self.source, settings.loss.task, self.outputs, self.labels, *weighing, group)

    @cached_property
    def targets_summary(self) -> str:
        """A checksum of the targets and their pairing with the rows, by which a checkpoint recognises them."""
        truth = self.targets.truth.nansum(1) if self.targets.truth.ndim > 1 else self.targets.truth
        mine = self.targets.sample_weight @ (truth * self.rows.raw_norms).double()
        return f"{float(self.rows.group.host_all_reduce(mine)):.5g}"

    @cached_property
    def lacks_targets(self) -> bool:
        return self.settings.allows_missing and any(self.rows.group.gather(self.targets.known is not None))

    @cached_property
    def group_count(self) -> int | None:
        """The number of groups on all ranks, or None. Groups are the user's, or else the positions of each input."""
        if self.groups is None and self.settings.feature_axis is None:
            return None
        count = len(torch.cat(self.rows.group.gather(self._group_keys().unique())).unique())
        return None if count == 1 and self.groups is None else count

    def _group_keys(self) -> Tensor:
        places, ranks = self.source.input_places(), self.rows.group
        return places * ranks.size + ranks.rank if self.groups is None else self.groups[places]

    @cached_property
    def keys(self) -> Tensor:
        """A key (n,) for each row. Rows that share a key must be held out together."""
        if self.group_count is not None:
            return self._group_keys()
        hashes, items, targets = self.hashes.values, self.source.input_places(), self.targets
        if self.source.repeats_items:  # a sampler's copies of an item may be augmented apart
            hashes = hashes[first_copies(items)]
        values = targets.truth if targets.soft is None else targets.soft
        target_hashes = row_hashes(values.reshape(len(values), math.prod(values.shape[1:])))
        own_keys = self._group_keys() if self.source.repeats_items else None
        return keys_of_copies(hashes, target_hashes, own_keys, self.rows.group)

    @cached_property
    def target_centre(self) -> Tensor:
        """The mean (k,) that is subtracted from real targets to preserve their precision, in float64 on the host."""
        targets = self.targets
        if self.settings.bias and self.settings.loss.of_residual:
            return target_mean(targets.truth, targets.sample_weight, self.rows.group)
        return targets.sample_weight.new_zeros(targets.encoding.outputs)

    @cached_property
    def target_spreads(self) -> Tensor:
        return target_spreads(self.targets.truth, self.targets.sample_weight, self.rows.group)

    @cached_property
    def l2_source_output(self) -> Tensor:
        """For each output, the one whose l2 it takes: itself, or if it is constant, the first that is not.

        With a bias, a constant output has zero weights at any l2. Its loss tends to zero, so it can neither choose an
        l2 nor be solved to a relative gap alone.
        """
        targets, outputs = self.targets, torch.arange(self.targets.encoding.outputs, device="cpu")
        if not self.settings.bias or len(outputs) == 1:
            return outputs
        if targets.encoding.classes is None:
            varies = self.target_spreads > 0
        else:
            varies = self.rows.group.host_all_reduce(targets.shares()) > 0
        if targets.encoding.kind == "multilabel":
            lacks_it = (targets.truth == 0) & (targets.sample_weight > 0)[:, None]
            varies &= self.rows.group.host_all_reduce(lacks_it.sum(0)) > 0
        return torch.where(varies, outputs, varies.int().argmax())

    @cached_property
    def _weighted_sums(self) -> MomentSums:
        self.rows.survey()
        if self.sums is not None and self.settings.class_weight is None:
            return self.sums
        return moment_sums(self.rows, self.targets.sample_weight, self.settings.standardize)

    def _uncentred(self, found: Moments) -> Moments:
        offset = self.rows.computed.offset
        return found if offset is None else replace(found, mean=found.mean + offset.cpu())

    @cached_property
    def moments(self) -> Moments:
        """Column means and variances of the features, before any centring."""
        return self._uncentred(self._weighted_sums.total(self.rows.group))

    @cached_property
    def inliers(self) -> Inliers:
        """Column means and variances, excluding outlier rows. The defaults are computed from these."""
        is_robust = self.settings.robust_defaults
        return self.inliers_under(self.targets.sample_weight) if is_robust else Inliers(self.moments)

    def inliers_under(self, sample_weight: Tensor) -> Inliers:
        found = find_inliers(self.rows, sample_weight, self._weighted_sums, self.moments)
        return replace(found, moments=self.moments if found.outliers is None else self._uncentred(found.moments))

    @property
    def scored_targets(self) -> Targets:
        """The targets with zero weight on the outliers, since a single outlier would dominate a held-out score."""
        return self.targets.without(self.outliers)

    @cached_property
    def outliers(self) -> Tensor | None:
        """A mask (n,) of the outlier rows, or None. If no moments were gathered, it is judged by the rows' norms."""
        if self.sums is not None:
            return self.inliers.outliers
        return self.rows.outliers_by_norm(self.targets.sample_weight)
