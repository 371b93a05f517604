"""The library's heads at MNIST's full size: Algorithm 1 with each solver, the hinge loss, and the kernel head."""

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
    "kernel": [{"gamma": 0.025, "loss": "squared_hinge", "l2": 1e-5, "tol": 0.1}],
}


def run(args):
    kernel, rows = args.name == "kernel", []
    x, y, *test = images(args, "mnist") if kernel else fourier_problem(args, "mnist")
    for keywords in CASES[args.name]:
        for seed in range(args.trials):
            head = (SketchedKernelHead if kernel else SketchedLinearHead)(device=args.device, seed=seed, **keywords)
            with peak_memory(head.weight.device) as peak:
                report = head.fit(x, y, cache=False).report
            gap, seconds = report.gap and f"{report.gap:.0e}", f"{sum(report.seconds.values()):.0f}"
            error = f"{100 * (1 - head.score(*test)):.2f}"
            rows.append([head.solver, head.l2, error, report.passes, gap, seconds, f"{peak[0] / 1e6:.0f}"])
    write_table(args, f"mnist_{args.name}", ["solver", "λ", "error, %", "passes", "gap", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    parser = parser_for(__doc__, trials=1)
    parser.add_argument("name", choices=CASES)
    run(parser.parse_args())
