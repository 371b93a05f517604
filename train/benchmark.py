"""Race torchsketch against L-BFGS, SGD, Adam, SVRG, scikit-learn and others. With no workload: a few minutes."""

import json
import math
import warnings
from pathlib import Path

import torch

from bench import methods
from bench.output import report, summarise
from bench.peers import PEERS, installed
from bench.race import Problem, race
from bench.shapes import SHAPES
from bench.studies import STUDIES
from bench.workloads import WORKLOADS, fourier_clusters
from support.data import parser_for
from support.measure import machine_rates
from torchsketch.cli.peers import SVRG, ConstantSGD
from torchsketch.cli.race import caption, machine

OTHER_LIBRARIES = ("sklearn-newton-cg", "sklearn-lbfgs", "sapphire", "cuml")
# By the name that --only takes: the method, and its class if --steps applies to it.
STOCHASTIC = {
    "full-svrg": ("SVRG", SVRG),
    "full-sgd": ("SGD", None),
    "adam": ("Adam", None),
    "constant-sgd": ("constant-step SGD", ConstantSGD),
}
LEAST_SECONDS = 3  # that a peer gets, however fast we are


def our_methods(problem):
    """The default comes first: ratios are to it."""
    runners = {
        f"{solver} {recovery}": methods.ours(solver=solver, recovery=recovery)
        for recovery in ("certified", "first_order")
        for solver in ("newton", "svrg", "sgd")
    }
    if problem.peers:
        return {"newton certified": runners["newton certified"]}
    if problem.finish == "error":  # for a test error, a loose gap is the setting to use
        runners["newton tol=0.03"] = methods.ours(tol=0.03)
    return runners


def runners(problem, limit, only=None, steps=None):
    """Yield (name, runner, is ours), the default first. A peer is tuned only when its turn comes, within `limit()`."""
    for number, (name, runner) in enumerate(our_methods(problem).items()):
        if not number or only is None or name in only:
            yield name, runner, True
    usual = ("torch-lbfgs",) if problem.stream else ("torch-lbfgs", *OTHER_LIBRARIES, *STOCHASTIC)
    for name in tuple(STOCHASTIC) if problem.finish == "error" else problem.peers or usual:
        if only is not None and name not in only:
            continue
        if name in PEERS:
            yield from [(name, PEERS[name][1], False)] if installed(PEERS[name][0]) else []
            continue
        method, kind = STOCHASTIC.get(name, ("L-BFGS", None))
        for peer in map(kind, steps) if steps and kind else methods.best_settings(problem, method, limit()):
            yield f"{method}, {peer}", methods.runner_of(peer), False


def find_optimum(problem):
    """A fit to a tight gap, evaluated by the judge. A peer that went below it would show a negative excess."""
    tol = 2e-6 if problem.finish == "objective" else 1e-3
    with warnings.catch_warnings(action="ignore"):  # that float32 may end a little short of so tight a gap
        head = methods.head_for(problem, tol=tol).fit(problem.a, problem.y, progress=False)
    best = (head.weight.detach(), head.bias.detach() if problem.bias else head.weight.new_zeros(problem.classes))
    best = [part.cpu() for part in best]
    problem.optimum, problem.optimum_error = problem.objectives([best])[0], problem.error(*best)


def warm_up(device, only):
    """Run every method once on a small problem, so that imports and kernels are paid for."""
    problem = Problem(*fourier_clusters(1000, 800, device), 1e-3)
    find_optimum(problem)
    for name, runner, ours in runners(problem, lambda: 0.02, only, steps=[1]):
        race(problem, name, runner, math.inf if ours else 0.05, ours)


def is_worth_repeating(times):
    """A run is timed three times unless it is long, and more often if it is very short."""
    return sum(times) < 2 or (len(times) < 3 and times[0] < 15)


def run_workload(args, name, problem, rates):
    find_optimum(problem)
    facts = machine(problem.device) | {"rates": rates, "shape": list(problem.a.shape)}
    facts |= {"optimum": problem.optimum, "optimum_error": problem.optimum_error}
    results, fastest, at_most = [], math.inf, getattr(args, "at_most", math.inf)

    def limit():
        return max(min(args.patience * results[0]["seconds"], args.after * fastest, at_most), LEAST_SECONDS)

    _ = problem.arrays if problem.device.type != "cpu" and installed("sklearn") else None
    for method, runner, ours in runners(problem, limit, args.only, args.steps):
        tries = [race(problem, method, runner, math.inf if ours else limit(), ours)]
        while tries[-1]["arrived"] and len(tries) < 7 and is_worth_repeating([each["seconds"] for each in tries]):
            tries.append(race(problem, method, runner, math.inf if ours else 2 * limit(), ours))
        tries.sort(key=lambda result: result["seconds"])
        results.append(tries[len(tries) // 2] | {"range": [tries[0]["seconds"], tries[-1]["seconds"]]})
        if results[-1]["arrived"] and not ours:
            fastest = min(fastest, results[-1]["seconds"])
        print(f"{name}: {method}, {results[-1]['seconds']:.3g} s", flush=True)
        args.out.mkdir(parents=True, exist_ok=True)  # after each method, so that an interrupt loses little
        (args.out / f"{name}.json").write_text(json.dumps(facts | {"results": results}, indent=1))
    report(args, name, problem, results, rates)
    return results


def configure():
    parser = parser_for(__doc__, device="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("workloads", nargs="*", help=f"of shapes, {', '.join([*WORKLOADS, *SHAPES, *STUDIES])}")
    parser.add_argument("--features-dir", type=Path, default=Path("data/features"), help="saved backbone features")
    parser.add_argument("--features", help="the image backbone's file (default: resnet50.npz in that folder)")
    parser.add_argument("--only", nargs="+", help="the methods to run beside the default, as the table names them")
    parser.add_argument("--steps", type=float, nargs="+", help="for SVRG and constant-step SGD, over mean‖a‖²")
    parser.add_argument("--patience", type=float, default=12, help="stop a peer at this multiple of our time")
    parser.add_argument("--after", type=float, default=1.0, help="or at this multiple of the fastest peer's time")
    parser.add_argument("--small", action="store_true", help="run `gpu` at the size that it has on a CPU")
    parser.add_argument("--at-most", type=float, default=math.inf, help="or after so many seconds")
    return parser


def main():
    parser = configure()
    args = parser.parse_args()
    workloads, results = WORKLOADS | SHAPES, {}
    if unknown := set(args.workloads) - {*workloads, *STUDIES, "shapes"}:
        parser.error(f"unknown workload {unknown.pop()}; choose from shapes, {', '.join([*workloads, *STUDIES])}")
    if "shapes" in args.workloads:
        args.workloads, args.patience = [*SHAPES, "backbone", "mnist"], math.inf
        args.only = args.only or [*PEERS.keys() - {"sapphire", "sklearn-lbfgs"}, "torch-lbfgs"]
    rates = machine_rates(torch.device(args.device))
    print(caption(machine(torch.device(args.device))))
    print(f"{rates['operations'] / 1e9:.0f} GFLOP/s, {rates['bytes'] / 1e9:.1f} GB/s")
    if not args.workloads or not set(args.workloads) <= STUDIES.keys():
        warm_up(args.device, args.only)
    for name in args.workloads or ("digits", "synthetic"):
        if name in STUDIES:
            STUDIES[name](args)
        else:
            problem = workloads[name](args)
            results[name] = (problem.a.shape, problem.classes, run_workload(args, name, problem, rates))
            del problem
    if len(results) > 1:
        summarise(args, results)


if __name__ == "__main__":
    main()
