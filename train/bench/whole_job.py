"""The whole job of a probe: try many penalties on held-out rows, and then fit all rows at the best."""

import math
from dataclasses import replace

import torch

from bench.methods import for_peers
from bench.race import EXCESS, Problem
from bench.shapes import cifar100
from bench.strengths import seconds_of
from support.data import saved_features
from support.results import write_table
from torchsketch import SketchedLinearHead
from torchsketch.cli.peers import LBFGS
from torchsketch.cli.race_rules import Course
from torchsketch.fit.search import PATH_TOL

FACTORS = [10 ** (half / 2) for half in range(4, -6, -1)]  # ten values, as multiples of the default l2
MOST_PASSES = 300  # for one value, as a user would cap it


def _solved(peer, problem, start, axes, is_enough):
    for iterate in peer.iterates(problem, start, axes):
        if is_enough(iterate) or iterate.passes >= MOST_PASSES:
            break
    return iterate.parameters


def _has_our_gap(l2, mean):
    """The peer may stop at the same duality gap as our search does, which its own gradient shows."""

    def is_enough(iterate):
        centred = torch.addr(iterate.gradient[:, :-1], iterate.gradient[:, -1], mean, alpha=-1)
        return float(centred.square().sum()) / (2 * l2) <= PATH_TOL * iterate.value

    return is_enough


def sweep(peer, whole, values, optimum_at):
    """Return the l2 with the best accuracy on a fifth of the rows, and the parameters of all rows there.

    Each value starts from the one before, and the axes are found once. The rows are in random order already.
    """
    split, start, best = len(whole.a) * 4 // 5, None, (-1, None, None)
    part = replace(whole, a=whole.a[:split], targets=whole.targets[:split])
    axes, mean = None if peer.curvature is None else part.axes(), part.centre()[0]
    for l2 in values:
        start = _solved(peer, replace(part, l2=l2), start, axes, _has_our_gap(l2, mean))
        hits = torch.addmm(start[:, -1], whole.a[split:], start[:, :-1].T).argmax(1) == whole.targets[split:]
        best = max(best, (float(hits.float().mean()), l2, start), key=lambda entry: entry[0])
    _, l2, start = best
    finish = optimum_at(l2) * (1 + EXCESS)
    return l2, _solved(peer, replace(whole, l2=l2), start, axes, lambda iterate: iterate.value <= finish)


def _splits(args, name):
    if name == "cifar100":  # its file has only the training images
        a, y = cifar100(args)
        return a[:45_000], y[:45_000], a[45_000:], y[45_000:]
    a, y, *test = saved_features(args, name)
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    return a[order], y[order], *test


def _row(args, name):
    a, y, a_test, y_test = data = _splits(args, name)
    optima = {}

    def optimum_at(l2):
        if l2 not in optima:
            optima[l2] = SketchedLinearHead(l2=l2, tol=1e-5, device=a.device).fit(a, y).report.objective
        return optima[l2]

    default = SketchedLinearHead(tol=1, device=a.device).fit(a, y).report.l2
    whole, values = for_peers(problem := Problem(*data, default)), [default * factor for factor in FACTORS]
    tuned = Course(whole, optimum_at(default)).tuned("L-BFGS", math.inf)[0].settings
    rivals = {tuned, LBFGS(), LBFGS((tuned.curvature or 0.1 / whole.outputs) / 5)}
    runs = []
    for peer in rivals:  # the first run finds the optimum that ends the second, which is timed
        if not runs:
            sweep(peer, whole, values, optimum_at)
        known = len(optima)
        seconds, found = seconds_of(lambda peer=peer: sweep(peer, whole, values, optimum_at), 0, a.device)
        if len(optima) > known:
            seconds, found = seconds_of(lambda peer=peer: sweep(peer, whole, values, optimum_at), 0, a.device)
        runs.append((seconds, str(peer), *found))
    theirs, settings, l2, parameters = min(runs, key=lambda run: run[0])
    seconds, head = seconds_of(lambda: SketchedLinearHead(l2="auto", device=a.device).fit(a, y), 8, a.device)
    accuracy = 100 - problem.error(parameters[:, :-1], parameters[:, -1].cpu())
    ours = f"{seconds:.3g}", f"{head.report.l2:.0e}", f"{100 * head.score(a_test, y_test):.2f}"
    return [name, *ours, f"{theirs:.3g}", f"{l2:.0e}", f"{accuracy:.2f}", settings, f"{theirs / seconds:.1f}×"]


def whole_job(args):
    header = [
        "features",
        "our seconds",
        "l2",
        "test accuracy",
        "L-BFGS's seconds",
        "l2",
        "test accuracy",
        "form",
        "ratio",
    ]
    rows = []
    for name in args.only or ("cifar100", "banking77", "resnet50"):
        rows.append(_row(args, name))
        write_table(args, "whole_job", header, rows)
