"""`torchsketch race`: the head against full SGD, SVRG and L-BFGS, on the same features and to the same objective."""

import argparse
import json
import math
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsketch.backend.checks import positive
from torchsketch.backend.devices import synchronise
from torchsketch.backend.files import atomic_write
from torchsketch.backend.memory import Budget
from torchsketch.backend.precision import full_precision
from torchsketch.cli import baselines, train
from torchsketch.cli.models import build_head
from torchsketch.cli.options import device_of
from torchsketch.heads.linear import SketchedLinearHead
from torchsketch.inputs.batches import BatchFormat
from torchsketch.inputs.loaders import open_source
from torchsketch.inputs.targets import Targets, encode_like
from torchsketch.losses import LOSSES
from torchsketch.results.plot import new_figure
from torchsketch.solvers.objective import Objective
from torchsketch.stream.inference import apply_to_source

EXCESS = 1e-4  # the finish line: the share by which F may lie above the optimum


def configure(parser: argparse.ArgumentParser) -> None:
    train.add_input_options(parser)
    smooth = [name for name, loss in LOSSES.items() if not loss.is_non_smooth]
    parser.add_argument("--loss", choices=smooth, default="cross_entropy", help="default: cross_entropy")
    parser.add_argument("--l2", type=train.l2, help="a number, or 'auto' to choose it before the race")
    parser.add_argument("--seconds", type=float, default=30, help="the most that each peer gets (default: 30)")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="default: race.png, if matplotlib is installed")
    parser.set_defaults(
        tol=1e-2, save=None, test=None, test_labels=None, kernel=None, missing_targets="raise", ignore_index=-100
    )


def _timed(method: Callable[[baselines.Note], None], excess_at: Callable[..., float], limit: float) -> dict[str, Any]:
    """Run a peer to the finish line, or for `limit` seconds. Its iterates are judged off the clock."""
    curve: list[tuple[float, float]] = []
    zero = time.perf_counter()

    def note(parameters: Tensor, passes: float, value: float | None) -> None:
        nonlocal zero
        synchronise(parameters.device)
        seconds = time.perf_counter() - zero
        curve.append((seconds, excess_at(parameters, value)))
        zero = time.perf_counter() - seconds
        if not EXCESS < curve[-1][1] < math.inf or seconds > limit:
            raise baselines.Finished

    with suppress(baselines.Finished):
        method(note)
    excess = min((point[1] for point in curve if math.isfinite(point[1])), default=math.inf)
    return {"seconds": curve[-1][0], "excess": excess, "arrived": excess <= EXCESS, "curve": curve}


def race(a: Tensor, targets: Targets, loss: str, l2: float, limit: float) -> dict[str, dict[str, Any]]:
    """Return each method's seconds and its distance from the optimum. A peer's step is tuned off the clock."""
    objective = Objective(
        loss=LOSSES[loss],
        targets=targets.for_loss(LOSSES[loss].task, a.dtype, a.device),
        sample_weight=a.new_full((len(a),), 1 / len(a)),
        outputs=targets.encoding.outputs,
        n_rows=len(a),
        l2=l2,
        bias=True,
    )

    def fitted(tol: float) -> tuple[Tensor, float]:
        head, began = SketchedLinearHead(loss=loss, l2=l2, tol=tol, device=a.device), time.perf_counter()
        with warnings.catch_warnings(action="ignore"):  # the judge decides
            head.fit(a, targets.truth if targets.soft is None else targets.soft, progress=False)
        synchronise(a.device)
        assert head.bias is not None
        return torch.cat([head.weight, head.bias[:, None]], 1).detach(), time.perf_counter() - began

    def excess_at(parameters: Tensor, value: float | None = None) -> float:
        is_near = value is None or value - optimum <= 2 * EXCESS * abs(optimum)
        found = baselines.value_at(objective, a, parameters) if is_near or value is None else value
        return (found - optimum) / (abs(optimum) or 1)

    with full_precision(a.device):
        optimum = baselines.value_at(objective, a, fitted(EXCESS / 30)[0])  # which also warms the device up
        parameters, seconds = fitted(EXCESS)
        excess = excess_at(parameters)
        ours = {"seconds": seconds, "excess": excess, "arrived": excess <= EXCESS, "curve": [(seconds, excess)]}
        _timed(partial(baselines.lbfgs, objective, a), excess_at, 0)  # so that torch's first call is not timed
        results = {"torchsketch": ours, "L-BFGS": _timed(partial(baselines.lbfgs, objective, a), excess_at, limit)}
        for name, reduces in (("SVRG", True), ("SGD", False)):
            factor = baselines.ranked_factors(objective, a, reduces)[0]
            results[name] = _timed(partial(baselines.stochastic, objective, a, factor, reduces), excess_at, limit)
    return results


def table(results: dict[str, dict[str, Any]]) -> str:
    lines = [f"{'method':<14}{'seconds':>12}{'over ours':>12}  above the optimum"]
    for method, result in results.items():
        sign, ratio = "" if result["arrived"] else "> ", result["seconds"] / results["torchsketch"]["seconds"]
        times = f"{sign}{result['seconds']:.3g}", f"{sign}{ratio:.1f}×"
        lines.append(f"{method:<14}{times[0]:>12}{times[1]:>12}  {result['excess']:.0e}")
    return "\n".join(lines)


def _draw(results: dict[str, dict[str, Any]], path: Path) -> None:
    axis = (figure := new_figure(1)).subplots()
    for method, result in results.items():
        seconds, excesses = zip(*result["curve"], strict=True)
        axis.loglog(
            seconds, [max(excess, EXCESS / 10) for excess in excesses], "-" if seconds[1:] else "*", label=method
        )
    axis.axhline(EXCESS, color="grey", linestyle="--", linewidth=1)
    axis.set(xlabel="seconds", ylabel="objective above the optimum")
    axis.legend()
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=110)


def run(args: argparse.Namespace) -> None:
    device, limit = device_of(args), positive("--seconds", args.seconds)
    args.plot = args.plot or (Path("race.png") if find_spec("matplotlib") else None)
    split = train.open_splits(args)[0]
    for remark in split.remarks:
        print(remark, file=sys.stderr)
    head = build_head(args, split, device)  # whose loose fit calibrates the map, and settles the classes and l2
    columns = math.prod(split.shape) if head.features is None else getattr(head.features, "out_features", 0)
    Budget(device).check(
        16 * split.count * columns, "the peers' dense copy of the features", "use fewer rows or features"
    )
    report = head.fit(split.batches, split.y, groups=split.groups).report
    assert report is not None
    encoding = head._fitted_encoding()
    with full_precision(device):
        form = BatchFormat(ignore_index=-100 if encoding.kind == "classes" else None)
        source, like = open_source(split.batches, split.y, None, form), head.weight.detach()
        as_rows = replace(encoding, outputs=report.n_features)
        a = apply_to_source(source, head._frozen(), Tensor.to_dense, like, as_rows, lambda rows: rows.to(like.dtype))
    results = race(a, encode_like(source, encoding, LOSSES[args.loss].task), args.loss, report.l2, limit)
    if args.json:
        print(json.dumps({"shape": list(a.shape), "l2": report.l2, "results": results}))
    else:
        print(f"{len(a):,} rows, {a.shape[1]:,} features, l2={report.l2:.3g}; the finish line is {EXCESS:g}")
        print(table(results))
    if args.plot:
        _draw(results, args.plot)
    print(f"drew {args.plot}" if args.plot else "for a plot, pip install matplotlib", file=sys.stderr)
