"""From a model to its features: which part of it to run, and how to hand that the inputs.

Models are known by their conventions, never by importing their libraries.
"""

import inspect
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torchsketch.features.bundle import Bundle, Inputs

POOLINGS = ("auto", "output", "mean", "first", "last")
_POOLED = ("sentence_embedding", "text_embeds", "image_embeds", "pooler_output", "logits")  # by the model itself
_STATES = ("last_hidden_state", "token_embeddings")
_HOOK = (
    "; or pool them with a hook, such as for the first token:\n"
    "    first = lambda module, inputs, output: output.last_hidden_state[:, 0]\n"
    "    model.register_forward_hook(first)"
)

_TASK_HEAD = re.compile(r"For[A-Z]|LMHead|DoubleHeads")  # in the name of a Hugging Face model with a layer on top


# From what a module returns to rows of features.


def _named(outputs: object) -> object:
    """Name the parts of a list of feature maps, or of the tuple that a traced transformer returns."""
    if not (isinstance(outputs, tuple | list) and outputs and all(isinstance(part, Tensor) for part in outputs)):
        return outputs
    if [part.ndim for part in outputs] == [3, 2]:
        return dict(zip(("last_hidden_state", "pooler_output"), outputs, strict=True))
    return outputs[0] if len(outputs) == 1 else {f"map {place}": part for place, part in enumerate(outputs)}


def _pooled(states: Tensor, pooling: str, mask: Tensor | None) -> Tensor:
    """Pool tokens (n, tokens, d), with padding on either side, or maps (n, d, height, width)."""
    if states.ndim < 3:
        return states
    if states.ndim > 3 and pooling != "mean":
        raise ValueError(
            f"pooling={pooling!r} picks a token, but features returned maps {tuple(states.shape)}; use 'mean'"
        )
    if states.ndim > 3:
        return states.flatten(2).mean(2)
    if mask is None or mask.shape != states.shape[:2]:
        return states.mean(1) if pooling == "mean" else states[:, 0 if pooling == "first" else -1]
    real = mask.to(states.device) != 0
    if pooling != "mean":
        counts = real.cumsum(1)
        real = real & (counts == (1 if pooling == "first" else counts[:, -1:]))
    return states.masked_fill(~real[:, :, None], 0).float().sum(1) / real.sum(1, keepdim=True).clamp_min(1)


@dataclass(frozen=True)
class Reading:
    """How to read a model's outputs. With `by_position`, the features keep their shape."""

    pooling: str
    by_position: bool
    causal: bool = False  # whether a token attends only to those before it
    fallback: str | None = None  # the pooling of a model that does none itself
    warns: bool = False  # if the features are logits

    def _states(self, tensors: dict[str, Tensor]) -> list[str]:
        return [name for name in _STATES if name in tensors][:1] or [name for name in tensors if tensors[name].ndim > 2]

    def _warn_of_unused(self, layers: list[str], used: list[str]) -> None:
        if self.warns and (unused := [name for name in layers if name not in used]):
            warnings.warn(
                f"of what features returned, only {', '.join(used)} is used, and not {', '.join(unused)}; have it "
                "return what you want as one tensor",
                stacklevel=2,
            )

    def _chosen(self, outputs: Mapping[str, object], mask: Tensor | None) -> Tensor:
        """Return the one tensor that a mapping, such as a Hugging Face `ModelOutput`, can mean."""
        tensors = {name: value for name, value in outputs.items() if isinstance(value, Tensor) and value.ndim}
        flat = [name for name, value in tensors.items() if sum(size > 1 for size in value.shape[1:]) <= 1]
        states = self._states(tensors)
        pooling = None if self.pooling in ("auto", "output") else self.pooling
        own = [name for name in _POOLED if name in flat] or ([] if _STATES[0] in tensors else flat)
        pooling = pooling or (None if own else self.fallback)
        layers = [] if tensors.keys() & {*_POOLED, *_STATES} else list(tensors)  # where no name says what to take
        if pooling is not None and (states or layers) and not self.by_position:
            self._warn_of_unused(layers, states or layers)
            return torch.cat([_pooled(tensors[name], pooling, mask) for name in states or layers], 1)
        names = states if self.by_position else [] if pooling else own
        if self.warns and len(layers) > 1 and set(names) <= set(states) and not self.by_position:
            names = []  # one of several maps has shrunk to a single place, which does not make it their summary
        if len(names) != 1:
            shapes = ", ".join(f"{name} {tuple(value.shape)}" for name, value in tensors.items()) or "no tensor"
            if self.by_position or pooling:
                raise ValueError(
                    f"features returned {shapes}, and not one tensor of tokens or pixels; have it return one"
                )
            raise ValueError(
                f"features returned {shapes}, which could be pooled in several ways. Set pooling='mean' or "
                f"{'last' if self.causal else 'first'!r}, or feature_axis=-1 to label each token"
                + ("" if self.causal else _HOOK)
            )
        self._warn_of_unused(layers, names)
        if names == ["logits"] and self.pooling == "auto" and self.warns:
            warn_of_logits()
        return tensors[names[0]]

    def features(self, outputs: object, count: int, mask: Tensor | None = None) -> Tensor:
        """Return the features (count, d) of so many inputs."""
        outputs = _named(outputs)
        if isinstance(outputs, Mapping):
            outputs = self._chosen(outputs, mask)
        elif isinstance(outputs, Tensor) and self.pooling not in ("auto", "output"):
            outputs = _pooled(outputs, self.pooling, mask)
        if not isinstance(outputs, Tensor) or outputs.ndim == 0 or outputs.shape[0] != count:
            got = f"shape {tuple(outputs.shape)}" if isinstance(outputs, Tensor) else type(outputs).__name__
            raise ValueError(f"features must return a tensor with one row for each of {count} inputs, not {got}")
        if not torch.compiler.is_compiling() and outputs.is_inference():  # autograd could not save it
            outputs = outputs.clone()
        return outputs if self.by_position else outputs[:, None] if outputs.ndim == 1 else outputs.flatten(1)


