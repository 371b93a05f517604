"""`torchsketch race`: the head against L-BFGS, SGD, Adam and SVRG, on the same features and to one objective."""

import argparse
import json
import math
import platform
import sys
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torchsketch import __version__
from torchsketch.cli import train
from torchsketch.cli.datasets import Split
from torchsketch.cli.options import device_of
from torchsketch.cli.peers import Problem
from torchsketch.cli.predict import with_known_labels
from torchsketch.cli.race_rules import EXCESS, GOOD_SCORE, METHODS, OURS, Race
from torchsketch.cli.train import build_head
from torchsketch.data.batches import BatchFormat
from torchsketch.data.inference import apply_to_source
from torchsketch.data.loaders import open_source
from torchsketch.data.targets import Targets, encode_like
from torchsketch.fit import scoring
from torchsketch.fit.report import new_figure, save_figure
from torchsketch.heads.base import BaseHead
from torchsketch.losses import LOSSES, resolve_loss
from torchsketch.ops.checks import check_int, positive
from torchsketch.ops.devices import hardware
from torchsketch.ops.memory import Budget
from torchsketch.ops.precision import full_precision
from torchsketch.ops.products import matmul

Results = dict[str, dict[str, Any]]
_COLOURS = ("#000000", "#0072B2", "#009E73", "#E69F00", "#56B4E9", "#999999", "#D55E00", "#CC79A7")  # Okabe and Ito's


# A race's table and plot, and the machine that it ran on.


def machine(device: torch.device) -> dict[str, Any]:
    """Return the hardware and the versions."""
    return hardware(device) | {
        "threads": torch.get_num_threads(),
        "system": platform.platform(),
        "torchsketch": __version__,
        "torch": torch.__version__,
        "cuda": torch.version.cuda,
    }


def caption(facts: dict[str, Any]) -> str:
    return "{device_name}, {threads} threads; torch {torch}, torchsketch {torchsketch}".format(**facts)


def table(results: Results, score_name: str = "score") -> str:
    """Return the table in Markdown. A method that did not arrive has the time at which it was stopped."""
    header = [
        "method",
        "seconds",
        "range",
        "over ours",
        "passes",
        "above the optimum",
        score_name,
        "good by",
        "settings",
    ]
    lines = [header, ["---"] * len(header)]
    for method, found in results.items():
        sign, good = "" if found["arrived"] else "> ", found["seconds_to_a_good_score"]
        ours = results.get("torchsketch", found)["seconds"]
        lines.append(
            [
                method,
                f"{sign}{found['seconds']:.3g}",
                "{:.3g} to {:.3g}".format(*found["range"]) if found["repeats"] > 1 else "",
                f"{sign}{found['seconds'] / ours:.1f}×",
                f"{found['passes']:.0f}",
                f"{found['excess']:.0e}",
                "" if math.isnan(found["score"]) else f"{found['score']:.4f}",
                "" if good is None else f"{good:.3g}",
                found["settings"],
            ]
        )
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def draw(results: Results, optimum_score: float, error_name: str, path: Path) -> None:
    """Plot the distance from the optimum and the error against time, at the width of a column in a paper."""
    figure = new_figure(1)
    figure.set_size_inches(3.4, 5)
    top, bottom = figure.subplots(2, sharex=True)
    for (method, found), colour in zip(results.items(), _COLOURS, strict=False):
        style = {"color": colour, "linewidth": 1.1} | (
            {"marker": "o", "markersize": 2.5} if method in OURS else {"linestyle": "--"}
        )
        seconds, excesses = zip(*found["curve"], strict=True)
        top.loglog(seconds, [max(excess, EXCESS / 10) for excess in excesses], label=method, **style)
        bottom.plot(seconds, [100 * (1 - score) for _, score in found["scores"]], **style)
    error = 100 * (1 - optimum_score)
    top.axhline(EXCESS, color="grey", linewidth=0.6)
    bottom.axhline(error, color="grey", linewidth=0.6)
    top.set_ylim(EXCESS / 15, 10)
    margin = max(min(error / 2, 8), 2)
    bottom.set_ylim(max(error - margin / 3, -0.1), error + margin)
    for axis, label in ((top, "objective above the optimum"), (bottom, error_name)):
        axis.set_ylabel(label, fontsize=8)
        axis.tick_params(which="both", labelsize=7)
    bottom.set_xlabel("seconds", fontsize=8)
    figure.legend(loc="outside upper center", ncols=3, fontsize=7, frameon=False, columnspacing=0.8, handlelength=1.6)
    save_figure(figure, path, dpi=200)


