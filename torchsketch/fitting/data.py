"""The rows and targets of a fit, and the statistics that its passes gather."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsketch.backend.buffer import GrowingBuffer
from torchsketch.backend.precision import accumulation_dtype
from torchsketch.backend.random import Random, Stream
from torchsketch.fitting.copies import first_copies, keys_of_copies
from torchsketch.fitting.default_l2 import target_mean, target_spreads
from torchsketch.fitting.reader import RowReader
from torchsketch.fitting.watch import InputWatch
from torchsketch.inputs.empty_classes import EmptyClasses, find_empty_classes
from torchsketch.inputs.loaders import warn_of_padding
from torchsketch.inputs.matching import row_hashes
from torchsketch.inputs.sources import Source
from torchsketch.inputs.targets import Targets, encode_targets
from torchsketch.planning.plan import Storage
from torchsketch.planning.settings import Settings
from torchsketch.stream.moments import Moments, MomentSums, moment_sums
from torchsketch.stream.outliers import Inliers, find_inliers
from torchsketch.stream.rows import Rows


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