def warn_of_logits() -> None:
    warnings.warn(
        "the features are a classifier's logits, which keep far less than the layer before them; take the classifier "
        "off the model, or set pooling='output' if they are what you want",
        stacklevel=2,
    )


def features_last(features: Tensor, axis: int) -> Tensor:
    if not -features.ndim < axis < features.ndim:
        raise ValueError(
            f"feature_axis={axis} is not an axis after the first of features with shape {tuple(features.shape)}"
        )
    return features.movedim(axis, -1)


def unwrapped(module: nn.Module) -> Any:
    """Return the model inside `torch.compile`, a parallel wrapper or PEFT, whose low-rank layers are in the model."""
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrapped(module.module)
    if "_orig_mod" in getattr(module, "_modules", ()):
        return unwrapped(module._modules["_orig_mod"])  # type: ignore[arg-type]
    prompts = getattr(getattr(module, "active_peft_config", None), "is_prompt_learning", True)
    return module if prompts else unwrapped(module.get_base_model())  # type: ignore[operator]


def _is_transformer(model: Any) -> bool:
    return hasattr(type(model), "base_model") and hasattr(model, "config")


def _is_sentence_encoder(model: Any) -> bool:
    return isinstance(model, nn.Sequential) and hasattr(model, "encode") and hasattr(model, "tokenize")


def _is_timm(model: Any) -> bool:
    return hasattr(model, "forward_features") and hasattr(model, "forward_head")


def _is_pretrained(module: nn.Module) -> bool:
    model = unwrapped(module)
    return _is_transformer(model) or _is_sentence_encoder(model) or _is_timm(model)


def _has_decoder(model: Any) -> bool:
    return _is_transformer(model) and getattr(model.config, "is_encoder_decoder", False)


def _is_causal(model: Any) -> bool:
    if not _is_transformer(model) or _has_decoder(model):
        return False
    attends_back = any(getattr(part, "is_causal", False) is True for part in model.modules())
    return attends_back and model.main_input_name == "input_ids"


def _parameter_names(model: nn.Module) -> tuple[list[str], bool]:
    """Return the names that `forward` takes, and whether it takes any other keyword."""
    if isinstance(model, torch.jit.ScriptModule):
        return [argument.name for argument in model.forward.schema.arguments[1:]], False  # type: ignore[attr-defined]
    every = inspect.signature(model.forward).parameters.values()
    return [one.name for one in every if one.kind != one.VAR_KEYWORD], any(one.kind == one.VAR_KEYWORD for one in every)


def _accelerate_hooks(module: nn.Module) -> list[Any]:
    """Return the hooks by which accelerate has given the module's parts their devices, or offloaded them."""
    hooks = [getattr(part, "_hf_hook", None) for part in module.modules()]
    return hooks + [inner for hook in hooks for inner in getattr(hook, "hooks", ())]


def _execution_device(module: nn.Module) -> Any:
    places = (getattr(hook, "execution_device", None) for hook in _accelerate_hooks(module))
    return next((place for place in places if place is not None), None)


def place_module(module: nn.Module, device: torch.device | None, dtype: torch.dtype | None) -> nn.Module:
    """Cast a module to `dtype`, and move it to `device` if one is given. Accelerate's hooks would not follow a move."""
    if any(getattr(hook, "offload", False) for hook in _accelerate_hooks(module)):
        return module  # accelerate holds its weights
    return module.to(device=device if _execution_device(module) is None else None, dtype=dtype)


def module_device(module: nn.Module) -> torch.device:
    """Return where a module computes."""
    if (place := _execution_device(module)) is not None:
        return torch.device(place)
    return next(chain(module.parameters(), module.buffers()), torch.empty(0)).device


