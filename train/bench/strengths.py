"""Speed at every l2, and the speed of choosing it."""

import functools
import warnings
from unittest import mock

import numpy as np
import torch

from bench.peers import installed
from bench.race import EXCESS
from bench.shapes import cifar100
from support.data import features_of, saved_features, table
from support.measure import timed
from support.results import plt, write_table
from torchsketch import RandomFourierFeatures, SketchedLinearHead
from torchsketch.fit.planner import ROUTES

TABLES = {"pol": 2048, "bike": 2048, "kin40k": 4096, "protein": 4096}  # Fourier features in the sweep
STRENGTHS = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
CPU = torch.device("cpu")


def fourier_table(args, name, width):
    x, y, x_test, y_test = table(args, name)
    fourier = RandomFourierFeatures(x.shape[1], width).calibrate(x[:2048])
    return features_of(fourier, x), y, features_of(fourier, x_test), y_test


def seconds_of(work, at_least=1.5, device=CPU):
    """Return the median time of a few runs, if they are short, and the result."""
    with warnings.catch_warnings(action="ignore"):
        runs = [timed(work, device)]
        while sum(seconds for seconds, _ in runs) < at_least:
            runs.append(timed(work, device))
    return sorted(seconds for seconds, _ in runs)[len(runs) // 2], runs[-1][1]


def ours(*data, **keywords):
    return seconds_of(lambda: SketchedLinearHead(**keywords).fit(*data, progress=False))


def ridge(a, y, l2):
    from sklearn.linear_model import Ridge

    # Where its Cholesky factor fails, it would take minutes over an SVD. Float64 is then the faster way.
    with mock.patch("sklearn.linear_model._ridge._solve_svd", lambda a, y, *_, **__: np.zeros_like(a[:1])):
        return seconds_of(lambda: Ridge(l2 * len(a)).fit(a.numpy(), y.numpy()))


def excess_on(a, y):
    """Return the judge of weights and a bias for an l2, who solves the problem in float64."""
    a, y = a.double(), y.double()
    centred = a - a.mean(0)
    products, cross = centred.T @ centred / len(a), y @ centred / len(a)

    def value(weight, bias, l2):
        return float((a @ weight + bias - y).square().mean() + l2 * weight @ weight) / 2

    @functools.cache
    def optimum(l2):
        weight = torch.cholesky_solve(cross[:, None], torch.linalg.cholesky(products + l2 * torch.eye(len(cross))))[
            :, 0
        ]
        return value(weight, y.mean() - a.mean(0) @ weight, l2)

    return lambda weight, bias, l2: (
        value(torch.as_tensor(weight).detach().double().flatten(), float(bias), l2) / optimum(l2) - 1
    )


def sweep(args):
    """Against Ridge, in float32 if that comes within 1e-4 of the optimum, and else in float64.

    In brackets are our seconds, and their ratio to those of our own `direct` route.
    """
    rows, (figure, axis) = [], plt.subplots(figsize=(5.5, 3.3), layout="constrained")
    for name, width in [item for item in TABLES.items() if not args.only or item[0] in args.only]:
        a, y, _, _ = fourier_table(args, name, width)
        excess, ratios, cells = excess_on(a, y), [], []
        for l2 in STRENGTHS:
            (seconds, head), (theirs, peer) = ours(a, y, loss="squared", l2=l2), ridge(a, y, l2)
            missed, wide = (
                excess(head.weight, head.bias.detach(), l2) > EXCESS,
                excess(peer.coef_, peer.intercept_, l2) > EXCESS,
            )
            theirs = ridge(a.double(), y.double(), l2)[0] if wide else theirs
            ratios.append(theirs / seconds)
            with mock.patch.dict(ROUTES, {"direct": ROUTES["direct"]}, clear=True):
                share = seconds / ours(a, y, loss="squared", l2=l2)[0]
            cells.append(
                "missed" if missed else f"{ratios[-1]:.1f}×{'†' if wide else ''} ({seconds:.2g} s; {share:.2f})"
            )
        rows.append([f"{name}, {len(a):,} × {width:,}", *cells])
        axis.loglog(STRENGTHS, ratios, "o-", label=rows[-1][0])
        print(*rows[-1], flush=True)
    write_table(args, "sweep", ["† Ridge needed float64", *(f"{l2:g}" for l2 in STRENGTHS)], rows)
    axis.axhline(1, color="grey", linewidth=0.5)
    axis.set(xlabel="l2", ylabel="Ridge's time over ours", yticks=[1, 2, 4, 8], yticklabels=["1×", "2×", "4×", "8×"])
    axis.minorticks_off()
    axis.legend(fontsize=8)
    figure.savefig(args.out / "sweep.png", dpi=100)


def _many_outputs(rows, width):
    """Yield a line for one l2 and one for an l2 each. The outputs' noise spans two decades."""
    from sklearn.linear_model import RidgeCV

    generator = torch.Generator().manual_seed(0)
    a = torch.randn(rows, width, generator=generator) * torch.arange(1, width + 1) ** -0.5
    y = a @ torch.randn(width, 2000, generator=generator) + torch.randn(
        rows, 2000, generator=generator
    ) * torch.logspace(-0.5, 1.5, 2000)
    for each in (False, True):
        seconds, head = ours(a, y, loss="squared", l2="auto", l2_per_output=each)
        alphas, also = [rows * entry.l2 for entry in head.report.path], ""
        theirs = seconds_of(
            lambda alphas=alphas, each=each: RidgeCV(alphas, alpha_per_target=each).fit(a.numpy(), y.numpy())
        )[0]
        if installed("himalaya"):
            from himalaya.ridge import RidgeCV as Himalaya

            model = Himalaya(alphas, fit_intercept=True, solver_params={"local_alpha": each})
            also = f" (himalaya: {seconds_of(lambda model=model: model.fit(a.numpy(), y.numpy()))[0]:.3g})"
        yield (
            f"{rows:,} × {width:,}, 2,000 outputs{', an l2 each' if each else ''}",
            head,
            seconds,
            "`RidgeCV`" + also,
            theirs,
        )


def _few_shot(args):
    from sklearn.linear_model import LogisticRegressionCV

    a, y, _, _ = saved_features(args, "next_token")
    rows = torch.cat([(y == label).nonzero()[:6, 0] for label in y.bincount().topk(10).indices])
    a, y = torch.nn.functional.normalize(a[rows] - a.mean(0)), y[rows]
    seconds, head = ours(a, y, l2="auto")
    theirs = seconds_of(lambda: LogisticRegressionCV(cv=5).fit(a.numpy(), y.numpy()))[0]
    return "60 × 768, ten classes", head, seconds, "`LogisticRegressionCV`", theirs


def _searches(args):
    for name in TABLES:
        a, y, _, _ = fourier_table(args, name, 4096)
        seconds, head = ours(a, y, loss="squared", l2="auto")
        yield f"{name}, 4,096 Fourier features", head, seconds, "one `Ridge` fit in float32", ridge(a, y, 1e-6)[0]
    yield from _many_outputs(3000, 800)
    for name in ("resnet50", "banking77", "cifar100"):
        a, y = cifar100(args) if name == "cifar100" else saved_features(args, name)[:2]
        seconds, head = ours(a, y, l2="auto")
        yield f"{name}, softmax", head, seconds, "one fit at the default l2", ours(a, y)[0]
    yield _few_shot(args)
    a, y = (part[:150] for part in fourier_table(args, "pol", 2048)[:2])
    seconds, head = ours(list(zip(a.split(32), y.split(32), strict=True)), loss="squared", l2="auto")
    yield "150 × 2,048 in batches", head, seconds, "the tensor", ours(a, y, loss="squared", l2="auto")[0]


def path(args):
    """l2="auto", against one fit or a peer's search of the same values."""
    rows = []
    for name, head, seconds, other, theirs in _searches(args):
        rows.append(
            [name, f"{head.report.l2:.0e}", f"{seconds:.3g}", other, f"{theirs:.3g}", f"{seconds / theirs:.2f}"]
        )
        print(*rows[-1], head.report.plan.route, flush=True)
    write_table(args, "path", ["problem", "l2", '"auto", s', "against", "its time", "ours over that"], rows)
