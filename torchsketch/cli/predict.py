"""`torchsketch predict`, and opening a model with its data."""

import argparse
import csv
import io
import json
import math
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchsketch.cli.datasets import Split, Wanted, as_images, like_training, open_split
from torchsketch.cli.labels import like_classes
from torchsketch.cli.options import add_data_options, device_of
from torchsketch.cli.tables import Columns
from torchsketch.features.conv_kernel import ConvKernelFeatures
from torchsketch.features.convolution import RandomConvFeatures
from torchsketch.features.pretrained import Pretrained
from torchsketch.features.series import TimeSeriesFeatures
from torchsketch.heads.base import BaseHead
from torchsketch.ops.files import atomic_write
from torchsketch.saving.models import moved, read_model


def add_model_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="a file written by train --save")
    parser.add_argument("data", help="as for train; its test part is used, if it has one")
    parser.add_argument("--backbone", metavar="FILE.py:FUNCTION", help="if the model was trained with one of your own")
    add_data_options(parser)


def configure_predict(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    parser.add_argument("--output", type=Path, help="write to this file instead of the terminal")
    parser.add_argument("--probabilities", action="store_true", help="add each class's probability")


def open_model(args: argparse.Namespace, labelled: bool) -> tuple[BaseHead, Split]:
    head, notes = read_model(args.model, {}, args.backbone)
    backbone = next((part for part in head.modules() if isinstance(part, Pretrained)), None)
    if args.backbone and (backbone is None or ":" not in backbone.name):
        raise ValueError(f"{args.model} was trained without a backbone of your own; leave out --backbone")
    encoding, skips = head._fitted_encoding(), head.missing_targets == "ignore"
    columns = Columns(target=args.target, skips_unlabelled=skips, header=args.header, delimiter=args.delimiter)
    columns = replace(columns, series=isinstance(head.features, TimeSeriesFeatures))
    notes = {"columns": encoding.input_names, "width": encoding.row_shape and math.prod(encoding.row_shape)} | notes
    wanted = Wanted(
        labelled=labelled, labels=args.labels, numeric=head.classes is None, backbone=backbone, columns=columns
    )
    split = open_split(args.data, args.data_dir, "test", like_training(notes, wanted))
    if isinstance(head.features, ConvKernelFeatures | RandomConvFeatures):
        split = as_images(split, head.features.in_channels)
    for remark in split.remarks:
        print(remark, file=sys.stderr)
    return moved(head, device_of(args)), split


def with_known_labels(head: BaseHead, split: Split) -> Split:
    """Spell the labels as the head's classes are, and give ignored rows no weight."""
    if split.y is None or head.classes is None or split.y.shape[1:] not in ((), (1,)):
        return split
    y, weights = like_classes(split.y, head.classes, head.ignore_index)
    return replace(split, y=y, sample_weight=weights)


def scores(head: BaseHead, split: Split) -> dict[str, float]:
    split = with_known_labels(head, split)
    score = head.score(split.batches, split.y, sample_weight=split.sample_weight)
    return {"r2": score} if head.classes is None else {"accuracy": score, "error": 1 - score}


def _as_csv(result: dict[str, Any]) -> str:
    """Text is quoted and numbers are not, so that a label such as "007" stays text."""
    predictions = [row if isinstance(row, list) else [row] for row in result["predictions"]]
    width = len(predictions[0]) if predictions else 1
    header = ["prediction"] if width == 1 else [f"prediction_{j}" for j in range(width)]
    header = (
        (["path"] if "paths" in result else [])
        + header
        + [f"probability_{label}" for label in result.get("classes", ())]
    )
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(header)
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for number, row in enumerate(predictions):
        probabilities = result["probabilities"][number] if "probabilities" in result else []
        writer.writerow([*map(_inert, [*result.get("paths", ())[number : number + 1], *row]), *probabilities])
    return text.getvalue()


def _inert(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, quoted or not; an apostrophe stops it."""
    if not isinstance(cell, str) or not cell.startswith(("=", "+", "-", "@", "\t", "\r")):
        return cell
    return cell if cell[1:].replace(".", "", 1).isdecimal() and cell[0] in "+-" else "'" + cell


def predict(args: argparse.Namespace) -> None:
    head, split = open_model(args, labelled=False)
    result: dict[str, Any] = {"predictions": head.predict(split.batches).tolist()}
    if split.paths is not None:
        result["paths"] = [str(path) for path in split.paths]
    if args.probabilities:
        result |= {"classes": head.classes, "probabilities": head.predict_proba(split.batches).tolist()}
    text = json.dumps(result) + "\n" if args.json else _as_csv(result)
    if args.output is None:
        sys.stdout.write(text)
        return
    with atomic_write(args.output) as file:
        file.write(text.encode(errors="surrogateescape"))