class Adapter:
    """Calls a `module` on inputs that are cast already, and reads its outputs.

    With pooling="output", or a hook on it, the module runs whole. Otherwise a classifier or a decoder is left out.
    """

    def __init__(self, module: nn.Module, pooling: str, by_position: bool, warns: bool) -> None:
        self._module, self._model, self._rest = module, unwrapped(module), []
        if type(module) is nn.Sequential and len(module) and not module._forward_hooks and _is_pretrained(module[0]):
            self._module = module[0]
            self._model = unwrapped(module[0])
            self._rest = list(module)[1:]
        model, causal = self._model, _is_causal(self._model)
        if pooling == "first" and causal:
            raise ValueError("the first token of a causal model has seen nothing; use pooling='mean' or 'last'")
        self._trims = pooling != "output" and not (module._forward_hooks or model._forward_hooks)
        names_a_task = any(_TASK_HEAD.search(kind.__name__) for kind in type(model).__mro__)
        topped = self._trims and _is_transformer(model) and names_a_task
        if topped and model.base_model is not model:
            self._module = self._model = model.base_model
        self._reading = Reading(pooling, by_position, causal, "mean" if topped else None, warns)
        self._warns = warns and self._trims and _ends_in_a_classifier(model)

    def _arguments(self, inputs: Inputs, target: nn.Module) -> tuple[tuple[Any, ...], dict[str, Any]]:
        if isinstance(inputs, Tensor) or None in inputs.rows:
            return (inputs if isinstance(inputs, Tensor) else inputs.rows[None],), {}
        named: dict[Any, Any] = {**inputs.rows, **inputs.constants}
        names, takes_any = _parameter_names(target)
        if len(named) == 1 and names and not named.keys() <= set(names):  # it can only be the input, whatever its name
            return tuple(named.values()), {}
        if not takes_any and (unknown := [name for name in named if name not in names]):
            raise TypeError(
                f"features cannot take the keywords {unknown} of {list(named)}; drop them, or pass unpack=, a function "
                "from a batch to (inputs, targets)"
            )
        return (), named

    def _encoded(self, inputs: Inputs) -> object:
        """A `SentenceTransformer` takes strings through `encode`, and tokens as one mapping."""
        model = self._model
        rows = {"input_ids": inputs} if isinstance(inputs, Tensor) else inputs.rows
        if "input_ids" in rows:
            outputs = model({"attention_mask": torch.ones_like(rows["input_ids"])} | rows)  # type: ignore[arg-type]
            return dict(outputs) | {"sentence_embedding": outputs["sentence_embedding"][:, : model.truncate_dim]}
        if len(rows) > 1 or self._reading.by_position or self._reading.pooling not in ("auto", "output"):
            raise TypeError(
                "a SentenceTransformer pools one column of strings itself; for anything else, pass its tokens"
            )
        (texts,) = rows.values()
        return model.encode(texts, batch_size=max(len(texts), 1), convert_to_tensor=True, show_progress_bar=False)

    def _outputs(self, inputs: Inputs) -> object:
        module, model, reading = self._module, self._model, self._reading
        if _is_sentence_encoder(model):
            return self._encoded(inputs)
        decodes = isinstance(inputs, Bundle) and any(str(name).startswith("decoder_") for name in inputs.rows)
        if self._trims and _has_decoder(model) and not decodes:
            module = model = model.get_encoder()
        args, named = self._arguments(inputs, model)
        if _is_transformer(model) and not all(isinstance(part, Tensor) for part in args):
            raise TypeError(
                f"{type(model).__name__} takes tensors, not text; pass what its tokenizer gives, or use a "
                "SentenceTransformer, which has its own"
            )
        if self._trims and _is_timm(model) and (model.num_classes or reading.pooling != "auto"):
            states = model.forward_features(*args, **named)
            is_ours_to_pool = reading.by_position or reading.pooling != "auto"
            return states if is_ours_to_pool else model.forward_head(states, pre_logits=True)
        return module(*args, **named)

    def __call__(self, inputs: Inputs) -> Tensor:
        mask = None if isinstance(inputs, Tensor) else inputs.rows.get("attention_mask")
        features = self._reading.features(self._outputs(inputs), inputs.shape[0], mask)  # type: ignore[arg-type]
        if self._warns:
            warn_of_logits()
        self._warns = False
        self._reading = replace(self._reading, warns=False) if self._reading.warns else self._reading
        for part in self._rest:
            features = part(features)
        return features if self._reading.by_position or not self._rest else features.flatten(1)


def _ends_in_a_classifier(model: nn.Module) -> bool:
    """torchvision's classifiers end in a linear layer, and say so in no other way."""
    return type(model).__module__.startswith("torchvision.models") and isinstance([*model.modules()][-1], nn.Linear)
