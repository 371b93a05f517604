"""`torchsketch race`: the head against L-BFGS, SGD, Adam and SVRG, on the same features and to one objective."""

import argparse
import json
import math
import sys
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from torch import Tensor
from tqdm import tqdm

from torchsketch.backend.checks import check_int, positive
from torchsketch.backend.memory import Budget
from torchsketch.backend.precision import full_precision
from torchsketch.backend.products import matmul
from torchsketch.cli import train
from torchsketch.cli.datasets import Split
from torchsketch.cli.models import build_head
from torchsketch.cli.options import device_of
from torchsketch.cli.predict import with_known_labels
from torchsketch.cli.racing.peers import Problem
from torchsketch.cli.racing.results import caption, draw, machine, table
from torchsketch.cli.racing.rules import EXCESS, GOOD_SCORE, METHODS, Race
from torchsketch.heads.base import BaseHead
from torchsketch.inputs.batches import BatchFormat
from torchsketch.inputs.loaders import open_source
from torchsketch.inputs.targets import Targets, encode_like
from torchsketch.losses import LOSSES, resolve_loss
from torchsketch.selection import metrics
from torchsketch.stream.inference import apply_to_source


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
        return metrics.score(targets.encoding, predictions, targets.truth, targets.sample_weight)[0]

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
