"""The best linear probe of a frozen backbone, on a folder that holds train/ and test/ image folders."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import DataLoader, Subset

import torchsketch
from torchsketch.features.pretrained import named_backbone


def backbone_and_preprocessing(args):
    model, preprocessing = named_backbone(args.backbone, args.weights, args.size)
    preprocessing = replace(preprocessing, mean=args.mean or preprocessing.mean, std=args.std or preprocessing.std)
    return model.to(args.device), preprocessing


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
    parser.add_argument("--mean", type=float, nargs=3, help="default: that of the weights, or ImageNet's")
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
    except (ValueError, OSError, ImportError) as error:
        sys.exit(f"linear_probe.py: error: {error}")
