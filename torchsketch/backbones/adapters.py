"""From a model to its features: which part of it to run, and how to hand that the inputs.

Models are known by their conventions, never by importing their libraries.
"""

import inspect
import re
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torchsketch.backbones.bundle import Bundle, Inputs
from torchsketch.backbones.outputs import Reading, warn_of_logits

_TASK_HEAD = re.compile(r"For[A-Z]|LMHead|DoubleHeads")  # in the name of a Hugging Face model with a layer on top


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
