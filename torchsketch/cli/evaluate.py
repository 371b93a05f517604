"""`torchsketch evaluate`."""

import argparse
import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsketch.cli.predict import add_model_options, open_model, scores, with_known_labels
from torchsketch.data.targets import Targets, encode_like
from torchsketch.fit.report import new_figure, save_figure
from torchsketch.fit.scoring import score
from torchsketch.losses import resolve_loss

_BINS, _MOST_NAMES = 15, 40  # of the calibration error, and of classes along an axis


def configure(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the confusion matrix into this image")


def _by_class(choices: Tensor, targets: Targets) -> list[dict[str, Any]]:
    """A class that is never predicted has no precision, and one without rows no recall."""
    classes, truth = targets.encoding.classes or [], targets.truth
    if targets.encoding.kind == "multilabel":
        counts = [marks.sum(0) for marks in ((choices > 0) & (truth > 0), (choices > 0) & (truth >= 0), truth > 0)]
    else:
        counts = [
            part.bincount(minlength=len(classes)) for part in (truth[choices == truth], choices, truth[truth >= 0])
        ]
    return [
        {
            "class": name,
            "precision": hits / said if said else None,
            "recall": hits / rows if rows else None,
            "n_samples": rows,
        }
        for name, hits, said, rows in zip(classes, *(part.tolist() for part in counts), strict=True)
    ]


def _of_probabilities(probabilities: Tensor, targets: Targets) -> dict[str, float]:
    """The calibration error is that of the likeliest class, or of each yes or no. Unknown labels have no log loss."""
    truth, probabilities = targets.truth.long(), probabilities.double()
    if targets.encoding.kind == "multilabel":
        truth, probabilities = truth[truth >= 0], torch.stack([1 - probabilities, probabilities], 2)[truth >= 0]
    confidence, choices = probabilities.max(1)
    bins = (confidence * _BINS).ceil().long().clamp(1, _BINS)
    error = bins.bincount(confidence - (choices == truth).double()).abs().sum() / len(truth)
    own = probabilities[truth >= 0].gather(1, truth[truth >= 0, None]).clamp_min(torch.finfo(torch.float32).tiny)
    return {"log_loss": -float(own.log().mean()), "calibration_error": float(error)}


def _plot(figure: Any, choices: Tensor, targets: Targets, path: Path) -> None:
    names, known = [str(name) for name in targets.encoding.classes or ()], targets.truth >= 0
    counts = (targets.truth * len(names) + choices)[known].bincount(minlength=len(names) ** 2).view(len(names), -1)
    figure.set_size_inches(7, 6)
    axes = figure.subplots()
    figure.colorbar(axes.imshow(counts.numpy(), cmap="Blues", interpolation="nearest"), label="rows")
    axes.set(xlabel="predicted class", ylabel="true class")
    if len(names) <= _MOST_NAMES:
        axes.set_xticks(range(len(names)), names, rotation=90, parse_math=False)
        axes.set_yticks(range(len(names)), names, parse_math=False)
    for row, column in counts.nonzero().tolist() if len(names) <= _MOST_NAMES // 2 else ():
        colour = "white" if 2 * counts[row, column] > counts.max() else "black"
        axes.text(column, row, int(counts[row, column]), ha="center", va="center", color=colour, fontsize=8)
    save_figure(figure, path)


def _as_text(found: dict[str, Any]) -> str:
    if "r2" in found:
        return "R² {r2:.4f} on {n_samples:,} rows".format(**found)
    lines = ["accuracy {accuracy:.2%}, error {error:.2%} on {n_samples:,} rows".format(**found)]
    if "log_loss" in found:
        lines.append("log loss {log_loss:.4f}, calibration error {calibration_error:.4f}".format(**found))
    width = max(len(str(each["class"])) for each in [{"class": "class"}, *found["per_class"]])
    lines += ["", f"{'class':<{width}}  precision     recall       rows"]
    for each in found["per_class"]:
        shares = "".join(f"{'-' if each[key] is None else f'{each[key]:.2%}':>11}" for key in ("precision", "recall"))
        lines.append(f"{each['class']!s:<{width}}{shares}{each['n_samples']:>11,}")
    return "\n".join(lines)


def run(args: argparse.Namespace) -> None:
    figure = args.plot and new_figure(1)
    head, split = open_model(args, labelled=True)
    encoding, split = head._fitted_encoding(), with_known_labels(head, split)
    if args.plot and encoding.kind != "classes":
        raise ValueError("--plot draws a confusion matrix, which needs a model that gives each row one class")
    found: dict[str, Any] = {"n_samples": split.count}
    if head.classes is None:
        found |= scores(head, split)
    else:
        logits, source = head._outputs(split.batches, None, True, split.y, split.sample_weight)
        targets, choices = encode_like(source, encoding, resolve_loss(head.loss).task), encoding.decide(logits).cpu()
        accuracy = score(encoding, choices, targets.truth, targets.sample_weight)[0]
        found |= {"accuracy": accuracy, "error": 1 - accuracy}
        if head._has_probabilities and (targets.truth >= 0).any():
            found |= _of_probabilities(head._probabilities(logits).cpu(), targets)
        found["per_class"] = _by_class(choices, targets)
        if args.plot:
            _plot(figure, choices, targets, args.plot)
    print(json.dumps(found) if args.json else _as_text(found))
