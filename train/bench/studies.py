"""Measurements that are not races: growth with size, and the choice of l2."""

import warnings
from unittest import mock

import numpy as np
import torch

from bench.defaults import defaults
from bench.maps import cifar_widths, conv_options, maps
from bench.race import Clock, Finished
from bench.suite import heuristics, planner
from bench.workloads import backbone, correlated, fourier_clusters
from support.data import saved_features
from support.measure import measured_fit, timed
from support.results import write_table
from torchsketch import SGD, SVRG, SketchedLinearHead
from torchsketch.backend.counting import count_work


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


def path(args):
    """l2="auto" against one fit, a fine grid of full fits, and LogisticRegressionCV on the same grid and split."""
    from sklearn.linear_model import LogisticRegressionCV
    from sklearn.linear_model._linear_loss import LinearModelLoss

    problem = backbone(args)
    a, y, device, test = problem.a, problem.y, problem.a.device, (problem.a_test, problem.y_test)
    held = torch.arange(len(a)) % 5 == 0
    rows = []

    def add(name, seconds, l2, accuracy):
        rows.append([name, seconds and f"{seconds:.1f}", f"{l2:.2g}", f"{100 * accuracy:.2f}"])

    seconds, _, head = measured_fit(device, {"l2": "auto"}, a, y)
    chosen, grid = head.report.l2, [candidate.l2 for candidate in head.report.path]
    add('`l2="auto"`', seconds, chosen, head.score(*test))
    seconds, _, head = measured_fit(device, {"l2": chosen}, a, y)
    add("one fit at that value", seconds, chosen, head.score(*test))
    fine = {
        l2: measured_fit(device, {"l2": l2, "tol": 1e-3}, a, y)[2].score(*test)
        for l2 in chosen * np.logspace(-1, 0.5, 7)
    }
    add("best on the test set, of a grid of quarter decades", "", max(fine, key=fine.get), max(fine.values()))

    def on_split():
        head = SketchedLinearHead(l2=grid, device=device).fit(
            a[~held], y[~held], validation=(a[held], y[held]), progress=False
        )
        return SketchedLinearHead(l2=head.report.l2, device=device).fit(a, y, progress=False)

    seconds, head = timed(on_split, device)
    add("that grid on a given split, then a fit from scratch", seconds, head.report.l2, head.score(*test))
    split, count = [(np.flatnonzero(~held), np.flatnonzero(held))], int((~held).sum())
    model = LogisticRegressionCV(Cs=sorted(1 / (l2 * count) for l2 in grid), cv=split, scoring="accuracy")
    clock, evaluate = Clock(problem, args.patience * seconds), LinearModelLoss.loss_gradient

    def limited(*arguments, **keywords):
        if clock.seconds > clock.limit:
            raise Finished
        return evaluate(*arguments, **keywords)

    try:
        with warnings.catch_warnings(action="ignore"), mock.patch.object(LinearModelLoss, "loss_gradient", limited):
            model.fit(a.cpu().numpy(), y.numpy())
        seconds, l2 = clock.seconds, 1 / (np.ravel(model.C_)[0] * count)
        add("`LogisticRegressionCV`", seconds, l2, model.score(problem.a_test.cpu().numpy(), problem.y_test.numpy()))
    except Finished:
        rows.append(["`LogisticRegressionCV`", f"> {clock.seconds:.1f}", "", ""])
    write_table(args, "path", ["method", "seconds", "l2", "test accuracy, %"], rows)


def operators(args):
    """What a GPU would wait for: the operators launched and the values read, by a fit and by one stochastic step."""
    a, y, _, _ = saved_features(args, "resnet50")
    chosen = torch.randperm(len(a), generator=torch.Generator().manual_seed(0))[:20_000]
    a, y = a[chosen, :1280].contiguous(), y[chosen]
    head, rows = SketchedLinearHead(device=args.device), []
    rows.append(["a default fit of 20,000 × 1,280", *count_work(lambda: head.fit(a, y)).values()])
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


STUDIES = {
    "planner": planner,
    "heuristics": heuristics,
    "operators": operators,
    "maps": maps,
    "cifar_widths": cifar_widths,
    "conv_options": conv_options,
    "scaling": scaling,
    "path": path,
    "defaults": defaults,
}
