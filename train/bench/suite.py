"""A quick suite of varied problems, on which the planner's choices and each heuristic are judged by counted work."""

import math
import warnings
from contextlib import suppress
from functools import cache
from itertools import product
from unittest import mock

import numpy as np

from bench.work import Work
from bench.workloads import correlated
from support.data import features_of, images, saved_features, table
from support.results import write_table
from torchsketch import RandomFourierFeatures, SketchedKernelHead, SketchedLinearHead
from torchsketch.fit.planner import ROUTES

# By name: a module, one of its names, a value that switches its rule off, and words of the problems that it can touch.
SMOOTH = ("logistic", "letter, softmax, 0", "squared_hinge", "relu", "resnet50, 0.001", "banking77")
HEURISTICS = {
    "a power iteration on sampled rows": (
        "fit.route_sketched",
        "POWER_ROWS",
        10**9,
        ("0.0001", "logistic", "resnet50, 0", "binary"),
    ),
    "the spectrum in the plan": (
        "fit.plan",
        "Shape.shows_spectrum",
        False,
        ("pol, squared,", "protein, squared", "1e-07"),
    ),
    "no Hessian near the end": ("solvers.newton", "_REPAYS", 0, (*SMOOTH, "streamed")),
    "first steps on leading columns": ("fit.run", "_LEADING", 10**9, ("streamed", "kernel")),
    "loose solves": ("fit.run", "_LOOSE", (0, 0), SMOOTH[:4]),
    "careful solves between expensive passes": ("fit.run", "_CAREFUL", (0.2, 0.15), ("streamed", "kernel")),
    "smoothing as the gap allows": ("fit.run", "_SMOOTHING", 0, ("pol, hinge",)),
    "a rough path of l2": ("fit.subspace_rounds", "PATH_TOL", 3e-3, ("resnet50, auto", "protein, auto")),
}


def problems(args):
    """Yield (name, inputs, targets, keywords). No constant was fitted to bike, letter or MNIST."""

    @cache
    def fourier(name, rows, width):
        x, y, _, _ = table(args, name)
        return features_of(RandomFourierFeatures(x.shape[1], width).calibrate(x[:2048]), x[:rows]), y[:rows]

    for name, l2 in product(("kin40k", "pol", "bike", "protein"), (1e-4, 1e-6, 1e-8)):
        yield f"{name}, squared, {l2:g}", *fourier(name, 10_000, 2048), {"loss": "squared", "l2": l2}
    for name, l2 in product(("kin40k", "pol"), (1e-4, 1e-7)):
        a, y = fourier(name, 10_000, 2048)
        yield f"{name}, logistic, {l2:g}", a, y > 0, {"loss": "logistic", "l2": l2}
    for l2 in (1e-4, 1e-6):
        yield f"letter, softmax, {l2:g}", *fourier("letter", 8000, 1024), {"l2": l2}
    for name, loss in (("bike", "huber"), ("bike", "absolute"), ("protein", "cvar"), ("kin40k", "max")):
        yield f"{name}, {loss}", *fourier(name, 1500, 512), {"loss": loss, "tol": 1e-3}
    a, y = fourier("pol", 4000, 1024)
    for loss in ("hinge", "squared_hinge"):
        yield f"pol, {loss}", a, y > 0, {"loss": loss, "tol": 1e-3}
    yield "pol, relu", a, y.relu(), {"loss": "relu"}
    yield "protein, auto", *fourier("protein", 10_000, 2048), {"loss": "squared", "l2": "auto"}
    yield "bike, few rows", *fourier("bike", 800, 4096), {"loss": "squared", "l2": 1e-6}
    x, y, _, _ = table(args, "pol")
    yield "pol, kernel", x[:3000], y[:3000] > 0, {"kernel": "gaussian"}
    yield "pol, sparse", (a * (a > 0.04)).to_sparse_csr(), y[:4000] > 0, {}
    x, y, _, _ = images(args, "mnist", 10_000)
    mapping = RandomFourierFeatures(784, 4096, 0.02)
    yield "mnist", features_of(mapping, x), y, {"l2": 5e-6}
    yield "mnist, streamed", x[:5000], y[:5000], {"l2": 1e-5, "features": mapping, "cache": False}
    a, y, _, _ = saved_features(args, "resnet50")
    for l2 in (1e-2, 1e-3, "auto"):
        yield f"resnet50, {l2}", a[:12_000], y[:12_000], {"l2": l2}
    yield "resnet50, binary", a[:12_000], y[:12_000] % 2, {"l2": 1e-3, "loss": "logistic"}
    yield "banking77", *saved_features(args, "banking77")[:2], {"l2": 1e-5}
    yield "correlated, auto", *correlated(1000, 300, 5)[:2], {"l2": "auto"}


def measure(x, y, keywords, limit=math.inf):
    """Return the counted work, in 10⁹ operations, and the report."""
    keywords = dict(keywords)
    cached, kind = keywords.pop("cache", "auto"), SketchedKernelHead if "kernel" in keywords else SketchedLinearHead
    with Work(1e9 * limit) as work, warnings.catch_warnings(action="ignore"):
        report = kind(**keywords).fit(x, y, cache=cached, progress=False).report
    return work.total / 1e9, report


def chosen(args):
    return (entry for entry in problems(args) if not args.only or any(word in entry[0] for word in args.only))


def planner(args):
    """The planner's choice against each route alone."""
    rows = []
    for name, *problem in chosen(args):
        work, report = measure(*problem)
        best = work, report.plan.route
        for route, offer in list(ROUTES.items()):
            with mock.patch.dict(ROUTES, {route: offer}, clear=True), suppress(MemoryError, TimeoutError):
                if route != report.plan.route or (route != "growth" and report.plan.sketch_size):  # it was handed to
                    found, other = measure(*problem, limit=best[0])
                    best = (found, route) if other.converged else best
        rows.append([name, report.plan.route, report.passes, f"{work:.0f}", best[1], f"{work / best[0]:.2f}"])
        print(*rows[-1], flush=True)
    write_table(args, "planner", ["problem", "route", "passes", "work", "best route", "work over its"], rows)


def heuristics(args):
    """The work with each rule switched off, over the work with all."""
    ratios = {rule: {} for rule in HEURISTICS}
    for name, *problem in chosen(args):
        work = cache(lambda problem=problem: measure(*problem)[0])
        for rule, (module, constant, value, words) in HEURISTICS.items():
            if any(word in name for word in words) and work():
                with mock.patch(f"torchsketch.{module}.{constant}", value):
                    ratios[rule][name] = measure(*problem)[0] / work()
    rows = [
        [
            rule,
            f"{np.exp(np.log(list(found.values())).mean()):.2f}",
            f"{max(found.values()):.2f} ({max(found, key=found.get)})",
            f"{min(found.values()):.2f}",
        ]
        for rule, found in ratios.items()
        if found
    ]
    write_table(args, "heuristics", ["switched off", "work, geometric mean", "at most", "at least"], rows)
