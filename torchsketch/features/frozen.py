"""Running any module as a frozen feature map, and calibrating the built-in maps inside it."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchsketch.backend.group import Group
from torchsketch.backend.memory import send
from torchsketch.backend.precision import is_mps, users_default_device
from torchsketch.features.base import FeatureMap
from torchsketch.features.bundle import Inputs
from torchsketch.features.fourier import RandomFourierFeatures
from torchsketch.features.outputs import as_features


@dataclass(frozen=True)
class _Evaluating:
    """Holds the `training` parts of a module in eval mode. A class, as torch 2.6 cannot trace a generator."""

    training: list[nn.Module]

    def __enter__(self) -> None:
        for part in self.training:
            part.training = False

    def __exit__(self, *error: object) -> None:
        for part in self.training:
            part.training = True


def _parts(module: nn.Module) -> list[nn.Module]:
    """As `module.modules()`, which torch 2.6 cannot always trace."""
    parts = [module]
    for child in module.children():
        parts += _parts(child)
    return parts


def _reads_integers(part: nn.Module) -> bool:
    """Embeddings take indices, and torchvision's transforms scale by the input's type."""
    return isinstance(part, nn.Embedding | nn.EmbeddingBag) or type(part).__module__.startswith(
        "torchvision.transforms"
    )


def _own_dtype(module: nn.Module, dtype: torch.dtype) -> torch.dtype:
    for part in _parts(module):
        for tensor in (*part.parameters(recurse=False), *part.buffers(recurse=False)):
            if tensor.is_floating_point():
                return tensor.dtype
    return dtype


def _arguments(module: nn.Module, inputs: Inputs, dtype: torch.dtype) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Cast to the module's own type (`dtype` if it has none), in a copy if the module might write to it."""
    if isinstance(inputs, Tensor):
        if isinstance(module, FeatureMap):
            return (inputs,), {}
        integers = not inputs.is_floating_point() and any(_reads_integers(part) for part in _parts(module))
        return (inputs.clone() if integers else inputs.to(_own_dtype(module, dtype), copy=True),), {}
    own = _own_dtype(module, dtype)
    cast = inputs.with_tensors(lambda part: part.to(own if part.is_floating_point() else part.dtype, copy=True))
    if None in cast.rows:
        return (cast.rows[None],), {}
    named: dict[Any, Any] = {**cast.rows, **cast.constants}
    signature = inspect.signature(module.forward)
    try:
        signature.bind(**named)
    except TypeError as error:
        if len(named) > 1:
            raise TypeError(
                f"features cannot take the keywords {list(named)}: {error}; drop the others, or pass unpack=, a "
                "function from a batch to (inputs, targets)"
            ) from None
        (only,) = inputs.rows.values()  # one entry can only be the input, whatever its name
        return _arguments(module, only, dtype) if isinstance(only, Tensor) else ((only,), {})
    return (), named


def call_frozen(module: nn.Module, inputs: Inputs, dtype: torch.dtype, by_position: bool = False) -> Tensor:
    """Return features through which gradients reach the inputs, but never the module: (n, d), unless `by_position`."""
    args, named = _arguments(module, inputs, dtype)
    with _Evaluating([part for part in _parts(module) if part.training]):
        if not any(isinstance(part, Tensor) and part.requires_grad for part in (*args, *named.values())):
            with torch.no_grad():
                return as_features(module(*args, **named), inputs.shape[0], by_position)
        detached = {name: parameter.detach() for name, parameter in module.named_parameters()}
        outputs = torch.func.functional_call(module, detached, args, named) if detached else module(*args, **named)
        return as_features(outputs, inputs.shape[0], by_position)


def chunks_of(module: nn.Module | None, inputs: Inputs, device: torch.device) -> list[Inputs]:
    """Split a block, since a backbone's activations can be thousands of times the size of its input."""
    if isinstance(module, FeatureMap):
        return [inputs]
    on_cpu, count = device.type == "cpu", inputs.shape[0]
    vectors = isinstance(inputs, Tensor) and inputs.ndim == 2 and inputs.is_floating_point()
    most = (1024 if on_cpu else 8192) if vectors else (64 if on_cpu else 256)
    step = max(min(most, (1 << (20 if on_cpu else 25)) * count // max(inputs.numel(), 1)), 1)
    return [inputs[start : start + step] for start in range(0, max(count, 1), step)]


def send_inputs(inputs: Inputs, device: torch.device) -> Inputs:
    return send(inputs, device) if isinstance(inputs, Tensor) else inputs.with_tensors(lambda part: send(part, device))


def compute_block(
    module: nn.Module,
    inputs: Inputs,
    dtype: torch.dtype,
    device: torch.device,
    out: Tensor | None = None,
    by_position: bool = False,
) -> Tensor:
    """Return the features of a block that is on `device`; they are `out` itself when the map can work in place."""
    # MPS cannot multiply into a slice.
    plain = (
        type(module) is RandomFourierFeatures
        and not is_mps(device)
        and out is not None
        and out.dtype == module.phases.dtype
    )
    if plain and isinstance(module, RandomFourierFeatures) and isinstance(inputs, Tensor) and out is not None:
        return module.write(inputs, out)
    with users_default_device():
        parts = [call_frozen(module, chunk, dtype, by_position) for chunk in chunks_of(module, inputs, device)]
    return (parts[0] if len(parts) == 1 else torch.cat(parts)).to(
        device
    )  # a module that takes text may answer on the host


class _Reached(Exception):
    """Stops a forward pass at a map that is not calibrated yet, carrying the map and its input."""


def _stop(part: nn.Module, inputs: tuple[Tensor, ...]) -> None:
    raise _Reached(part, inputs[0])


def _calibrate_next(
    module: nn.Module, waiting: list[FeatureMap], sample: list[Inputs], dtype: torch.dtype, centred: bool
) -> bool:
    hooks = [part.register_forward_pre_hook(_stop) for part in waiting if not part.calibrated]
    reached = []
    try:
        device = waiting[0].centre.device
        for chunk in [chunk for part in sample for chunk in chunks_of(module, part, device)] if hooks else ():
            try:
                compute_block(module, chunk, dtype, device)
            except _Reached as stop:
                reached.append(stop.args)
    finally:
        for hook in hooks:
            hook.remove()
    if reached:
        reached[0][0]._calibrate_checked(torch.cat([inputs for _, inputs in reached]), centred)
    return bool(reached)


@contextmanager
def calibrated(
    module: nn.Module | None,
    draw: Callable[[], list[Inputs]],
    device: torch.device,
    dtype: torch.dtype,
    group: Group,
    centred: bool,
) -> Iterator[None]:
    """Calibrate the maps in `module` that wait for data, in the order they run; undo it if the body fails."""
    parts = [] if module is None else module.modules()
    waiting = [part for part in parts if isinstance(part, FeatureMap) and not part.calibrated]
    before = [dict(part.named_buffers()) for part in waiting]
    try:
        if module is not None and waiting:
            sample = [send_inputs(part, device) for part in draw()]
            while _calibrate_next(module, waiting, sample, dtype, centred):
                pass
            for part in waiting:
                for name, buffer in part.named_buffers():
                    setattr(part, name, group.share(buffer))
        yield
    except BaseException:
        for part, buffers in zip(waiting, before, strict=True):
            part._calibrated = False
            for name, buffer in buffers.items():
                setattr(part, name, buffer)
        raise