def configure(parser: argparse.ArgumentParser) -> None:
    train.add_input_options(parser)
    smooth = [name for name, loss in LOSSES.items() if not loss.is_non_smooth]
    parser.add_argument("--loss", choices=smooth, default="cross_entropy", help="default: cross_entropy")
    parser.add_argument("--l2", type=train.l2, help="a number, or 'auto' to choose it before the race")
    parser.add_argument("--seconds", type=float, default=30, help="the most that one run of a peer gets (default: 30)")
    parser.add_argument("--repeats", type=int, default=3, help="timed runs of each method that arrives (default: 3)")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="a .png, .pdf or .svg (default: race.png, given matplotlib)"
    )
    parser.set_defaults(tol=1e-2, save=None, kernel=None, missing_targets="raise", ignore_index=-100)


def _features_and_targets(head: BaseHead, split: Split) -> tuple[Tensor, Targets]:
    """Return a dense copy of the features that a fitted head sees."""
    encoding, like = head._fitted_encoding(), head.weight.detach()
    with full_precision(like.device):
        form = BatchFormat(ignore_index=-100 if encoding.kind == "classes" else None)
        source, as_rows = (
            open_source(split.batches, split.y, split.sample_weight, form),
            replace(encoding, outputs=like.shape[1]),
        )
        a = apply_to_source(source, head._frozen(), Tensor.to_dense, like, as_rows, lambda rows: rows.to(like.dtype))
    return a, encode_like(source, encoding, resolve_loss(head.loss).task)


def scorer(a: Tensor, targets: Targets) -> Callable[[Tensor], float]:
    """Return what gives the accuracy or R² of parameters (k, d + 1) on these rows."""

    def score(parameters: Tensor) -> float:
        predictions = targets.encoding.decide(matmul(a, parameters[:, :-1], parameters[:, -1:]).T)
        return scoring.score(targets.encoding, predictions, targets.truth, targets.sample_weight)[0]

    return score


def race_on(
    a: Tensor, targets: Targets, loss: str, l2: float, limit: float, repeats: int, test: tuple[Tensor, Targets]
) -> Race:
    for_loss = targets.for_loss(LOSSES[loss].task, a.dtype, a.device)
    problem = Problem(a=a, targets=for_loss, loss=LOSSES[loss], outputs=targets.encoding.outputs, l2=l2)
    return Race(problem, targets.truth if targets.soft is None else targets.soft, limit, repeats, scorer(*test))


def run(args: argparse.Namespace) -> None:
    device, limit, repeats = device_of(args), positive("--seconds", args.seconds), check_int("--repeats", args.repeats)
    args.plot = args.plot or (Path("race.png") if find_spec("matplotlib") else None)
    split, test = train.open_splits(args)
    for remark in split.remarks:
        print(remark, file=sys.stderr)
    head = build_head(args, split, device)  # whose loose fit calibrates the map, and settles the classes and l2
    columns = math.prod(split.shape) if head.features is None else getattr(head.features, "out_features", 0)
    size = 16 * (split.count + (test.count if test else 0)) * columns
    Budget(device).check(size, "the peers' dense copy of the features", "use fewer rows or features")
    report = head.fit(split.batches, split.y, groups=split.groups).report
    assert report is not None
    a, targets = _features_and_targets(head, split)
    scored = (a, targets) if test is None else _features_and_targets(head, with_known_labels(head, test))
    race, facts = race_on(a, targets, args.loss, report.l2, limit, repeats, scored), machine(device)
    results = dict(tqdm(race.results(), "racing", len(METHODS), leave=False, disable=None))
    part, is_real = "training" if test is None else "test", head.classes is None
    if args.json:
        about = {"machine": facts, "scored_on": part, "optimum_score": race.optimum_score}
        print(json.dumps({"shape": list(a.shape), "l2": report.l2, "results": results, **about}))
    else:
        print(f"{len(a):,} rows, {a.shape[1]:,} features, l2={report.l2:.3g}; the finish line is {EXCESS:g}")
        print(table(results, f"{part} {'R²' if is_real else 'accuracy'}"))
        print(f"'good by' is the first time within {GOOD_SCORE:g} of the optimum's score, {race.optimum_score:.4f}")
        print(caption(facts))
    if args.plot:
        draw(results, race.optimum_score, f"{part} {'variance left' if is_real else 'error'}, %", args.plot)
    print(f"drew {args.plot}" if args.plot else "for a plot, pip install matplotlib", file=sys.stderr)
