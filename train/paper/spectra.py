"""Adaptive against unbiased oblivious sketching on designed spectra (the paper's figure 1)."""

from collections import defaultdict

import torch

from paper.common import designed, distance, weights_of
from support.data import parser_for
from support.results import write_panels


def run(args, n=1000, d=2000, sizes=(8, 16, 32, 64, 128, 256, 512, 1024)):
    generator, j, panels = torch.Generator().manual_seed(0), torch.arange(1, n + 1, dtype=torch.float64), {}
    for decay, spectrum in (("exponential", (-0.05 * j).exp()), ("polynomial", 1 / j)):
        a = designed(n, d, n**0.5 * spectrum, generator).to(args.device)
        planted = a @ torch.randn(d, generator=generator, dtype=a.dtype).to(a.device)
        for loss, y in (("relu", planted.relu()), ("logistic", planted.sign())):
            problem = {"loss": loss, "l2": 1e-4, "tol": 1e-12}
            optimum, curves = (weights_of(a, y, **problem, sketch_size=n), panels.setdefault(f"{loss}, {decay}", {}))
            for label, sketch in (("adaptive", "gaussian"), ("oblivious", "unbiased_gaussian")):
                curves[label] = defaultdict(list)
                for size in sizes:
                    for seed in range(args.trials):
                        estimate = weights_of(
                            a, y, **problem, sketch=sketch, sketch_size=size, recovery="first_order", seed=seed
                        )
                        curves[label][size].append(distance(estimate, optimum))
    write_panels(args, "spectra", panels, "sketch size m", "relative error of the first-order estimator")


if __name__ == "__main__":
    run(parser_for(__doc__, trials=10).parse_args())
