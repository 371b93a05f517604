"""Race torchsketch against full SGD, SVRG, L-BFGS, scikit-learn and others. With no workload: about a minute."""

import json
import math
import platform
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


def peer_methods(problem):
    usual = ("torch-lbfgs", "sklearn-newton-cg", "sklearn-lbfgs", "sapphire", "cuml")
    names = () if problem.finish == "error" else problem.peers or usual[: 1 if problem.stream else None]
    known = PEERS | {"torch-lbfgs": ("torch", methods.torch_lbfgs)}
    return {name: known[name][1] for name in names if installed(known[name][0])}


def runners(problem, only=None, steps=None):
    """Yield (name, runner, is ours), the default first. A step size is tuned only when its turn comes."""
    for number, (name, runner) in enumerate(our_methods(problem).items()):
        if not number or only is None or name in only:
            yield name, runner, True
    for name, runner in peer_methods(problem).items():
        if only is None or name in only:
            yield name, runner, False
    for name, reduces_variance in () if problem.stream or problem.peers else (("full-svrg", True), ("full-sgd", False)):
        if only is None or name in only:
            for factor in steps or methods.best_factors(problem, reduces_variance):
                yield f"{name}, step {factor:g}", methods.stochastic(reduces_variance, factor), False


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
    for name, runner, ours in runners(problem, only, steps=[1]):
        race(problem, name, runner, math.inf if ours else 0.05, ours)


def run_workload(args, name, problem, rates):
    find_optimum(problem)
    facts = {"torch": torch.__version__, "machine": platform.machine(), "threads": torch.get_num_threads()}
    facts |= {"device": args.device, "rates": rates, "shape": list(problem.a.shape)}
    facts |= {"optimum": problem.optimum, "optimum_error": problem.optimum_error}
    results, fastest, at_most = [], math.inf, getattr(args, "at_most", math.inf)
    for method, runner, ours in runners(problem, args.only, args.steps):
        limit = (
            math.inf if ours else max(min(args.patience * results[0]["seconds"], args.after * fastest, at_most), 0.5)
        )
        tries = [race(problem, method, runner, limit, ours)]
        while (
            sum(result["seconds"] for result in tries) < 2 and tries[-1]["arrived"] and len(tries) < 7
        ):  # too short to time once
            tries.append(race(problem, method, runner, limit, ours))
        results.append(sorted(tries, key=lambda result: result["seconds"])[len(tries) // 2])
        if results[-1]["arrived"] and not ours:
            fastest = min(fastest, results[-1]["seconds"])
        print(f"{name}: {method}, {results[-1]['seconds']:.3g} s", flush=True)
        args.out.mkdir(parents=True, exist_ok=True)  # after each method, so that an interrupt loses little
        (args.out / f"{name}.json").write_text(json.dumps(facts | {"results": results}, indent=1))
    report(args, name, problem, results, rates)
    return results


def configure():
    parser = parser_for(__doc__)
    parser.add_argument("workloads", nargs="*", help=f"of shapes, {', '.join([*WORKLOADS, *SHAPES, *STUDIES])}")
    parser.add_argument("--features-dir", type=Path, default=Path("data/features"), help="saved backbone features")
    parser.add_argument("--features", help="the image backbone's file (default: resnet50.npz in that folder)")
    parser.add_argument("--only", nargs="+", help="the methods to run beside the default, as the table names them")
    parser.add_argument("--steps", type=float, nargs="+", help="steps for full SGD and SVRG, in units of 1/mean‖a‖²")
    parser.add_argument("--patience", type=float, default=12, help="stop a peer at this multiple of our time")
    parser.add_argument("--after", type=float, default=1.0, help="or at this multiple of the fastest peer's time")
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
