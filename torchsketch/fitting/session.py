"""The resources of one fit: its ranks, budget, clock, rows and targets."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchsketch.backend.group import Group
from torchsketch.backend.memory import Budget
from torchsketch.backend.monitor import Monitor
from torchsketch.backend.precision import full_precision, working
from torchsketch.backend.random import Random, borrowed_global_generator
from torchsketch.features.frozen import calibrated
from torchsketch.fitting.defaults import target_mean
from torchsketch.fitting.folds import fold_count
from torchsketch.fitting.settings import Request, Settings
from torchsketch.recovery.checkpoint import Checkpoint
from torchsketch.stream.arrays import is_array
from torchsketch.stream.batches import BatchFormat
from torchsketch.stream.loaders import open_source, warn_of_padding
from torchsketch.stream.moments import Moments, column_moments
from torchsketch.stream.rows import Reading, Rows
from torchsketch.stream.sources import Source
from torchsketch.stream.targets import Targets, encode_targets, read_targets

_CALIBRATION_ROWS = 2048


@dataclass(frozen=True)
class Front:
    """What a head tells the fit about itself."""

    features: nn.Module | None
    device: torch.device
    dtype: torch.dtype
    follows_data: bool
    in_features: int | None = None
    out_features: int | None = None
    kernel: bool = False
    counts_weights: bool = False  # is a row of weight 2 two rows, for the default l2?
    labelled: bool = True


@dataclass
class Session:
    front: Front
    settings: Settings
    request: Request
    reading: Reading
    source: Source
    rows: Rows
    validation: Callable[[list[str] | None, list[str] | None], Source] | None  # given the columns' names
    checkpoint: Checkpoint | None

    @property
    def old_defaults(self) -> bool:
        return self.checkpoint is not None and self.checkpoint.old_defaults

    @property
    def folds(self) -> int:
        several = self.settings.chooses_l2 and self.validation is None and not self.old_defaults
        return fold_count(self.targets.weighted_count) if several else 1

    @cached_property
    def target_centre(self) -> Tensor:
        """What is taken off real targets, so that a large offset does not drown them; float64, on the host."""
        targets = self.targets
        if self.settings.bias and self.settings.loss.of_residual:
            return target_mean(targets.truth, targets.weights, self.reading.group)
        return targets.weights.new_zeros(targets.coding.outputs)

    @cached_property
    def moments(self) -> Moments:
        """Those of the features, before any centring."""
        rows = self.rows
        rows.survey()
        if rows.moment_sums is not None and self.settings.class_weight is None:
            found = rows.moment_sums.total(rows.group)
        else:
            found = column_moments(rows, self.targets.weights)
        return found if rows.offset is None else replace(found, mean=found.mean + rows.offset)

    def random(self, use: int) -> Random:
        return Random(self.settings.seed, use, self.reading.group.rank + 1, device=self.front.device)

    @cached_property
    def labelled_early(self) -> bool:
        """Are the targets known without a pass?"""
        return all(self.reading.group.gather(self.source.recorded))

    @cached_property
    def targets(self) -> Targets:
        if not self.labelled_early:
            self.rows.survey()
        settings = self.settings
        warn_of_padding(self.source, self.reading.group)
        return encode_targets(
            self.source, settings.loss.task, self.front.out_features, settings.class_weight, self.reading.group
        )

    @cached_property
    def weights(self) -> Tensor:
        return self.targets.weights.to(self.rows.dtype).to(self.front.device)


def _calibration_sample(source: Source, seed: int, group: Group) -> Tensor:
    with group.together():
        mine = source.sample(_CALIBRATION_ROWS // group.size, Random(seed, 0, group.rank + 1))
        if mine is not None and not (finite := torch.isfinite(mine).flatten(1).all(1)).all():
            mine = mine[finite] if finite.any() else mine.nan_to_num(0, 0, 0)  # the first pass will name the row
    parts = [part for part in group.gather(mine if mine is None or group.size == 1 else mine.cpu()) if part is not None]
    if not parts:
        raise ValueError("the data is empty: it gave no rows")
    return torch.cat(parts)


def _check_ranks_agree(front: Front, settings: Settings, group: Group) -> None:
    """Refuse ranks that were given different problems, such as a backbone initialised apart on each."""
    state = {} if front.features is None else front.features.state_dict()
    tensors = (value.cpu().double() for value in state.values() if isinstance(value, Tensor))
    mine = {name: repr(value) for name, value in vars(settings).items() if name not in ("seed", "sketch", "metric")}
    mine |= {"sketch": type(settings.sketch).__name__, "metric": settings.metric_name}
    ranks = group.gather((mine, torch.tensor([float(tensor.norm()) for tensor in tensors])))
    for rank, (theirs, norms) in enumerate(ranks):
        unlike = [name for name, value in theirs.items() if value != ranks[0][0][name]]
        if norms.shape != ranks[0][1].shape or not torch.allclose(norms, ranks[0][1], rtol=1e-6, equal_nan=True):
            unlike.append("the feature map's weights")
        if unlike:
            raise ValueError(f"ranks 0 and {rank} differ in {', '.join(unlike)}; build the same head on every rank")


def _open_validation(
    data: Any, form: BatchFormat, group: Group, input_names: list[str] | None, target_names: list[str] | None
) -> Source:
    form = replace(form, input_names=input_names, target_names=target_names)
    with group.together():
        if isinstance(data, tuple | list) and len(data) in (2, 3) and is_array(data[0]):
            return open_source(data[0], data[1], data[2] if len(data) > 2 else None, replace(form, unpack=None))
        return open_source(data, None, None, replace(form, unpack=None) if is_array(data) else form, group)


@contextmanager
def open_session(front: Front, settings: Settings, request: Request) -> Iterator[Session]:
    """Open the data and check all that can be checked without a pass. A failure undoes any calibration."""
    request.check(settings, front.kernel)
    group, device = Group(request.process_group), front.device
    with ExitStack() as stack:
        stack.enter_context(full_precision(device))
        stack.enter_context(borrowed_global_generator(settings.seed, device))
        shown = request.progress if group.rank == 0 else False
        monitor = shown if isinstance(shown, Monitor) else Monitor(shown, device)
        stack.callback(monitor.close)
        with monitor.stage("prepare"):
            checkpoint = None if request.checkpoint is None else Checkpoint(Path(request.checkpoint), group)
            old_defaults = checkpoint is not None and checkpoint.old_defaults
            form = BatchFormat(request.unpack, front.labelled, settings.ignore_index, drops_rows=not old_defaults)
            with group.together():
                budget = Budget(device, request.memory, request.folder)
                source = open_source(request.data, request.y, request.sample_weight, form, group)
            validation = (
                None if request.validation is None else partial(_open_validation, request.validation, form, group)
            )
            dtype = working(front.dtype, device)
            stack.enter_context(
                calibrated(
                    front.features,
                    lambda: _calibration_sample(source, settings.seed, group),
                    device,
                    dtype,
                    group,
                    not old_defaults,
                )
            )
            if group.size > 1:
                _check_ranks_agree(front, settings, group)
            keep = request.cache is not False or front.kernel
            reading = Reading(
                front.features,
                dtype,
                front.follows_data,
                budget,
                group,
                monitor,
                keep,
                request.folder,
                request.cache_dtype,
                centres=settings.bias and not front.kernel,
                measures=front.kernel or settings.standardize or settings.l2 in (None, "auto"),
                hashes=settings.chooses_l2 and validation is None,
            )
            rows = Rows(source, reading)
            if front.in_features not in (None, rows.width):
                giver = "the data has" if front.features is None else "the feature map gives"
                raise ValueError(f"in_features={front.in_features}, but {giver} {rows.width} features")
            session = Session(front, settings, request, reading, source, rows, validation, checkpoint)
            if front.labelled and session.labelled_early:
                _ = session.targets
            else:
                with group.together():
                    read_targets(source, settings.loss.task)
        yield session
