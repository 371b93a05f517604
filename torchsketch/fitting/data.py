"""Step 1 of a fit: open the data, and check all that can be checked without a pass."""

import math
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from torchsketch.backbones.frozen import Frozen
from torchsketch.backbones.hooks import changing_hooks
from torchsketch.backend.buffer import GrowingBuffer
from torchsketch.backend.group import Group
from torchsketch.backend.memory import Budget
from torchsketch.backend.monitor import Monitor
from torchsketch.backend.precision import accumulation_dtype, working_dtype
from torchsketch.backend.spread import outlier_rows
from torchsketch.fitting.calibration import calibrated
from torchsketch.fitting.copies import first_copies, keys_of_copies
from torchsketch.fitting.default_l2 import target_mean, target_spreads
from torchsketch.fitting.reader import RowReader
from torchsketch.fitting.sample import calibration_sample
from torchsketch.inputs.batches import BatchFormat
from torchsketch.inputs.empty_classes import EmptyClasses, find_empty_classes
from torchsketch.inputs.groups import group_keys
from torchsketch.inputs.loaders import open_source, warn_of_padding
from torchsketch.inputs.matching import row_hashes
from torchsketch.inputs.names import check_same_rows
from torchsketch.inputs.positions import Positions
from torchsketch.inputs.recorded import read_targets
from torchsketch.inputs.scale import InputScale
from torchsketch.inputs.sources import Source
from torchsketch.inputs.targets import Targets, encode_targets
from torchsketch.planning.plan import Storage
from torchsketch.planning.settings import FitOptions, HeadSpec, Settings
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
    input_scale: InputScale = field(default_factory=InputScale)
    sums: MomentSums | None = None
    hashes: GrowingBuffer = field(default_factory=lambda: GrowingBuffer(torch.empty(0, dtype=torch.long, device="cpu")))

    @property
    def accumulation_dtype(self) -> torch.dtype:
        return accumulation_dtype(self.rows.device)

    def weights_of(self, rows: slice) -> Tensor:
        """Return the sample weights of rows that the first pass has reached, as given, on the device."""
        given, device = self.source.between(self.source.sample_weight, rows), self.rows.device
        if not given:
            return torch.ones(rows.stop - rows.start, dtype=self.accumulation_dtype, device=device)
        return torch.cat(given).to(self.accumulation_dtype).to(device)

    def measure_in_first_pass(self) -> None:
        sums = self.sums = MomentSums(self.rows.n_columns, self.rows.dtype, self.rows.device, self.settings.standardize)
        self.rows.observers.append(lambda rows, raw, block: sums.add(block, self.weights_of(rows)))

    def hash_in_first_pass(self) -> None:
        self.rows.observers.append(lambda rows, raw, block: self.hashes.append(row_hashes(raw)))

    @cached_property
    def empty_classes(self) -> EmptyClasses | None:
        """The classes that are left out of the problem, if there are any."""
        settings = self.settings
        applies = (
            self.drops_empty_classes
            and settings.loss.shift_invariant
            and settings.bias
            and not settings.label_smoothing
        )
        return find_empty_classes(self.declared_targets, self.rows.group) if applies else None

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
        return encode_targets(
            self.source,
            settings.loss.task,
            self.outputs,
            self.labels,
            settings.class_weight,
            settings.label_smoothing,
            group,
        )

    @cached_property
    def targets_summary(self) -> str:
        """A checksum of the targets and their pairing with the rows, by which a checkpoint recognises them."""
        truth = self.targets.truth.nansum(1) if self.targets.truth.ndim > 1 else self.targets.truth
        mine = self.targets.sample_weight @ (truth * self.rows.raw_norms.cpu()).double()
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
            varies &= (
                self.rows.group.host_all_reduce(((targets.truth == 0) & (targets.sample_weight > 0)[:, None]).sum(0))
                > 0
            )
        return torch.where(varies, outputs, varies.int().argmax())

    @cached_property
    def _weighted_sums(self) -> MomentSums:
        self.rows.survey()
        if self.sums is not None and self.settings.class_weight is None:
            return self.sums
        return moment_sums(self.rows, self.targets.sample_weight, self.settings.standardize)

    def _uncentred(self, found: Moments) -> Moments:
        offset = self.rows.computed.offset
        return found if offset is None else replace(found, mean=found.mean + offset)

    @cached_property
    def moments(self) -> Moments:
        """Column means and variances of the features, before any centring."""
        return self._uncentred(self._weighted_sums.total(self.rows.group))

    @cached_property
    def inliers(self) -> Inliers:
        """Column means and variances, excluding outlier rows. The defaults are computed from these."""
        return (
            self.inliers_under(self.targets.sample_weight) if self.settings.robust_defaults else Inliers(self.moments)
        )

    def inliers_under(self, sample_weight: Tensor) -> Inliers:
        found = find_inliers(self.rows, sample_weight, self._weighted_sums, self.moments)
        return (
            Inliers(self.moments) if found.outliers is None else replace(found, moments=self._uncentred(found.moments))
        )

    @property
    def scored_targets(self) -> Targets:
        """The targets with zero weight on the outliers, since a single outlier would dominate a held-out score."""
        return (
            self.targets
            if self.outliers is None
            else replace(self.targets, sample_weight=self.targets.sample_weight * ~self.outliers)
        )

    @cached_property
    def outliers(self) -> Tensor | None:
        """A mask (n,) of the outlier rows, or None. If no moments were gathered, it is judged by the rows' norms."""
        if self.sums is not None:
            return self.inliers.outliers
        return outlier_rows(self.rows.norms.cpu().double().square(), self.targets.sample_weight, self.rows.group)


