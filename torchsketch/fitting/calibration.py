"""Calibrating the built-in maps inside any module, each on what reaches it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsketch.backbones.bundle import Inputs
from torchsketch.backbones.frozen import Frozen
from torchsketch.backend.group import Group
from torchsketch.features.base import Calibration, FeatureMap, Needs, buffer_places
from torchsketch.kernels.targets import CalibrationTargets


class CalibrationSample(NamedTuple):
    inputs: list[Inputs]
    sample_targets: CalibrationTargets | None
    batch_rows: int  # in the user's batches


class _Reached(Exception):
    """Stops a forward pass at a map that is not calibrated yet, carrying the map and its input."""


def _stop(part: nn.Module, inputs: tuple[Tensor, ...]) -> None:
    raise _Reached(part, inputs[0])


def _calibrate_next(frozen: Frozen, waiting: list[FeatureMap], drawn: CalibrationSample, rule: Calibration) -> Any:
    """Calibrate the first of the `waiting` maps that the sample reaches, and return it, or None."""
    sample, sample_targets, batch_rows = drawn
    if frozen.module in waiting and len(sample) == 1 and isinstance(sample[0], Tensor):  # it is checked where it is
        return frozen.module._calibrate_by(rule, sample[0], sample_targets)  # type: ignore[operator]
    hooks = [part.register_forward_pre_hook(_stop) for part in waiting]
    reached = []
    try:
        for chunk in [chunk for part in sample for chunk in frozen.chunks(part, batch_rows)]:
            try:
                frozen.block(chunk, batch_rows)
            except _Reached as stop:
                reached.append((stop.args[0], stop.args[1][: len(chunk)]))
    finally:
        for hook in hooks:
            hook.remove()
    if reached:
        reached[0][0]._calibrate_by(rule, torch.cat([inputs for _, inputs in reached]), sample_targets)
    return reached[0][0] if reached else None


def _share(part: FeatureMap, group: Group) -> None:
    """Give every rank the buffers of rank 0. All calibrated on the same sample, so the shapes agree."""
    for owner, name, _ in buffer_places(part):
        setattr(owner, name, group.broadcast(getattr(owner, name)))
    part._read_buffers()


@contextmanager
def calibrated(
    frozen: Frozen | None,
    draw: Callable[[Needs], CalibrationSample],
    group: Group,
    rule: Calibration,
    room: float | None,
) -> Iterator[None]:
    """Calibrate the maps that wait for data, in the order they run; undo it if the body fails.

    Until the body ends, every map keeps each of its temporaries within `room` entries.
    """
    maps = frozen.maps if frozen else []
    waiting = [part for part in maps if not part.calibrated]
    before = [(owner, name, getattr(owner, name)) for part in waiting for owner, name, _ in buffer_places(part)]
    try:
        for part in maps:
            part.room = room or math.inf
        if frozen is not None and waiting:
            sample = draw(Needs._make(map(max, zip(*(part.needs for part in waiting), strict=True))))
            left = list(waiting)
            while left and (done := _calibrate_next(frozen, left, sample, rule)) is not None:
                left.remove(done)
            for part in waiting if group.size > 1 else ():
                _share(part, group)
        yield
    except BaseException:
        for owner, name, buffer in before:
            setattr(owner, name, buffer)
        for part in waiting:
            part._read_buffers()
        raise
    finally:
        for part in maps:
            vars(part).pop("room", None)
