"""`torchsketch check`: hold a device against the CPU, race the baselines on it, and write one file."""

import argparse
import json
import traceback
import warnings
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from torchsketch.cli.options import device_of
from torchsketch.cli.race import machine, race_on, table
from torchsketch.cli.race_rules import METHODS
from torchsketch.data.targets import Targets, numbered
from torchsketch.features.base import FeatureMap
from torchsketch.features.conv_kernel import ConvKernelFeatures
from torchsketch.features.convolution import RandomConvFeatures
from torchsketch.features.fourier import RandomFourierFeatures
from torchsketch.features.kernels import KERNELS
from torchsketch.features.nystrom import NystromFeatures
from torchsketch.features.series import TimeSeriesFeatures
from torchsketch.heads.base import BaseHead
from torchsketch.heads.kernel import SketchedKernelHead
from torchsketch.heads.linear import SketchedLinearHead
from torchsketch.losses import LOSSES
from torchsketch.ops.cuda import has_tensor_cores
from torchsketch.ops.devices import queues_work, traits
from torchsketch.ops.files import atomic_write
from torchsketch.ops.measuring import count_work, measure_prices
from torchsketch.ops.precision import accumulation_dtype
from torchsketch.ops.random import Random
from torchsketch.spaces import SKETCHES

_TOL = 1e-3
_RACE_SHAPES = {False: (5000, 2000), True: (50_000, 10_000)}  # by whether it is a GPU
Case = tuple[str, Callable[..., BaseHead], Any, Tensor | None]  # a name, a head given its device, inputs and targets


# A JSON file of results that is whole after every row, so that a failure or an interrupt loses only one.


class Logbook:
    def __init__(self, path: Path, content: dict[str, Any]) -> None:
        self.content, self._path = content, path
        self.failed: list[str] = []
        self.write()

    def write(self) -> None:
        with atomic_write(self._path) as file:
            file.write(json.dumps(self.content, indent=1).encode())

    def record(self, name: str, work: Callable[[], dict[str, Any]], keep: Callable[[dict[str, Any]], Any]) -> Any:
        """Do the `work`, and have its row kept in the content. If it raises, the row holds the traceback."""
        try:
            row = work()
        except Exception as error:  # whatever it is, the file should hold it, and the other rows go on
            row = {"passed": False, "error": f"{type(error).__name__}: {error}", "traceback": traceback.format_exc()}
        if not row.get("passed", True):
            self.failed.append(name)
        keep(row)
        self.write()
        return row


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu, cuda or mps (default: the GPU, if there is one)")
    parser.add_argument("--output", type=Path, default=Path("torchsketch-check.json"), help="the file to write")
    parser.add_argument("--seconds", type=float, default=3, help="the most that one run of a peer gets (default: 3)")
    parser.add_argument("--rows", type=int, help="of the race (default: 50,000 on a GPU, else 5,000)")


def _clusters(rows: int, width: int) -> tuple[Tensor, Tensor]:
    random = Random(0)
    chosen = random.integers(200, rows)
    return random.normal(200, width)[chosen] + random.normal(rows, width), chosen % 10


class _FittedWith(SketchedLinearHead):
    """A head whose `fit` gets these `options` too."""

    def __init__(self, options: dict[str, Any], **keywords: Any) -> None:
        super().__init__(l2=0.1, tol=_TOL, **keywords)
        self._options = options

    def fit(self, data: Any, y: Any = None, **options: Any) -> Self:
        return super().fit(data, y, **self._options | options)


def _mapped(features: FeatureMap, device: torch.device | str) -> BaseHead:
    return SketchedLinearHead(features=deepcopy(features), l2=0.1, tol=_TOL, device=device)


def _on_host(size: int, device: torch.device | str) -> BaseHead:
    """Fit with only `size` bytes of a GPU's memory."""
    memory = {"device": size} if queues_work(torch.device(device)) else None
    return _FittedWith({"memory": memory}, sketch_size=16, device=device)


