"""Thousands of classes: how time and memory grow, and the best form of L-BFGS beside them."""

import math

import torch

from bench.methods import for_peers
from bench.race import Problem
from support.measure import measured_fit
from support.results import write_table
from torchsketch.cli.race_rules import Course

SIZES, RACED = (1200, 2000, 5000, 12_000, 20_000), (2000, 5000)
FEATURES, ROWS_A_CLASS = 64, 3


def _lbfgs_seconds(x, y, report):
    course = Course(for_peers(Problem(x, y, x[:10], y[:10], report.l2)), report.objective)
    return course.tuned("L-BFGS", math.inf)[-1].curve[-1].seconds


def many_classes(args):
    device, generator, rows = torch.device(args.device), torch.Generator().manual_seed(0), []
    for classes in SIZES:
        y = torch.cat(
            [torch.arange(classes), torch.randint(classes, ((ROWS_A_CLASS - 1) * classes,), generator=generator)]
        )
        x = torch.randn(classes, FEATURES, generator=generator)[y] + torch.randn(len(y), FEATURES, generator=generator)
        x, y = x.to(device), y.to(device)
        seconds, peak, head = measured_fit(device, {}, x, y, memory="2GB")
        theirs = _lbfgs_seconds(x, y, head.report) if classes in RACED else None
        ours = [
            f"{seconds:.1f}",
            head.report.passes,
            f"{head.report.gap:.0e}",
            f"{1e9 * seconds / (len(y) * classes):.0f}",
        ]
        rows.append(
            [f"{classes:,}", *ours, f"{peak / 1e6:.0f}", f"{theirs:.1f} ({theirs / seconds:.1f}×)" if theirs else ""]
        )
        write_table(
            args, "many_classes", ["classes", "seconds", "passes", "gap", "ns a logit", "peak MB", "L-BFGS"], rows
        )
