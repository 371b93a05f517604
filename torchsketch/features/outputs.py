"""From what a module returns to rows of features."""

from collections.abc import Mapping

from torch import Tensor

_POOLED = ("sentence_embedding", "text_embeds", "image_embeds", "pooler_output", "logits")  # by the model itself
_REMEDY = (
    "Set feature_axis=-1 to label each token, or pool them with a hook, such as for the first token:\n"
    "    first = lambda module, inputs, output: output.last_hidden_state[:, 0]\n"
    "    model.register_forward_hook(first)"
)


def _chosen(outputs: Mapping[str, object], by_position: bool) -> Tensor:
    """Return the one tensor that a mapping, such as a Hugging Face `ModelOutput`, can mean."""
    tensors = {name: value for name, value in outputs.items() if isinstance(value, Tensor) and value.ndim}
    whole = {name: value for name, value in tensors.items() if sum(size > 1 for size in value.shape[1:]) <= 1}
    if by_position:
        names = (
            ["last_hidden_state"]
            if "last_hidden_state" in tensors
            else [name for name in tensors if tensors[name].ndim > 2]
        )
    else:
        names = [name for name in _POOLED if name in whole] or ([] if "last_hidden_state" in tensors else list(whole))
    if len(names) != 1:
        shapes = ", ".join(f"{name} {tuple(value.shape)}" for name, value in tensors.items())
        raise ValueError(f"features returned {shapes or 'no tensor'}, which could be pooled in several ways. {_REMEDY}")
    return tensors[names[0]]


def as_features(outputs: object, count: int, by_position: bool) -> Tensor:
    """Return the features (count, d) of so many inputs; `by_position`, they keep their shape."""
    outputs = _chosen(outputs, by_position) if isinstance(outputs, Mapping) else outputs
    if not isinstance(outputs, Tensor) or outputs.ndim == 0 or outputs.shape[0] != count:
        got = f"shape {tuple(outputs.shape)}" if isinstance(outputs, Tensor) else type(outputs).__name__
        raise ValueError(f"features must return a tensor with one row for each of {count} inputs, not {got}")
    return outputs if by_position else outputs[:, None] if outputs.ndim == 1 else outputs.flatten(1)


def features_last(features: Tensor, axis: int) -> Tensor:
    if not -features.ndim < axis < features.ndim:
        raise ValueError(
            f"feature_axis={axis} is not an axis after the first of features with shape {tuple(features.shape)}"
        )
    return features.movedim(axis, -1)
