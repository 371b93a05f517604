"""Pretrained image models by name, with their preprocessing. Their libraries are imported only on demand."""

import importlib
import inspect
import json
import re
import runpy
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchsketch.features.adapters import Adapter
from torchsketch.ops.checks import one_of


@dataclass(frozen=True)
class Preprocessing:
    """Resizes an image (3, height, width) in [0, 1], crops its centre, and normalises it; by default as ImageNet."""

    resize: int = 224
    crop: int = 224
    interpolation: str = "bilinear"
    mean: Sequence[float] = (0.485, 0.456, 0.406)
    std: Sequence[float] = (0.229, 0.224, 0.225)

    def __call__(self, image: Tensor) -> Tensor:
        from torchvision.transforms import InterpolationMode, functional

        resized = functional.resize(image, [self.resize], InterpolationMode(self.interpolation))
        return functional.normalize(functional.center_crop(resized, [self.crop]), list(self.mean), list(self.std))  # type: ignore[no-any-return]


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(
            f"this backbone needs {name}, which the extra 'models' has: pip install \".[models]\" in a clone"
        ) from None


def _first_token(module: nn.Module, inputs: Any, output: Any) -> Tensor:
    return output.last_hidden_state[:, 0]  # type: ignore[no-any-return]


def _plain(config: Any) -> Any:
    """Leave out the entries by which a configuration can name code to fetch."""
    if not isinstance(config, dict):
        return config
    return {
        key: _plain(value)
        for key, value in config.items()
        if not re.search("^_|implementation|auto_map|quantization", key)
    }


def _from_transformers(name: str, config: dict[str, Any] | None) -> tuple[nn.Module, Preprocessing]:
    library, preprocessing = _library("transformers"), Preprocessing()
    if config is None:
        model, processor = library.AutoModel.from_pretrained(name), library.AutoImageProcessor.from_pretrained(name)
        sizes = dict(getattr(processor, "crop_size", None) or processor.size)
        side = sizes.get("height") or sizes["shortest_edge"]
        preprocessing = Preprocessing(side, side, "bicubic", processor.image_mean, processor.image_std)
    else:
        model = library.AutoModel.from_config(library.AutoConfig.for_model(**_plain(config)), trust_remote_code=False)
    if "add_pooling_layer" in inspect.signature(type(model)).parameters:  # a classifier's file has no weights for it
        model.register_forward_hook(_first_token)
    return model, preprocessing


def _from_timm(name: str, pretrained: bool) -> tuple[nn.Module, Preprocessing]:
    timm = _library("timm")
    model = timm.create_model(name, pretrained=pretrained, num_classes=0)
    config = timm.data.resolve_model_data_config(model)
    return model, Preprocessing(side := config["input_size"][-1], side, "bicubic", config["mean"], config["std"])


def _from_torchvision(name: str, weights: str) -> tuple[nn.Module, Preprocessing]:
    """The model comes without its last linear layer. SqueezeNet ends in a convolution instead."""
    models = _library("torchvision").models
    known = models.get_model_weights(name).__members__
    chosen = None if weights == "none" else known[one_of("weights", weights, known)]
    model = models.get_model(name, weights=chosen)
    for auxiliary in {"aux1", "aux2", "AuxLogits"} & model._modules.keys():  # which only some weights come with
        setattr(model, auxiliary, None)
    layers = [path for path, part in model.named_modules() if isinstance(part, nn.Linear)]
    model.set_submodule(layers[-1] if layers else "classifier.1", nn.Identity())
    if chosen is None:
        return model, Preprocessing()
    own = chosen.transforms()
    return model, Preprocessing(own.resize_size[0], own.crop_size[0], own.interpolation.value, own.mean, own.std)


def named_backbone(
    name: str, weights: str = "DEFAULT", size: int | None = None, config: dict[str, Any] | None = None
) -> tuple[nn.Module, Preprocessing]:
    """Return a model of torchvision, of Hugging Face's hub, or of FILE.py:FUNCTION, and its preprocessing.

    With the `weights` "none" and a transformer's `config`, nothing is downloaded.
    """
    if ":" in name:
        file, function = name.rsplit(":", 1)
        if not callable(build := runpy.run_path(file).get(function)):
            raise ValueError(f"{file} has no function {function!r}")
        model, preprocessing = build(), Preprocessing()
    elif name.startswith("timm/"):
        model, preprocessing = _from_timm(name.removeprefix("timm/"), weights != "none")
    else:
        model, preprocessing = _from_transformers(name, config) if "/" in name else _from_torchvision(name, weights)
    return model.eval(), replace(preprocessing, resize=size, crop=size) if size else preprocessing


class Pretrained(nn.Module):
    """A named backbone that a model file can describe. It takes images that have been through `preprocessing`."""

    def __init__(self, name: str, model: nn.Module, preprocessing: Preprocessing) -> None:
        super().__init__()
        self.name, self.model, self.preprocessing = name, model, preprocessing

    def forward(self, images: Tensor) -> Tensor:
        return Adapter(self.model, "auto", by_position=False, warns=False)(images)

    def description(self) -> dict[str, Any]:
        is_transformer = "/" in self.name and ":" not in self.name and not self.name.startswith("timm/")
        config = json.loads(self.model.config.to_json_string(use_diff=False)) if is_transformer else None  # type: ignore[operator,union-attr]
        preprocessing = json.loads(json.dumps(asdict(self.preprocessing)))
        return {
            "name": self.name,
            "preprocessing": preprocessing,
            "config": config,
            "transform_input": getattr(self.model, "transform_input", False),
        }

    @staticmethod
    def described(saved: dict[str, Any], trusted: str | None) -> "Pretrained":
        """Rebuild one, for a file's tensors to fill. A function runs only if the user has named it too."""
        name = saved["name"]
        if ":" in name and trusted is None:
            raise ValueError(
                f"the model's backbone is built by {name}, and a model file may run no code; name it again, as the "
                "--backbone of predict or evaluate"
            )
        with torch.random.fork_rng(devices=[]):
            model = named_backbone(trusted or name, "none", config=saved["config"] or {})[0]
        if saved["transform_input"]:  # which Inception's weights turn on
            model.transform_input = True  # type: ignore[assignment]
        return Pretrained(name, model, Preprocessing(**saved["preprocessing"]))
