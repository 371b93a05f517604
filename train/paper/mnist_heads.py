"""The library's heads at MNIST's full size: Algorithm 1 with each solver, the hinge loss, and the kernel head."""

from itertools import product

from support.data import fourier_problem, images, parser_for
from support.measure import peak_memory
from support.results import write_table
from torchsketch import SketchedKernelHead, SketchedLinearHead

PAPER = {"loss": "logistic", "bias": False, "sketch": "gaussian", "sketch_size": 1024, "recovery": "first_order"}
CASES = {
    "solvers": [
        PAPER | {"l2": l2, "solver": solver, "tol": 1e-3} for solver in ("newton", "svrg", "sgd") for l2 in (1e-5, 5e-6)
    ],
    "hinge": [{"loss": "hinge", "l2": 1e-5, "tol": 1e-3}],
    "kernel": [{"loss": "one_hot_squared", "tol": 1e-2}],
}


def tuned(args, x, y, keywords):
    """Choose γ and l2·n on 10,000 training images, scored on 10,000 others."""
    scores = {}
    for gamma, strength in product((0.01, 0.02, 0.03, 0.045), (0.001, 0.03)):
        head = SketchedKernelHead(gamma=gamma, l2=strength / 10_000, device=args.device, **keywords)
        scores[gamma, strength] = head.fit(x[:10_000], y[:10_000]).score(x[-10_000:], y[-10_000:])
    print(scores)
    gamma, strength = max(scores, key=scores.get)
    return keywords | {"gamma": gamma, "l2": strength / len(x)}


def run(args):
    kernel, rows = args.name == "kernel", []
    x, y, *test = images(args, "mnist", 60_000) if kernel else fourier_problem(args, "mnist")
    for keywords in CASES[args.name]:
        keywords = tuned(args, x, y, keywords) if kernel else keywords
        for seed in range(args.trials):
            head = (SketchedKernelHead if kernel else SketchedLinearHead)(device=args.device, seed=seed, **keywords)
            with peak_memory(head.weight.device) as peak:
                report = head.fit(x, y).report
            gap, seconds = report.gap and f"{report.gap:.0e}", f"{sum(report.seconds.values()):.0f}"
            error = f"{100 * (1 - head.score(*test)):.2f}"
            rows.append([head.solver, head.l2, error, report.passes, gap, seconds, f"{peak[0] / 1e6:.0f}"])
    write_table(args, f"mnist_{args.name}", ["solver", "λ", "error, %", "passes", "gap", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    parser = parser_for(__doc__, trials=1)
    parser.add_argument("name", choices=CASES)
    run(parser.parse_args())
