"""The risk of the zero-order estimator against the minimax rate σ²·d_s/n (the paper's section VIII)."""

from collections import defaultdict

import torch

from paper.common import designed, weights_of
from support.data import parser_for
from support.results import write_panels

NOISE_DRAWS, MULTIPLE = 32, 4


def risk(a, size, seed, generator):
    """Return sup over ‖x‖ ≤ 1 of E‖A(x̂⁽⁰⁾ − x)‖², for b = Ax + noise of variance 1/n and λ near 0.

    The estimator is linear in b, so the worst squared bias is a spectral norm, and the variance adds to it.
    """
    n, d = a.shape
    noise = torch.randn(n, NOISE_DRAWS, generator=generator, dtype=a.dtype).to(a.device) / n**0.5
    keywords = {"sketch": "oblivious_gaussian", "sketch_size": size, "recovery": "zero_order", "seed": seed}
    fitted = a @ weights_of(a, torch.cat([a, noise], 1), loss="squared", l2=1e-14, **keywords).T
    return float(torch.linalg.matrix_norm(fitted[:, :d] - a, 2) ** 2 + fitted[:, d:].square().sum(0).mean())


def run(args, d=200, counts=(256, 512, 1024, 2048, 4096, 8192)):
    generator, j, panels = torch.Generator().manual_seed(0), torch.arange(1, d + 1, dtype=torch.float64), {}
    for title, spectrum in (("polynomial decay, ν = 1", 1 / j), ("exponential decay, ν = 0.5", (-0.25 * j).exp())):
        curves = panels[title] = defaultdict(dict)
        for n in counts:
            a = designed(n, d, spectrum, generator).to(args.device)
            dimension = next(k for k in range(1, d) if k / n >= spectrum[k] ** 2)
            curves["risk, m = 4·d_s"][n] = [
                risk(a, MULTIPLE * dimension, seed, generator) for seed in range(args.trials)
            ]
            curves["minimax rate d_s/n"][n] = [dimension / n]
    write_panels(args, "risk", panels, "rows n", "worst-case risk")


if __name__ == "__main__":
    run(parser_for(__doc__, trials=5).parse_args())
