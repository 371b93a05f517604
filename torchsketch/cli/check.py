"""`torchsketch check`: hold a device against the CPU, race the baselines on it, and write one file."""

import argparse
import json
import platform
import warnings
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from torchsketch import __version__
from torchsketch.backend.counting import count_work
from torchsketch.backend.cuda import has_tensor_cores
from torchsketch.backend.files import atomic_write
from torchsketch.backend.precision import accumulation_dtype
from torchsketch.backend.random import Random
from torchsketch.cli import race
from torchsketch.cli.options import device_of
from torchsketch.features.base import FeatureMap
from torchsketch.features.conv_kernel import ConvKernelFeatures
from torchsketch.features.convolution import RandomConvFeatures
from torchsketch.features.fourier import RandomFourierFeatures
from torchsketch.features.nystrom import NystromFeatures
from torchsketch.features.series import TimeSeriesFeatures
from torchsketch.heads.base import BaseHead
from torchsketch.heads.kernel import SketchedKernelHead
from torchsketch.heads.linear import SketchedLinearHead
from torchsketch.inputs.targets import Targets, numbered
from torchsketch.kernels.kernel import KERNELS
from torchsketch.losses import LOSSES
from torchsketch.sketches import SKETCHES

_TOL = 1e-3
_RACE_SHAPES = {"cpu": (10_000, 4000), "cuda": (50_000, 10_000)}  # other devices get the CPU's
Case = tuple[str, Callable[..., BaseHead], Any, Tensor | None]  # a name, a head given its device, inputs and targets


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu, cuda or mps (default: the GPU, if there is one)")
    parser.add_argument("--output", type=Path, default=Path("torchsketch-check.json"), help="the file to write")
    parser.add_argument("--seconds", type=float, default=20, help="the most that each baseline gets (default: 20)")
    parser.add_argument("--rows", type=int, help="of the race (default: 50,000 on CUDA, else 10,000)")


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
    memory = None if torch.device(device).type == "cpu" else {"device": size}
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
    maps = {  # the convolutional ones are calibrated once, as rounding could move a patch to another cluster
        "fourier": (RandomFourierFeatures(24, 200), x.double()),
        "conv": (RandomConvFeatures(1, 4).calibrate(images), images),
        "conv-kernel": (ConvKernelFeatures(1, 8).calibrate(images), images),
        "series": (TimeSeriesFeatures(1, 8).calibrate(x), x),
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
    """Both fits are within tol of one optimum, and the same weights give the same logits on both."""
    name, build, x, y = case
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            there = build(device=device).fit(x, y, progress=False)
            here = build(device="cpu").fit(x, y, progress=False)
        assert there.report is not None and here.report is not None
        apart = abs(there.report.objective / here.report.objective - 1)
        logits = there._outputs(x, None)[0].cpu()
        here.load_state_dict({key: value.cpu() for key, value in there.state_dict().items()})
        moved = float((logits - here._outputs(x, None)[0]).abs().max() / logits.abs().max())
        return {"name": name, "passed": apart <= 2 * _TOL and moved <= 1e-2, "objective": apart, "logits": moved}
    except Exception as error:  # whatever it is, the report should hold it
        return {"name": name, "passed": False, "error": f"{type(error).__name__}: {error}"}


def _race(device: torch.device, rows: int | None, limit: float) -> dict[str, Any]:
    usual, width = _RACE_SHAPES.get(device.type, _RACE_SHAPES["cpu"])
    (x, y), width = _clusters(rows or usual, 32), min(width, rows or width)
    fourier = RandomFourierFeatures(32, width, 0.01).to(device)
    a, l2 = torch.cat([fourier(part.to(device)) for part in x.split(4096)]), 0.05 / len(x)
    targets = Targets(numbered("multiclass", 10), y, torch.ones(len(y)).double() / len(y), len(y), len(y), len(y))
    results = race.race(a, targets, "cross_entropy", l2, limit)
    work = count_work(lambda: SketchedLinearHead(l2=l2, device=device).fit(a, y, progress=False))
    return {"shape": list(a.shape), "results": results, "our_work": work}


def run(args: argparse.Namespace) -> None:
    args.device = args.device or ("mps" if torch.backends.mps.is_available() else None)
    device = device_of(args)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.processor() or platform.machine()
    report: dict[str, Any] = {"torchsketch": __version__, "torch": torch.__version__, "cuda": torch.version.cuda}
    report |= {"system": platform.platform(), "device": device.type, "device_name": name, "checks": []}
    report["tensor_cores"] = has_tensor_cores(device)
    with atomic_write(args.output) as file:
        for case in cases():
            report["checks"].append(found := _against_the_cpu(case, device))
            verdict = "ok" if found["passed"] else f"FAILED {found.get('error', '')}"
            print(f"{found['name']:<28}{verdict}", flush=True)
        try:
            report["race"] = _race(device, args.rows, args.seconds)
        except Exception as error:
            report["race"] = {"error": f"{type(error).__name__}: {error}"}
        file.write(json.dumps(report, indent=1).encode())
    if "results" in report["race"]:
        print(race.table(report["race"]["results"]))
    print(f"wrote {args.output}")
    failed = [found["name"] for found in report["checks"] if not found["passed"]]
    if failed := failed + ["the race"] * ("error" in report["race"]):
        raise RuntimeError(f"on {device}, these failed: {', '.join(failed)}; please send us {args.output}")
