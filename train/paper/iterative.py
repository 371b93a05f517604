"""The iterative and the power method on MNIST, even against odd (the paper's figure 2)."""

from collections import defaultdict

import torch

from paper.common import distance, fourier_problem, parser_for, weights_of, write_panels
from paper.nested import draw, growing, one_vs_all, power_step
from torchsketch.recovery.estimators import first_order, iterative

L2, TOL = 1e-5, 1e-6


def run(args, a, y, sizes=(8, 16, 32, 64, 128, 256, 512, 1024)):
    signs = 1.0 - 2 * (y % 2)
    optimum, objective = (
        weights_of(a, signs, loss="logistic", l2=L2, tol=1e-10, dtype=torch.float64),
        one_vs_all(a, signs[None], L2),
    )
    rounds, powers = (defaultdict(lambda: defaultdict(list)) for _ in range(2))
    for seed in range(args.trials):
        sketch = draw(a, "gaussian", sizes[-1], seed)
        for q in range(3):
            sketch = power_step(a, sketch) if q else sketch
            for size, solve in growing(a, sketch, sizes):
                error = distance(first_order(solve, objective, TOL, plain=False).weights, optimum)
                powers[f"q = {q}"][size].append(error)
                for count in (1, 2, 4) if q == 2 else ():
                    later = None if count == 1 else iterative(solve, objective, TOL, count).weights
                    rounds[f"T = {count}"][size].append(error if later is None else distance(later, optimum))
    panels = {"iterative method (q = 2)": rounds, "power method": powers}
    write_panels(args, "iterative", panels, "sketch size m", "relative error")


if __name__ == "__main__":
    args = parser_for(__doc__, trials=20).parse_args()
    run(args, *fourier_problem(args, "mnist")[:2])
