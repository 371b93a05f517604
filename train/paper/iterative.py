"""The iterative and the power method on MNIST, even against odd (the paper's figure 2)."""

from collections import defaultdict

import torch

from paper.common import distance, weights_of
from paper.nested import draw, growing, one_vs_all, power_step
from support.data import fourier_problem, parser_for
from support.results import write_panels
from torchsketch import Newton
from torchsketch.fit.route_sketched import iterative
from torchsketch.ops.monitor import Monitor

L2, TOL, POWER, ROUNDS = 1e-5, 1e-5, 2, 4


class Iterates(Monitor):
    def __init__(self):
        super().__init__()
        self.seen = []

    def end_round(self, record, weights, bias):
        self.seen.append(weights)


def run(args, a, y, sizes=(8, 16, 32, 64, 128, 256, 512, 1024)):
    signs = 1.0 - 2 * (y % 2)
    optimum = weights_of(a, signs, loss="logistic", l2=L2, tol=1e-8, dtype=torch.float64)
    objective = one_vs_all(a, signs[None], L2)
    rounds, powers = (defaultdict(lambda: defaultdict(list)) for _ in range(2))
    for seed in range(args.trials):
        sketch = draw(a, "gaussian", sizes[-1], seed)
        for q in range(POWER + 1):
            sketch = power_step(a, sketch) if q else sketch
            for size, solve in growing(a, sketch, sizes):
                solve.history.monitor, solve.solver = (
                    Iterates(),
                    Newton(max_steps=50),
                )  # diverging rounds need not be exact
                iterative(solve, objective, TOL, ROUNDS if q == POWER else 1)  # one round is Algorithm 1
                errors = [distance(weights, optimum) for weights in solve.monitor.seen]
                powers[f"q = {q}"][size].append(errors[0])
                for count, error in enumerate(errors if q == POWER else (), 1):
                    rounds[f"T = {count}"][size].append(error)
    panels = {f"iterative method (q = {POWER})": rounds, "power method": powers}
    write_panels(args, "iterative", panels, "sketch size m", "relative error")


if __name__ == "__main__":
    args = parser_for(__doc__, trials=20).parse_args()
    run(args, *fourier_problem(args, "mnist")[:2])