def _check_ranks_agree(features: nn.Module | None, settings: Settings, group: Group) -> None:
    """Refuse ranks that were given different problems, such as a backbone initialised apart on each."""
    state = {} if features is None else features.state_dict()
    tensors = (value.cpu().double() for value in state.values() if isinstance(value, Tensor) and not value.is_meta)
    mine: dict[str, Any] = {
        name: repr(value) for name, value in vars(settings).items() if name not in ("seed", "sketch")
    }
    mine["metric"] = settings.metric_name
    ranks = group.gather((mine, torch.tensor([float(tensor.norm()) for tensor in tensors], device="cpu")))
    for rank, (theirs, norms) in enumerate(ranks):
        unlike = [name for name, value in theirs.items() if value != ranks[0][0][name]]
        if norms.shape != ranks[0][1].shape or not torch.allclose(norms, ranks[0][1], rtol=1e-6, equal_nan=True):
            unlike.append("the feature map's weights")
        if unlike:
            raise ValueError(f"ranks 0 and {rank} differ in {', '.join(unlike)}; build the same head on every rank")


@contextmanager
def open_data(
    head: HeadSpec, settings: Settings, options: FitOptions, group: Group, monitor: Monitor
) -> Iterator[TrainingData]:
    """Calibrate the feature map and read the first block. If the body fails, the calibration is undone."""
    dtype = working_dtype(head.dtype, head.device)
    linear = head.kernel is None
    axis = settings.feature_axis
    if head.features is None and settings.pooling not in ("auto", "output"):
        raise ValueError("pooling applies to what features returns; pass features=, or pool the inputs yourself")
    frozen = (
        None
        if head.features is None
        else Frozen(head.features, dtype, head.device, axis is not None, settings.pooling, warns=True)
    )
    positions = None if axis is None else Positions(frozen, axis)
    features = frozen if positions is None else None  # by position, the source runs them itself
    with group.together():
        check_same_rows(options.data, options.groups, "groups")
        groups = None if options.groups is None else group_keys(options.groups)
    if len(set(group.gather(groups is None))) > 1:
        raise ValueError("some ranks were given groups and others not; a rank without rows passes an empty list")
    form = BatchFormat(
        allows_missing=settings.allows_missing,
        group_count=None if groups is None else len(groups),
        unpack=options.unpack,
        labelled=head.labelled,
        ignore_index=settings.ignore_index,
        has_module=head.features is not None,
        first_map=None if frozen is None else frozen.first_map,
        positions=positions,
        seed=settings.seed,
    )
    neighbours = group.gather(platform.node()).count(platform.node())
    with group.together():
        budget = Budget(head.device, options.memory, options.folder, neighbours)
        source = open_source(options.data, options.y, options.sample_weight, form, group)
    draw = partial(calibration_sample, source, groups, settings, group, monitor)
    with calibrated(features, draw, group, head.calibrate):
        if group.size > 1:
            _check_ranks_agree(head.features, settings, group)
        reader = RowReader(
            features=features,
            budget=budget,
            group=group,
            monitor=monitor,
            keep=options.cache is not False or not linear,
            cache_dtype=options.cache_dtype,
            centres=settings.bias and linear,
            may_use_disk=linear,
        )
        with changing_hooks(head.features) as hooks:
            rows, storage = reader.open(source, dtype, head.follows_data)
        if head.in_features not in (None, rows.n_columns):
            giver = "the data has" if head.features is None else "the feature map gives"
            raise ValueError(f"in_features={head.in_features}, but {giver} {rows.n_columns} features")
        data = TrainingData(
            source=source,
            rows=rows,
            storage=storage,
            reader=reader,
            settings=settings,
            outputs=head.out_features,
            labels=list(head.labels),
            groups=groups,
            hooks=hooks,
            drops_empty_classes=head.drops_empty_classes,
            labelled_early=head.labelled and all(group.gather(source.recorded)),
        )
        rows.observers.append(lambda rows, raw, block: data.input_scale.add(raw))
        if not linear or settings.standardize or settings.l2 in (None, "auto"):
            data.measure_in_first_pass()
        if settings.chooses_l2 and options.validation is None and groups is None:
            data.hash_in_first_pass()
        if data.labelled_early:
            _ = data.targets
        else:
            with group.together():
                read_targets(source, settings.loss.task)
        yield data
