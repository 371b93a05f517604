"""Running any module as a frozen feature map, and calibrating the built-in maps inside it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain

import torch
from torch import Tensor, nn

from torchsketch.backend.group import Group
from torchsketch.backend.memory import send
from torchsketch.backend.precision import is_mps, users_default_device
from torchsketch.backend.products import pieces
from torchsketch.features.base import FeatureMap
from torchsketch.features.fourier import RandomFourierFeatures


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Hold `module` in eval mode, then give each part its own mode back."""
    training = [part for part in module.modules() if part.training]
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True


def _reads_integers(part: nn.Module) -> bool:
    """Embeddings take indices, and torchvision's transforms scale by the input's type."""
    return isinstance(part, nn.Embedding | nn.EmbeddingBag) or type(part).__module__.startswith(
        "torchvision.transforms"
    )


def as_module_input(module: nn.Module, inputs: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast to the module's own type (`dtype` if it has none), in a copy if the module might write to it."""
    if isinstance(module, FeatureMap):
        return inputs
    if not inputs.is_floating_point() and any(_reads_integers(part) for part in module.modules()):
        return inputs.clone()
    own = [part.dtype for part in chain(module.parameters(), module.buffers()) if part.is_floating_point()]
    return inputs.to(own[0] if own else dtype, copy=True)


def as_rows(outputs: object, count: int) -> Tensor:
    if not isinstance(outputs, Tensor) or outputs.ndim == 0 or outputs.shape[0] != count:
        got = f"shape {tuple(outputs.shape)}" if isinstance(outputs, Tensor) else type(outputs).__name__
        raise ValueError(f"features must return a tensor with one row for each of {count} inputs, not {got}")
    return outputs[:, None] if outputs.ndim == 1 else outputs.flatten(1)


def call_frozen(module: nn.Module, inputs: Tensor, dtype: torch.dtype) -> Tensor:
    """Return features (n, d) through which gradients reach the inputs, but never the module."""
    inputs = as_module_input(module, inputs, dtype)
    with evaluating(module):
        if not inputs.requires_grad:
            with torch.no_grad():
                return as_rows(module(inputs), inputs.shape[0])
        detached = {name: parameter.detach() for name, parameter in module.named_parameters()}
        outputs = torch.func.functional_call(module, detached, inputs) if detached else module(inputs)
        return as_rows(outputs, inputs.shape[0])


def _chunks(module: nn.Module, inputs: Tensor) -> list[Tensor]:
    """Split a block, since a backbone's activations can be thousands of times the size of its input."""
    if isinstance(module, FeatureMap):
        return [inputs]
    on_cpu = inputs.device.type == "cpu"
    vectors = inputs.ndim == 2 and inputs.is_floating_point()
    most = (1024 if on_cpu else 8192) if vectors else (64 if on_cpu else 256)
    return pieces(inputs, max(min(most, (1 << (20 if on_cpu else 25)) // max(inputs[0].numel(), 1)), 1))


def compute_block(module: nn.Module, inputs: Tensor, dtype: torch.dtype, out: Tensor | None = None) -> Tensor:
    """Return the features of a block; the result is `out` itself when the map can work in place."""
    plain = type(module) is RandomFourierFeatures and not is_mps(inputs.device)  # MPS cannot multiply into a slice
    if plain and isinstance(module, RandomFourierFeatures) and out is not None and out.dtype == module.phases.dtype:
        return module.write(inputs, out)
    with users_default_device():
        parts = [call_frozen(module, chunk, dtype) for chunk in _chunks(module, inputs)]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


class _Reached(Exception):
    """Stops a forward pass at a map that is not calibrated yet, carrying the map and its input."""


def _stop(part: nn.Module, inputs: tuple[Tensor, ...]) -> None:
    raise _Reached(part, inputs[0])


def _calibrate_next(
    module: nn.Module, waiting: list[FeatureMap], sample: Tensor, dtype: torch.dtype, centred: bool
) -> bool:
    hooks = [part.register_forward_pre_hook(_stop) for part in waiting if not part.calibrated]
    reached = []
    try:
        for chunk in _chunks(module, sample) if hooks else ():
            try:
                compute_block(module, chunk, dtype)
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
    draw: Callable[[], Tensor],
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
            sample = send(draw(), device)
            while _calibrate_next(module, waiting, sample, dtype, centred):
                pass
            for part in waiting:
                for name, buffer in part.named_buffers():
                    setattr(part, name, group.share(buffer))
        yield
    except BaseException:
        for part, buffers in zip(waiting, before, strict=True):
            part.calibrated = False
            for name, buffer in buffers.items():
                setattr(part, name, buffer)
        raise
