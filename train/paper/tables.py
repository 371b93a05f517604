"""Test error of one-vs-all logistic regression on Fourier features (the paper's tables II and III)."""

from collections import defaultdict

import torch

from paper.common import weights_of
from paper.nested import draw, growing, one_vs_all, run_on
from support.data import fourier_problem, parser_for
from support.results import summary, write_table
from torchsketch.fit.route_sketched import first_order

L2S = {"mnist": (1e-4, 5e-5, 1e-5, 5e-6), "cifar10": (5e-5, 1e-5, 5e-6)}
COMPARED, TOL = (5e-5, 5e-6), 1e-4


def run(args, name, a, y, a_test, y_test, sizes=(128, 256, 512, 1024)):
    signs = 2.0 * (y == torch.arange(int(y.max()) + 1)[:, None]) - 1
    objectives, errors, pair = ({l2: one_vs_all(a, signs, l2) for l2 in L2S[name]}, defaultdict(list), sizes[1::2])

    def note(key, weights):
        errors[key].append(100 * float(((a_test @ weights.T).argmax(1).cpu() != y_test).double().mean()))

    for l2 in L2S[name]:
        note(l2, weights_of(a, y, loss="logistic", l2=l2, tol=TOL).to(a))
    for seed in range(args.trials):
        for sketch, wanted, l2s in (("gaussian", sizes, L2S[name]), ("nystrom", pair, COMPARED)):
            for size, solve in growing(a, draw(a, sketch, sizes[-1], seed), wanted):
                for l2 in l2s:
                    note((sketch, size, l2), first_order(solve, objectives[l2], TOL, plain=False).weights)
        for size in pair:
            solve = run_on(a, draw(a, "unbiased_gaussian", size, seed), orthonormal=False)
            for l2 in COMPARED:
                note(("oblivious", size, l2), first_order(solve, objectives[l2], TOL, plain=True).weights)
    for title, sketches, wanted, l2s in (
        ("sizes", ["gaussian"], sizes, L2S[name]),
        ("sketches", ["gaussian", "oblivious", "nystrom"], pair, COMPARED),
    ):
        columns = [(sketch, size) for sketch in sketches for size in wanted]
        rows = [[f"{l2:g}", summary(errors[l2]), *(summary(errors[*column, l2]) for column in columns)] for l2 in l2s]
        write_table(args, f"{name}_{title}", ["λ", "x*", *(f"{sketch} {size}" for sketch, size in columns)], rows)


if __name__ == "__main__":
    parser = parser_for(__doc__, trials=20)
    parser.add_argument("name", choices=L2S)
    args = parser.parse_args()
    run(args, args.name, *fourier_problem(args, args.name))
