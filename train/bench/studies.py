"""Measurements that are not races: growth with size, and the choice of l2."""

import warnings
from dataclasses import replace
from unittest import mock

import torch

from bench.accuracy import probes, tables
from bench.classes import many_classes
from bench.defaults import defaults
from bench.gpu import measure_gpu
from bench.images import race_a_network
from bench.maps import conv_options, maps
from bench.series import many_series, series
from bench.strengths import path, sweep
from bench.suite import heuristics, planner
from bench.text import reading, sharp_losses
from bench.traffic import fused_passes
from bench.whole_job import whole_job
from bench.workloads import correlated, fourier_clusters
from support.data import saved_features
from support.measure import measured_fit
from support.results import write_table
from torchsketch import SGD, SVRG, SketchedLinearHead
from torchsketch.ops.devices import CPU, GPU_PRICES, TRAITS
from torchsketch.ops.measuring import count_work


def scaling(args):
    """Time and memory at ten times the rows, the features and the outputs, with l2 fixed."""
    rows = []
    sizes = [("cross_entropy", n, d, 10) for n, d in ((20_000, 2500), (200_000, 2500), (20_000, 25_000))]
    sizes += [
        (loss, n, 512, k)
        for loss in ("cross_entropy", "squared")
        for n, k in ((10_000, 70), (100_000, 70), (10_000, 700))
    ]
    for loss, n, d, k in sizes:
        a, y, _, _ = fourier_clusters(n, d, args.device) if k == 10 else correlated(n, d, k, args.device)
        seconds, peak, head = measured_fit(
            a.device, {"l2": 1e-5, "loss": loss}, a, torch.eye(k)[y] if loss == "squared" else y
        )
        rows.append(
            [
                loss,
                f"{n:,} × {d:,}, {k}",
                head.report.plan.route,
                f"{seconds:.2f}",
                head.report.passes,
                f"{head.report.gap:.0e}",
                f"{peak / 1e6:.0f}",
            ]
        )
    write_table(
        args, "scaling", ["loss", "size, outputs", "route", "seconds", "passes", "gap", "peak MB beyond A"], rows
    )


def operators(args):
    """What a GPU would wait for: the operators launched and the values read, by a fit and by one stochastic step."""
    a, y, _, _ = saved_features(args, "resnet50")
    chosen = torch.randperm(len(a), generator=torch.Generator().manual_seed(0))[:20_000]
    a, y = a[chosen, :1280].contiguous(), y[chosen]
    head, rows = SketchedLinearHead(device=args.device), []
    rows.append(["a default fit of 20,000 × 1,280", *count_work(lambda: head.fit(a, y)).values()])
    with mock.patch.dict(TRAITS, cpu=replace(CPU, prices=GPU_PRICES)):
        rows.append(["the same, planned with a GPU's prices", *count_work(lambda: head.fit(a, y)).values()])
    for solver in (SGD, SVRG):

        def work(batch, solver=solver):
            one_epoch = SketchedLinearHead(
                solver=solver(batch, epochs=1), sketch_size=32, recovery="zero_order", tol=1e-9, device=args.device
            )
            with warnings.catch_warnings(action="ignore"):
                return count_work(lambda: one_epoch.fit(a[::10], y[::10]))

        many, few = work(10), work(20)
        rows.append([f"one {solver.__name__} step", *(round((many[name] - few[name]) / 100) for name in many)])
    write_table(args, "operators", ["", "operators", "of which views", "reads", "values read"], rows)
    rows = [[name, f"{launches:,}", f"{size:.0f}"] for name, (launches, size) in fused_passes().items()]
    write_table(args, "fused_passes", ["pass", "launches", "GB read and written"], rows)


STUDIES = {
    "gpu": measure_gpu,
    "whole_job": whole_job,
    "sweep": sweep,
    "tables": tables,
    "probes": probes,
    "planner": planner,
    "heuristics": heuristics,
    "operators": operators,
    "maps": maps,
    "images": race_a_network,
    "conv_options": conv_options,
    "series": series,
    "many_series": many_series,
    "many_classes": many_classes,
    "scaling": scaling,
    "path": path,
    "defaults": defaults,
    "reading": reading,
    "sharp_losses": sharp_losses,
}
