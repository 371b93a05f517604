"""From what a module returns to rows of features."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

POOLINGS = ("auto", "output", "mean", "first", "last")
_POOLED = ("sentence_embedding", "text_embeds", "image_embeds", "pooler_output", "logits")  # by the model itself
_STATES = ("last_hidden_state", "token_embeddings")
_HOOK = (
    "; or pool them with a hook, such as for the first token:\n"
    "    first = lambda module, inputs, output: output.last_hidden_state[:, 0]\n"
    "    model.register_forward_hook(first)"
)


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