def cases(rows: int = 400) -> Iterator[Case]:
    """Yield a small fit for each loss, solver, sketch, map, kernel and route."""
    (x, y), linear = _clusters(rows, 24), partial(SketchedLinearHead, l2=0.1, tol=_TOL)
    y, real, wide = y % 3, x[:, :2].relu() + x[:, 2:4].square(), Random(1).normal(rows // 8, 600)
    for name, loss in LOSSES.items():
        yield f"loss {name}", partial(linear, loss=name), x, real if loss.task == "regression" else y
    for name in ("newton", "svrg", "sgd", "restricted_dual"):
        loss_name = "hinge" if "dual" in name else "cross_entropy"
        yield f"solver {name}", partial(linear, solver=name, loss=loss_name, sketch_size=12), x, y
    for name in (name for name, sketch in SKETCHES.items() if sketch.whitened):
        yield f"sketch {name}", partial(linear, sketch=name, sketch_size=12), x, y
    for name in KERNELS:
        yield f"kernel {name}", partial(SketchedKernelHead, name, l2=0.1, tol=_TOL, sketch_size=32), x, y
    images = Random(2).uniform(rows // 4, 1, 28, 28)
    maps = {
        "fourier": (RandomFourierFeatures(24, 200), x.double()),
        "conv": (RandomConvFeatures(1, 4), images),
        "conv-kernel": (ConvKernelFeatures(1, 8), images),
        "series": (TimeSeriesFeatures(1, 8), x),
        "hadamard": (RandomFourierFeatures(24, 200, structure="hadamard"), x),
        "nystrom": (NystromFeatures(24, 64, kernel="matern32", gamma="scale"), x),
    }
    for name, (features, inputs) in maps.items():
        yield f"map {name}", partial(_mapped, features), inputs, y[: len(inputs)]
    gaps = real.masked_fill(x[:, :2] < -2, torch.nan)
    yield "missing targets", partial(linear, loss="squared", missing_targets="ignore", l2_per_output=True), x, gaps
    many, labels = Random(4).normal(800, 40), torch.arange(800) % 70
    yield "many classes, tensor cores", linear, many, labels  # on CUDA the fused route's first passes use them
    yield "many classes, search", partial(linear, l2=[1e3, 0.1], metric="loss"), many, labels
    stream = DataLoader(TensorDataset(many, labels), 64, shuffle=True)
    yield "many classes, stream", partial(_FittedWith, {"cache": False}), stream, None
    yield "more classes than features", linear, many[:, :8], torch.arange(800) % 300
    yield "many labels, float16", partial(linear, loss="logistic"), many.half(), labels
    yield "many classes, sketched", partial(linear, sketch_size=12), many, labels
    yield "few rows", linear, wide, y[: len(wide)]
    yield "leave-one-out", partial(linear, loss="squared", l2=[1e3, 0.1]), x, real
    yield "loader", linear, DataLoader(TensorDataset(x, y), 32, shuffle=True), None
    yield "float64", lambda device: linear(device=device, dtype=accumulation_dtype(torch.device(device))), x, y
    large = Random(3).normal(8 * rows, 200)
    yield "host cache", partial(_on_host, large.nbytes), large, y.repeat(8)
    yield "kernel ridge", partial(SketchedKernelHead, loss="squared", l2=0.01, tol=_TOL), x, real
    yield "wide ridge", partial(linear, loss="squared"), wide, real[: len(wide)]
    yield "sparse rows", linear, (wide * (wide > 1.5)).to_sparse(), y[: len(wide)]
    yield "choosing l2", partial(linear, l2=[1e3, 0.1], metric="loss", standardize=True), x + 100, y


def _against_the_cpu(case: Case, device: torch.device) -> dict[str, Any]:
    """Both fits are within tol of one optimum, and the same weights give the same logits on both.

    A map is calibrated on the device, and the CPU gets a copy, as rounding could move a patch to another cluster.
    """
    _, build, x, y = case
    with warnings.catch_warnings(action="error", category=UserWarning):
        there, here = build(device=device).fit(x, y, progress=False), build(device="cpu")
        if here.features is not None and there.features is not None:
            here.features.load_state_dict(there.features.state_dict())
        here.fit(x, y, progress=False)
    assert there.report is not None and here.report is not None
    apart = abs(there.report.objective / here.report.objective - 1)
    here.load_state_dict(there.state_dict())
    logits, expected = (head._outputs(x, None, labelled=y is None)[0].cpu() for head in (there, here))
    moved = float((logits - expected).abs().max() / logits.abs().max())
    return {"passed": apart <= 2 * _TOL and moved <= 1e-2, "objective": apart, "logits": moved}


def _prices(device: torch.device, rows: int | None) -> dict[str, Any]:
    side = min(rows or 4096, 4096 if queues_work(device) else 2048)
    found = {"assumed": asdict(traits(device).prices), "measured": asdict(measure_prices(device, side))}
    print("the planner's prices, in operations of a large product:")
    for name, assumed in found["assumed"].items():
        print(f"  {name:<10}assumed {assumed:<10.3g}measured {found['measured'][name]:.3g}")
    return found


def _race(book: Logbook, device: torch.device, rows: int | None, limit: float) -> dict[str, Any]:
    """Race on Fourier features of generated clusters. Each method's row is written as soon as it is known."""
    usual, width = _RACE_SHAPES[queues_work(device)]
    rows, width = rows or usual, min(width, rows or width)
    (x, y), fourier, l2 = (
        _clusters(rows + rows // 5, 32),
        RandomFourierFeatures(32, width, 0.01).to(device),
        0.05 / rows,
    )
    a = torch.cat([fourier(part.to(device)) for part in x.split(4096)])
    targets = Targets(numbered("multiclass", 10), y, torch.ones(len(y)).double(), rows, rows, rows)
    test = a[rows:], targets.subset(slice(rows, None))
    race = race_on(a[:rows], targets.subset(slice(rows)), "cross_entropy", l2, limit, 3, test)
    results: dict[str, Any] = book.content["race"].setdefault("results", {})
    for method in METHODS:
        book.record(f"the race of {method}", partial(race.result, method), partial(results.__setitem__, method))
    print(table({method: row for method, row in results.items() if "error" not in row}, "test accuracy"))
    work = count_work(lambda: SketchedLinearHead(l2=l2, device=device).fit(a[:rows], y[:rows], progress=False))
    return {"shape": [rows, width], "our_work": work}


def run(args: argparse.Namespace) -> None:
    device = device_of(args, may_choose_mps=True)
    report: dict[str, Any] = {"tensor_cores": has_tensor_cores(device), "checks": [], "prices": {}, "race": {}}
    report = machine(device) | report
    book = Logbook(args.output, report)

    def keep(name: str, row: dict[str, Any]) -> None:
        report["checks"].append({"name": name} | row)
        print(f"{name:<28}{'ok' if row['passed'] else 'FAILED ' + row.get('error', '')}", flush=True)

    for case in cases():
        book.record(case[0], partial(_against_the_cpu, case, device), partial(keep, case[0]))
    book.record("the prices", partial(_prices, device, args.rows), report["prices"].update)
    book.record("the race", partial(_race, book, device, args.rows, args.seconds), report["race"].update)
    print(f"wrote {args.output}")
    if book.failed:
        raise RuntimeError(f"on {device}, these failed: {', '.join(book.failed)}; please send us {args.output}")
