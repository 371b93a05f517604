"""Model files that describe themselves: the head's settings, its built-in feature maps and its state."""

import re
from collections.abc import Mapping
from dataclasses import fields
from typing import IO, Any

import numpy as np
import torch
from torch import nn

from torchsketch.features.adapters import place_module, unwrapped
from torchsketch.features.base import BUILT_IN
from torchsketch.features.kernels import KernelFunction
from torchsketch.features.pretrained import Pretrained
from torchsketch.heads.base import KEYWORDS, BaseHead, Device
from torchsketch.heads.kernel import SketchedKernelHead
from torchsketch.heads.linear import SketchedLinearHead
from torchsketch.losses import CVaR, Huber
from torchsketch.ops.files import PathLike, check_format, read_tensors, write_tensors
from torchsketch.ops.precision import accumulation_dtype
from torchsketch.solvers import SGD, SVRG, Dual, Newton

_KIND, _VERSION = "torchsketch model", 5
_OBJECTS = {kind.__name__: kind for kind in (Huber, CVaR, Newton, SGD, SVRG, Dual)}
_LAYERS: dict[str, type[nn.Module]] = {"Flatten": nn.Flatten, "Identity": nn.Identity}
_WRAPPER = re.compile(r"(?<=\.)(_orig_mod|module)\.")  # that torch.compile or a parallel wrapper puts in a name
_FOREIGN = {"type": "foreign"}


def _describe(value: Any) -> Any:
    """Return a setting as plain values; an object becomes {"type": …, "settings": …}."""
    if isinstance(value, np.generic | np.ndarray | torch.Tensor):
        return value.tolist()
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, list | tuple | range):
        return [_describe(item) for item in value]
    if isinstance(value, Mapping) or hasattr(value, "iloc"):  # or a series
        return {"type": "mapping", "items": _describe(list(value.items()))}
    name = type(value).__name__
    if type(value) is Pretrained:
        return {"type": name, "settings": value.description()}
    if type(value) is nn.Sequential:
        parts = [[key, _describe(part)] for key, part in value._modules.items()]
        return _FOREIGN if any(part == _FOREIGN for _, part in parts) else {"type": name, "parts": parts}
    if _OBJECTS.get(name) is type(value):
        return {"type": name, "settings": {each.name: _describe(getattr(value, each.name)) for each in fields(value)}}
    if (_LAYERS | BUILT_IN).get(name) is type(value):
        plain = {key: getattr(value, key) for key in getattr(value, "__constants__", ())}
        return {"type": name, "settings": getattr(value, "settings", plain)}
    return _FOREIGN


def _build(value: Any, backbone: str | None = None) -> Any:
    if not isinstance(value, dict):
        return value
    if value["type"] == "mapping":
        return dict(value["items"])
    if value["type"] == "Pretrained":
        return Pretrained.described(value["settings"], backbone)
    if value["type"] == "Sequential":
        whole = nn.Sequential()
        for key, part in value["parts"]:
            whole.add_module(key, _build(part, backbone))
        return whole
    return {**_OBJECTS, **_LAYERS, **BUILT_IN}[value["type"]](
        **{key: _build(item) for key, item in value["settings"].items()}
    )


def write_model(head: BaseHead, path: PathLike | IO[bytes], notes: dict[str, Any]) -> None:
    head = unwrapped(head)
    if not isinstance(head, BaseHead):
        raise TypeError(f"save takes a torchsketch head and then a path, not a {type(head).__name__}")
    kernel = isinstance(head, SketchedKernelHead)
    own = ("kernel", "gamma", "degree", "coef0") if kernel else ()
    settings = {name: _describe(getattr(head, name)) for name in ("features", *KEYWORDS, *own)}
    settings |= {"bias": head.bias is not None, "out_features": head._declared[1]}
    if not kernel:
        settings["in_features"] = head._declared[0]
    for name in ("sketch", "metric"):
        if settings[name] == _FOREIGN:  # it shaped the fit, not the model
            del settings[name]
    state, offloaded = {}, []
    for name, value in head.state_dict().items():
        if getattr(value, "is_meta", False):  # accelerate holds it, and `load` finds it in the model that it is given
            offloaded.append(name)
        else:
            state[name] = value.cpu() if isinstance(value, torch.Tensor) else value
    content = {"head": "kernel" if kernel else "linear", "settings": settings, "state": state, "offloaded": offloaded}
    write_tensors({"format": _KIND, "version": _VERSION, **content, "notes": notes}, path)


