"""Thousands of classes: how time and memory grow, and plain L-BFGS beside them."""

from contextlib import suppress

import torch
import torch.nn.functional as F

from bench.race import Finished
from support.measure import measured_fit, timed
from support.results import write_table

SIZES, RACED = (1200, 2000, 5000, 12_000, 20_000), (2000, 5000)
FEATURES, ROWS_A_CLASS = 64, 3


def _plain_lbfgs(x, y, report):
    """Run torch's L-BFGS, with autograd, until it is within 1e-4 of our objective."""
    weight, bias = (x.new_zeros(report.n_outputs, *shape).requires_grad_() for shape in ((FEATURES,), ()))
    optimiser = torch.optim.LBFGS([weight, bias], max_iter=200, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        value = F.cross_entropy(F.linear(x, weight, bias), y) + report.l2 / 2 * weight.square().sum()
        if value.item() <= report.objective * (1 + 1e-4):
            raise Finished
        value.backward()
        return value

    with suppress(Finished):
        optimiser.step(closure)


def many_classes(args):
    device, generator, rows = torch.device(args.device), torch.Generator().manual_seed(0), []
    for classes in SIZES:
        y = torch.cat(
            [torch.arange(classes), torch.randint(classes, ((ROWS_A_CLASS - 1) * classes,), generator=generator)]
        )
        x = torch.randn(classes, FEATURES, generator=generator)[y] + torch.randn(len(y), FEATURES, generator=generator)
        x, y = x.to(device), y.to(device)
        seconds, peak, head = measured_fit(device, {}, x, y, memory="2GB")
        plain = timed(lambda: _plain_lbfgs(x, y, head.report), device)[0] if classes in RACED else None  # noqa: B023
        ours = [
            f"{seconds:.1f}",
            head.report.passes,
            f"{head.report.gap:.0e}",
            f"{1e9 * seconds / (len(y) * classes):.0f}",
        ]
        rows.append(
            [f"{classes:,}", *ours, f"{peak / 1e6:.0f}", f"{plain:.1f} ({plain / seconds:.1f}×)" if plain else ""]
        )
        write_table(
            args, "many_classes", ["classes", "seconds", "passes", "gap", "ns a logit", "peak MB", "L-BFGS"], rows
        )
