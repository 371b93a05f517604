"""A Gaussian kernel on random convolutional features of CIFAR-10, with each solver (the paper's section VII)."""

import torch

from support.data import images, parser_for
from support.results import summary, write_table
from torchsketch import RandomConvFeatures, SketchedKernelHead


def run(args, x, y, x_test, y_test):
    conv = RandomConvFeatures(x.shape[1], args.filters).to(args.device)
    conv.calibrate(x[torch.randperm(len(x), generator=torch.Generator().manual_seed(0))[:2048]])
    a, a_test = (torch.cat([conv(part.to(args.device)) for part in side.split(512)]) for side in (x, x_test))
    rows = []
    for solver in args.solvers:
        keywords = {"l2": args.l2, "solver": solver, "tol": args.tol, "device": args.device}
        accuracies, reports = [], []
        for seed in range(args.trials):
            head = SketchedKernelHead("gaussian", args.gamma or "scale", seed=seed, **keywords).fit(a, y)
            accuracies.append(100 * head.score(a_test, y_test))
            reports.append(head.report)
        seconds = [
            summary([f(report.seconds) for report in reports])
            for f in (lambda s: s["solve"], lambda s: sum(s.values()))
        ]
        rows.append(
            [solver, summary(accuracies), f"{max(report.gap for report in reports):.0e}", reports[0].passes, *seconds]
        )
        print(*rows[-1], flush=True)
    write_table(args, "kernel", ["solver", "accuracy, %", "gap", "passes", "solver, s", "fit, s"], rows)


def configure():
    parser = parser_for(__doc__, trials=1)
    parser.add_argument("--filters", type=int, default=128)
    parser.add_argument("--solvers", nargs="+", default=("newton", "svrg", "sgd"))
    parser.add_argument("--gamma", type=float, help='default: "scale"')
    parser.add_argument("--l2", type=float, default=1e-6)
    parser.add_argument("--tol", type=float, default=1e-2)
    return parser


if __name__ == "__main__":
    args = configure().parse_args()
    run(args, *images(args, "cifar10"))
