"""The best linear probe of a frozen backbone, on a folder that holds train/ and test/ image folders."""

import argparse
import inspect
import runpy
import sys
from pathlib import Path

import numpy as np
import torch
import torchvision
from torch import nn
from torch.utils.data import DataLoader, Subset
from torchvision import transforms

import torchsketch

IMAGENET = 224, (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


def torchvision_backbone(name, weights):
    """Return the model without its last linear layer, and its weights' own preprocessing."""
    chosen = None if weights == "none" else torchvision.models.get_model_weights(name)[weights]
    model = torchvision.models.get_model(name, weights=chosen)
    layers = [path for path, part in model.named_modules() if isinstance(part, nn.Linear)]
    model.set_submodule(layers[-1] if layers else "classifier.1", nn.Identity())  # SqueezeNet ends in a convolution
    return model, chosen and chosen.transforms()


def hub_backbone(name):
    """Return a model of Hugging Face's hub, and the side, mean and deviation of the images that it was trained on."""
    if name.startswith("timm/"):
        import timm

        model = timm.create_model(name.removeprefix("timm/"), pretrained=True, num_classes=0)
        config = timm.data.resolve_model_data_config(model)
        return model, (config["input_size"][-1], config["mean"], config["std"])
    from transformers import AutoImageProcessor, AutoModel

    model, processor = AutoModel.from_pretrained(name), AutoImageProcessor.from_pretrained(name)
    if "add_pooling_layer" in inspect.signature(type(model)).parameters:  # a classifier's file has no weights for it
        model.register_forward_hook(lambda module, inputs, output: output.last_hidden_state[:, 0])
    sizes = dict(getattr(processor, "crop_size", None) or processor.size)
    return model, (sizes.get("height") or sizes["shortest_edge"], processor.image_mean, processor.image_std)


def backbone_and_preprocessing(args):
    preprocessing, (size, mean, std), resampling = None, IMAGENET, transforms.InterpolationMode.BILINEAR
    if ":" in args.backbone:
        file, function = args.backbone.rsplit(":", 1)
        model = runpy.run_path(file)[function]()
    elif "/" in args.backbone:
        (model, (size, mean, std)), resampling = hub_backbone(args.backbone), transforms.InterpolationMode.BICUBIC
    else:
        model, preprocessing = torchvision_backbone(args.backbone, args.weights)
    if args.size or not preprocessing:
        size, normalize = args.size or size, transforms.Normalize(args.mean or mean, args.std or std)
        steps = [transforms.Resize(size, resampling), transforms.CenterCrop(size), normalize]
        preprocessing = transforms.Compose(steps)
    return model.to(args.device).eval(), preprocessing


def loader(args, part, preprocessing):
    folder = torchsketch.ImageFolder(args.folder, part, preprocessing)
    return DataLoader(Subset(folder, range(0, len(folder), args.every)), batch_size=32, num_workers=args.workers)


@torch.no_grad()
def extract(model, batches, device):
    outputs = ((model(x.to(device)), y) for x, y in batches)
    features, labels = zip(
        *((getattr(out, "pooler_output", out).flatten(1).cpu(), y) for out, y in outputs), strict=True
    )
    return torch.cat(features).numpy(), np.concatenate(labels)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--backbone", default="resnet18", help="a torchvision model, a name on Hugging Face's hub, or FILE.py:FUNCTION"
    )
    parser.add_argument("--weights", default="DEFAULT", help="the torchvision weights' name, or none")
    parser.add_argument("--size", type=int, help="image side; default: that of the weights, or 224")
    parser.add_argument("--mean", type=float, nargs=3, help="default: that of a hub's model, or ImageNet's")
    parser.add_argument("--std", type=float, nargs=3, help="likewise")
    parser.add_argument("--l2", type=float, help="default: chosen on held-out rows")
    parser.add_argument("--every", type=int, default=1, help="use only every so many images")
    parser.add_argument("--workers", type=int, default=0)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--save", type=Path, help="write the head to this file")
    parser.add_argument("--save-features", type=Path, help="write the features to this .npz, and fit on them alone")
    args = parser.parse_args(arguments)

    model, preprocessing = backbone_and_preprocessing(args)
    train, test = ((loader(args, part, preprocessing),) for part in ("train", "test"))
    if args.save_features:
        train, test, model = extract(model, *train, args.device), extract(model, *test, args.device), None
        draft = args.save_features.with_suffix(".partial.npz")
        np.savez(draft, x_train=train[0], y_train=train[1], x_test=test[0], y_test=test[1])
        draft.replace(args.save_features)
    head = torchsketch.SketchedLinearHead(features=model, l2="auto" if args.l2 is None else args.l2, device=args.device)
    print(head.fit(*train).report)
    print(f"test accuracy {head.score(*test):.2%}")
    if args.save:
        torchsketch.save(head, args.save)


if __name__ == "__main__":
    try:
        main()
    except (ValueError, OSError) as error:
        sys.exit(f"linear_probe.py: error: {error}")
