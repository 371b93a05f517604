"""The dual's optimal subgradient against an arbitrary one (the paper's figure 3)."""

from collections import defaultdict

import torch

from paper.common import designed, weights_of
from support.data import parser_for
from support.results import write_panels

L2 = 0.01


def arbitrary(a, y, zero_order, loss, l2):
    """Return −Aᵀg/λ for the subgradient g that autograd gives."""
    logits = (a @ zero_order[0]).requires_grad_()
    value = (1 - y * logits).relu() if loss == "hinge" else (logits - y).abs()
    return -torch.autograd.grad(value.max() if loss == "max" else value.mean(), logits)[0][None] @ a / l2


def run(args, n=1000, d=2000, sizes=(32, 64, 128, 256, 512, 1024)):
    generator, panels = torch.Generator().manual_seed(0), {}
    a = designed(n, d, 0.98 ** torch.arange(1, n + 1, dtype=torch.float64), generator).to(args.device)
    planted = a @ torch.randn(d, generator=generator, dtype=a.dtype).to(a.device)
    noisy = planted + 0.1 * planted.std() * torch.randn(n, generator=generator, dtype=a.dtype).to(a.device)
    # The paper sums the L1 and hinge terms where the library takes their mean.
    for title, loss, y, l2 in (
        ("L1", "absolute", noisy, L2 / n),
        ("L∞", "max", noisy, L2),
        ("hinge", "hinge", noisy.sign(), L2 / n),
    ):
        problem, curves = (
            {"loss": loss, "l2": l2, "tol": 1e-7},
            panels.setdefault(title, defaultdict(lambda: defaultdict(list))),
        )
        optimum = weights_of(a, y, **problem, sketch="gaussian", sketch_size=n)
        for size in sizes:
            for seed in range(args.trials):
                sketched = {
                    **problem,
                    "sketch": "gaussian",
                    "sketch_size": size,
                    "seed": seed,
                    "solver": "restricted_dual",
                }
                first, zero = (
                    weights_of(a, y, **sketched, recovery=recovery) for recovery in ("first_order", "zero_order")
                )
                for label, estimate in (
                    ("optimal subgradient", first),
                    ("arbitrary subgradient", arbitrary(a, y, zero, loss, l2)),
                ):
                    curves[label][size].append(float((estimate - optimum).norm()))
    write_panels(args, "nonsmooth", panels, "sketch size m", "distance to the optimum")


if __name__ == "__main__":
    run(parser_for(__doc__, trials=20).parse_args())
