"""Running any module as a frozen feature map, on the batches and in the types that its user would give it."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from torchsketch.features.adapters import Adapter
from torchsketch.features.base import FeatureMap, is_built_in
from torchsketch.features.bundle import Bundle, Inputs
from torchsketch.ops.devices import sizes, traits
from torchsketch.ops.precision import users_modes
from torchsketch.ops.products import is_capturing
from torchsketch.ops.transfers import send

_lock = threading.Lock()
_holders: dict[int, int] = {}  # by the id of a module that was training: the calls that are inside it

_LIBRARIES = ("torch", "transformers", "accelerate", "peft", "timm", "torchsketch")

_WRAPPERS = (nn.Sequential, nn.Flatten, nn.Identity)  # which leave the values as they are
_swapping = threading.RLock()  # `functional_call` swaps a module's parameters while it runs


# Holding a module in eval mode, for any number of threads and heads at once.


@dataclass
class Evaluating:
    """The last call to leave puts `parts` back in train mode. A class, as torch 2.6 cannot trace a generator."""

    parts: list[nn.Module]

    def __enter__(self) -> None:
        if torch.compiler.is_compiling():  # the mode is read while tracing, and is no part of the graph
            self._held = [part for part in self.parts if part.training]
            for part in self._held:
                part.training = False
            return
        with _lock:
            self._held = [part for part in self.parts if part.training or id(part) in _holders]
            for part in self._held:
                _holders[id(part)], part.training = _holders.get(id(part), 0) + 1, False

    def __exit__(self, *error: object) -> None:
        if torch.compiler.is_compiling():
            for part in self._held:
                part.training = True
            return
        with _lock:
            for part in self._held:
                _holders[id(part)] -= 1
                if not _holders[id(part)]:
                    del _holders[id(part)]
                    part.training = True


# Forward hooks that change a model's output. No file holds them, so a head notes where they were.


def _users_hooks(part: nn.Module) -> dict[int, Callable[..., Any]]:
    hooks = part._forward_hooks.items()
    return {key: hook for key, hook in hooks if str(getattr(hook, "__module__", "")).split(".")[0] not in _LIBRARIES}


@contextmanager
def changing_hooks(module: nn.Module | None) -> Iterator[list[str]]:
    """Yield a list that gains the name of each part on which a hook returns an output while the body runs."""
    names: list[str] = []

    def watched(name: str, hook: Callable[..., Any], *args: Any) -> Any:
        if (output := hook(*args)) is not None and name not in names:
            names.append(name)
        return output

    parts = [] if module is None else module.named_modules()
    hooks = [(name, part._forward_hooks, key, hook) for name, part in parts for key, hook in _users_hooks(part).items()]
    for name, table, key, hook in hooks:
        table[key] = partial(watched, name, hook)
    try:
        yield names
    finally:
        for _, table, key, hook in hooks:
            if key in table:
                table[key] = hook


def require_hooks(module: nn.Module, names: Sequence[str]) -> None:
    for name in names:
        if not module.get_submodule(name)._forward_hooks:
            part = f"features.{name}" if name else "features"
            raise ValueError(
                f"the head was fitted with a forward hook that changed the output of {part}, "
                "and it has none now; register the same hook again, or refit with pooling=, which is saved"
            )


def _parts(module: nn.Module) -> list[nn.Module]:
    """As `module.modules()`, which torch 2.6 cannot always trace. One of our maps counts as one part."""
    parts = [module]
    for child in () if is_built_in(module) else module.children():
        parts += _parts(child)
    return parts


def _reads_integers(part: nn.Module) -> bool:
    """Embeddings take indices, and torchvision's transforms scale by the input's type."""
    is_traced = getattr(part, "original_name", None) in ("Embedding", "EmbeddingBag")
    is_transform = type(part).__module__.startswith("torchvision.transforms")
    return is_traced or is_transform or isinstance(part, nn.Embedding | nn.EmbeddingBag)


def _own_dtype(parts: list[nn.Module]) -> torch.dtype | None:
    """Return the type of the first parameter, or else buffer, that can be computed in. Float8 is only stored."""
    for kind in ("parameters", "buffers"):
        for part in parts:
            for tensor in getattr(part, kind)(recurse=False):
                if tensor.is_floating_point() and tensor.dtype.itemsize > 1:
                    return tensor.dtype
    return None


def send_inputs(inputs: Inputs, device: torch.device) -> Inputs:
    return send(inputs, device) if isinstance(inputs, Tensor) else inputs.with_tensors(lambda part: send(part, device))


class _Adapted(nn.Module):
    """What `functional_call` needs: a module that holds the parameters."""

    def __init__(self, module: nn.Module, adapter: Adapter) -> None:
        super().__init__()
        self.module, self.forward = module, adapter


class Frozen:
    """`module` in eval mode, giving features (n, d) on `device`; `by_position`, they keep their shape.

    It looks the module over once, so make one for each pass or call. `dtype` is for a module with no type of its own.
    """

    def __init__(
        self,
        module: nn.Module,
        dtype: torch.dtype,
        device: torch.device,
        by_position: bool = False,
        pooling: str = "auto",
        warns: bool = False,
    ) -> None:
        self.module, self.device = module, device
        self._adapter = Adapter(module, pooling, by_position, warns)
        self.parts = _parts(module)
        # Ours that see the inputs as the user gave them, and that give the features.
        steps = [part if isinstance(part, FeatureMap) else None for part in self.parts if type(part) not in _WRAPPERS]
        self.first_map, self.last_map = (steps[0], steps[-1]) if steps else (None, None)
        own = _own_dtype(self.parts) or dtype
        # A module may store half-precision weights and compute in float32, so it is offered that first.
        self._dtypes = [torch.float32, own] if own.itemsize < 4 and not is_capturing() else [own]

    def _cast(self, inputs: Inputs, dtype: torch.dtype) -> Inputs:
        """Cast to `dtype`, in a copy if the module might write to it."""
        if self.first_map is not None and isinstance(inputs, Bundle) and not inputs.tensors():
            raise TypeError(
                f"{type(self.first_map).__name__} takes numbers, not text or PIL images; stack images into one tensor, "
                "as with torchvision's pil_to_tensor"
            )
        if isinstance(inputs, Bundle) and (len(inputs.rows) > 1 or inputs.constants):
            return inputs.with_tensors(
                lambda part: part.to(dtype if part.is_floating_point() else part.dtype, copy=True)
            )
        if isinstance(inputs, Bundle):
            return inputs.with_tensors(lambda part: self._cast(part, dtype))  # type: ignore[arg-type,return-value]
        if self.first_map is not None:
            return inputs  # the map centres them before it rounds them
        integers = not inputs.is_floating_point() and any(_reads_integers(part) for part in self.parts)
        return inputs.clone() if integers else inputs.to(dtype, copy=True)

    def _run(self, inputs: Inputs, dtype: torch.dtype) -> Tensor:
        inputs = self._cast(inputs, dtype)
        if not any(part.requires_grad for part in ([inputs] if isinstance(inputs, Tensor) else inputs.tensors())):
            with torch.no_grad():
                return self._adapter(inputs)
        with nullcontext() if torch.compiler.is_compiling() else _swapping:
            detached = {f"module.{name}": parameter.detach() for name, parameter in self.module.named_parameters()}
            if not detached:
                return self._adapter(inputs)
            return torch.func.functional_call(_Adapted(self.module, self._adapter), detached, (inputs,))  # type: ignore[no-any-return]

    def _features(self, inputs: Inputs) -> Tensor:
        if len(self._dtypes) > 1 and isinstance(inputs, Tensor) and inputs.dtype == self._dtypes[1]:
            return self._run(inputs, inputs.dtype)
        if len(self._dtypes) > 1:
            try:
                return self._run(inputs, self._dtypes[0])
            except RuntimeError:  # it computes in the type that it stores; any other fault shows again below
                self._dtypes = self._dtypes[1:]
        return self._run(inputs, self._dtypes[0])

    def __call__(self, inputs: Inputs) -> Tensor:
        """Return one batch's features, through which gradients reach the inputs but never the module."""
        with Evaluating(self.parts):
            return self._features(inputs).to(self.device)  # a module that takes text may answer on the host

    @property
    def maps(self) -> list[FeatureMap]:
        return [part for part in dict.fromkeys(self.parts) if isinstance(part, FeatureMap)]

    @cached_property
    def _is_foreign(self) -> bool:
        return not all(isinstance(part, FeatureMap) or type(part) in _WRAPPERS for part in self.parts)

    def cost(self, shape: Sequence[int]) -> float | None:
        """Return the multiplications for one input of this shape, or None if they are in a module of the user's."""
        total = 0.0
        for part in self.parts:
            if isinstance(part, FeatureMap):
                total, shape = total + part.cost(shape), (part.out_features,)
        return None if self._is_foreign else total

    def chunks(self, inputs: Inputs, batch_rows: int) -> list[Inputs]:
        """Split a block, since a backbone's activations can be thousands of times the size of its input.

        No chunk for a module of the user's is larger than the user's own batches, of `batch_rows`.
        """
        if isinstance(self.module, FeatureMap):
            return [inputs]
        usual, count = sizes(self.device), inputs.shape[0]
        vectors = isinstance(inputs, Tensor) and inputs.ndim == 2 and inputs.is_floating_point()
        step = max(min(usual.backbone_inputs[vectors], usual.backbone_entries * count // max(inputs.numel(), 1)), 2)
        step = min(step, max(batch_rows, 1)) if self._is_foreign else step
        starts = list(range(0, max(count, 1), step))
        if step > 2 and count > 1 and starts[-1] == count - 1:
            starts[-1] -= 1
        return [inputs[start:stop] for start, stop in zip(starts, [*starts[1:], count], strict=True)]

    def block(self, inputs: Inputs, batch_rows: int, out: Tensor | None = None) -> Tensor:
        """Return the features of a block of inputs; they are `out` itself when the map can work in place."""
        module, inputs = self.module, send_inputs(inputs, self.device)
        in_place = out is not None and is_built_in(module) and not module.half_dtype and out.dtype == self._dtypes[0]
        if in_place and traits(self.device).multiplies_into_slices:
            return module.write(inputs, out)  # type: ignore[operator]
        parts = []
        with users_modes() if self._is_foreign else nullcontext(), Evaluating(self.parts):
            for chunk in self.chunks(inputs, batch_rows):
                if len(chunk) == 1 < batch_rows and self._is_foreign:  # a lone row would not survive a `squeeze()`
                    parts.append(self._features(chunk[torch.zeros(2, dtype=torch.long, device="cpu")])[:1])
                else:
                    parts.append(self._features(chunk))
        return (parts[0] if len(parts) == 1 else torch.cat(parts)).to(self.device)
