"""How far the default l2 and l2="auto" fall behind the best of a grid, on real problems."""

import csv
import warnings

import numpy as np

from support.data import images
from support.results import write_table
from torchsketch import SketchedLinearHead

SIZES, SEEDS, TEST_ROWS = (60, 300, 3000), 3, 3000
GRID = np.logspace(-4, 4, 17)  # times the default


def housing(folder):
    """Return the complete rows of California housing: eight raw columns, and the price."""
    with (folder / "housing.csv").open() as file:
        table = np.array([row[:9] for row in list(csv.reader(file))[1:] if all(row)], float)
    return table[:, :8], table[:, 8]


def problems(args):
    """Yield (name, inputs, targets, loss): scikit-learn's bundled sets, and what the data folder holds."""
    from sklearn import datasets

    for name in ("iris", "wine", "breast_cancer", "digits"):
        yield name, *getattr(datasets, f"load_{name}")(return_X_y=True), "cross_entropy"
    yield "diabetes", *datasets.load_diabetes(return_X_y=True, scaled=False), "squared"
    if (args.data_dir / "housing.csv").exists():
        yield "housing", *housing(args.data_dir), "squared"
    if (args.data_dir / "MNIST").exists():
        x, y = images(args, "mnist")[:2]
        yield "mnist pixels", x[:6000].flatten(1).numpy(), y[:6000].numpy(), "cross_entropy"
    for path in sorted(args.features_dir.glob("*.npz")):
        with np.load(path) as saved:
            x, y = saved["x_train"], np.unique(saved["y_train"], return_inverse=True)[1]
        yield f"{path.stem}, ten classes", x[y < 10], y[y < 10], "cross_entropy"


def trial(x, y, loss, rows, scaled, seed):
    """Return the test scores of the default, of "auto" and of the grid's best, and whether the default warned."""
    order = np.random.default_rng(seed).permutation(len(x))
    train, test = order[:rows], order[rows : rows + TEST_ROWS]
    if scaled:
        x = (x - x[train].mean(0)) / np.where(x[train].std(0) > 0, x[train].std(0), 1).astype(x.dtype)

    def fit(**keywords):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            head = SketchedLinearHead(loss=loss, seed=seed, **keywords).fit(x[train], y[train], progress=False)
        return head.score(x[test], y[test]), head.report.l2, bool(caught)

    default, l2, warned = fit()
    return default, fit(l2="auto")[0], max(fit(l2=l2 * factor, tol=1e-3)[0] for factor in GRID), warned


def defaults(args):
    def line(name, trials):
        default, auto, best, warned = np.array(trials).T
        behind = [f"{100 * (best - found).mean():.1f}" for found in (default, auto)]
        return [name, len(trials), *behind, f"{100 * (default - auto).max():.1f}", int(warned.sum())]

    rows, every = [], []
    for name, x, y, loss in problems(args):
        sizes = sorted({min(size, len(x) * 2 // 3) for size in SIZES})
        trials = [trial(x, y, loss, n, scaled, seed) for n in sizes for scaled in (0, 1) for seed in range(SEEDS)]
        rows.append(line(name, trials))
        every += trials
        print(*rows[-1], flush=True)
    header = ["problem", "fits", "default behind", '"auto" behind', '"auto" behind the default, at worst', "warnings"]
    write_table(args, "defaults", header, [*rows, line("all", every)])
