"""How far the default l2 and l2="auto" fall behind the best of a grid, on real problems."""

import warnings

import numpy as np

from support.data import raw_table, saved_features, table
from support.results import write_table
from torchsketch import RandomFourierFeatures, SketchedLinearHead

SIZES, SEEDS, TEST_ROWS = (100, 400, 2000), 2, 3000
GRID = np.logspace(-3, 3, 13)  # times the default


def problems(args):
    """Yield (name, inputs, targets, loss, were the rule's thresholds set on it?)."""
    from sklearn import datasets

    for name in ("iris", "wine", "breast_cancer", "digits"):
        yield name, *getattr(datasets, f"load_{name}")(return_X_y=True), "cross_entropy", True
    yield "diabetes", *datasets.load_diabetes(return_X_y=True, scaled=False), "squared", True
    yield "housing", *raw_table(args, "housing")[:2], "squared", True
    for name in ("banking77", "resnet50"):
        x, y = (part.numpy() for part in saved_features(args, name)[:2])
        yield f"{name}, ten classes", x[y < 10][:6000], y[y < 10][:6000], "cross_entropy", name == "banking77"
    x, y = table(args, "letter")[:2]
    yield "letter", x.numpy(), y.numpy(), "cross_entropy", False
    for name, loss in (("pol", "logistic"), ("protein", "logistic"), ("bike", "squared"), ("kin40k", "squared")):
        x, y = (part[:6000] for part in table(args, name)[:2])
        a = RandomFourierFeatures(x.shape[1], 512).calibrate(x)(x).numpy()
        yield f"{name}, Fourier, {loss}", a, (y if loss == "squared" else (y > y.median()).long()).numpy(), loss, False


def trial(x, y, loss, rows, scaled, seed):
    """Return the points by which the default and "auto" trail a grid's best, and their log losses over its least."""
    order = np.random.default_rng(seed).permutation(len(x))
    train, test = order[:rows], order[rows : rows + TEST_ROWS]
    test = test if loss == "squared" else test[np.isin(y[test], y[train])]
    if scaled:
        x = (x - x[train].mean(0)) / np.where(x[train].std(0) > 0, x[train].std(0), 1).astype(x.dtype)

    def fit(**keywords):
        with warnings.catch_warnings(action="ignore"):
            head = SketchedLinearHead(loss=loss, seed=seed, **keywords).fit(x[train], y[train], progress=False)
        if loss == "squared":
            return head.score(x[test], y[test]), np.nan, head.report.l2
        probabilities = head.predict_proba(x[test]).numpy()[
            np.arange(len(test)), np.searchsorted(head.classes, y[test])
        ]
        return head.score(x[test], y[test]), -np.log(probabilities.clip(1e-30)).mean(), head.report.l2

    ours = np.array([fit(), fit(l2="auto")])
    grid = np.array([fit(l2=ours[0, 2] * factor, tol=1e-2) for factor in GRID])
    return *100 * (grid[:, 0].max() - ours[:, 0]), *100 * (ours[:, 1] / grid[:, 1].min() - 1)


def defaults(args):
    def line(name, trials):
        with warnings.catch_warnings(action="ignore"):  # real targets have no log loss
            return [name, len(trials), *("" if np.isnan(mean) else f"{mean:.1f}" for mean in np.nanmean(trials, 0))]

    rows, every = [], {True: [], False: []}
    for name, x, y, loss, tuned in problems(args):
        sizes = sorted({min(size, len(x) * 2 // 3) for size in SIZES})
        trials = [trial(x, y, loss, n, seed % 2, seed) for n in sizes for seed in range(SEEDS)]
        rows.append(line(f"{name} (tuned on)" if tuned else name, trials))
        every[tuned] += trials
        print(*rows[-1], flush=True)
    header = ["problem", "fits", "default, points", '"auto", points', "default, log loss %", '"auto", log loss %']
    write_table(args, "defaults", header, [*rows, line("all tuned on", every[True]), line("all others", every[False])])