def read_model(
    path: PathLike | IO[bytes], supplied: dict[str, Any], backbone: str | None = None
) -> tuple[BaseHead, dict[str, Any]]:
    """Return the head, on the host, and the notes of whoever wrote it. The user may name its `backbone` again."""
    content = read_tensors(path)
    if isinstance(content, dict) and "_extra_state" in content:
        raise ValueError(f"{path} is a state dict, not a {_KIND}; build the head and call load_state_dict")
    check_format(content, _KIND, _VERSION, path)
    with torch.device("cpu"):
        return _rebuilt(content, supplied, backbone, path)


def _rebuilt(
    content: dict[str, Any], supplied: dict[str, Any], backbone: str | None, path: object
) -> tuple[BaseHead, dict[str, Any]]:
    try:
        described, state = {"ignore_index": None} | content["settings"], content["state"]  # as in version 1
        for name, value in described.items():
            if value == _FOREIGN and name not in supplied:
                raise ValueError(f"{path} was saved with {name} of your own; pass the same to load, as {name}=")
        settings = {
            name: _build(value, backbone) for name, value in described.items() if name not in supplied
        } | supplied
        if settings["features"] is not None and "features" not in supplied:
            saved = (
                value for name, value in state.items() if name.startswith("features.") and value.is_floating_point()
            )
            settings["features"].to(next(saved, state["weight"]).dtype)
        head = {"linear": SketchedLinearHead, "kernel": SketchedKernelHead}[content["head"]](**settings)
        for name, tensor in [*head.named_parameters(recurse=False), *head.named_buffers(recurse=False)]:
            head._install(name, tensor.detach().to(state["weight"].dtype))
        own = head.state_dict()
        here = {_WRAPPER.sub("", name): name for name in own}
        state = {
            name if name in own else here.get(_WRAPPER.sub("", name), name): value for name, value in state.items()
        }
        absent = {name for name, value in own.items() if getattr(value, "is_meta", False)}
        absent.update(content.get("offloaded", ()))
        present = {name: value for name, value in state.items() if name not in absent}
        lacking, extra = head.load_state_dict(present, strict=not absent)
        if unmatched := {*lacking, *extra} - absent:
            raise KeyError(min(unmatched))
        return head, content["notes"]
    except (AttributeError, KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} does not hold a whole model that matches its settings: {error}") from error


def moved(head: BaseHead, device: torch.device) -> BaseHead:
    """Move a head to `device`, in float32 if it is float64 and the device has none."""
    wide = any(tensor.dtype == torch.float64 for tensor in (*head.parameters(), *head.buffers()))
    dtype = torch.float32 if wide and accumulation_dtype(device) != torch.float64 else None
    features = head.features
    head.features = None  # which may be spread over devices of its own
    head.to(device=device, dtype=dtype).features = None if features is None else place_module(features, device, dtype)
    return head


def save(head: BaseHead, path: PathLike | IO[bytes]) -> None:
    """Write a head, to a path or a binary file object, for `load`. A path is replaced whole or not at all."""
    write_model(head, path, {})


def load(
    path: PathLike | IO[bytes],
    *,
    device: Device = None,
    features: nn.Module | None = None,
    kernel: KernelFunction | None = None,
) -> BaseHead:
    """Read a head written by `save` or the command line; no code is unpickled.

    A feature map or kernel of your own is not in the file as code: pass it again, and its tensors are loaded.
    """
    supplied = {name: value for name, value in (("features", features), ("kernel", kernel)) if value is not None}
    head = read_model(path, supplied)[0]
    return head if device is None else moved(head, torch.empty(0, device=device).device)
