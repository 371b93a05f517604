"""Test errors and times beside the peers': on raw tables, and on pretrained models' features."""

import functools
import json

import numpy as np
import torch

from bench.peers import installed
from bench.strengths import seconds_of
from support.data import raw_table, saved_features, table
from support.results import plt, write_table
from torchsketch import NystromFeatures, SketchedLinearHead

TABLES = ("pol", "bike", "kin40k", "protein", "housing", "letter")


def _ours(x, y):
    loss = "squared" if y.dtype.kind == "f" else "cross_entropy"
    return SketchedLinearHead(features=NystromFeatures(x.shape[1]), loss=loss, l2="auto").fit(x, y, progress=False)


def _boosting(x, y):
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    kind = HistGradientBoostingRegressor if y.dtype.kind == "f" else HistGradientBoostingClassifier
    return kind(max_iter=1000, early_stopping=True, random_state=0).fit(x, y)


def _nystroem(x, y):
    from sklearn.kernel_approximation import Nystroem
    from sklearn.linear_model import RidgeClassifierCV, RidgeCV
    from sklearn.pipeline import make_pipeline

    ridge = (RidgeCV if y.dtype.kind == "f" else RidgeClassifierCV)(np.logspace(-4, 1, 6))
    return make_pipeline(Nystroem(n_components=2048, random_state=0), ridge).fit(x, y)


def _xrfm(x, y):
    """With its defaults, and a tenth of the rows for the validation that it requires."""
    from xrfm import xRFM

    x, y, held = torch.from_numpy(x), torch.from_numpy(y), torch.arange(len(x)) % 10 == 0
    model = xRFM(device="cpu", verbose=False, random_state=0)
    model.fit(x[~held], y[~held], x[held], y[held])
    return model


METHODS = {"torchsketch": _ours, "boosting": _boosting, "Nystroem": _nystroem, "xRFM": _xrfm}


def _error(model, x, y, spread):
    found = np.asarray(model.predict(x)).reshape(len(y))
    return float(np.sqrt(np.mean((found - y) ** 2)) / spread if y.dtype.kind == "f" else 100 * np.mean(found != y))


def tables(args):
    """We get the raw columns, and the peers standardised ones. Results add to those that --out has already."""
    file, only = args.out / "tables.json", set(args.only or ())
    results = json.loads(file.read_text()) if file.exists() else {}
    for name in [name for name in TABLES if name in only] or TABLES:
        for method in [method for method in METHODS if method in only] or METHODS:
            if method != "xRFM" or installed("xrfm"):
                parts = (
                    raw_table(args, name) if method == "torchsketch" else [part.numpy() for part in table(args, name)]
                )
                seconds, model = seconds_of(functools.partial(METHODS[method], *parts[:2]), 0)
                error = _error(model, *parts[2:], parts[1].std() if parts[1].dtype.kind == "f" else None)
                results.setdefault(name, {})[method] = error, seconds
                print(name, method, f"{error:.4g} in {seconds:.1f} s", flush=True)
        args.out.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(results))
    rows = [
        [name, *("{:.3g} in {:.0f} s".format(*found[m]) if m in found else "" for m in METHODS)]
        for name, found in results.items()
    ]
    write_table(args, "tables", ["table", *METHODS], rows)
    figure, axes = plt.subplots(2, 3, figsize=(9, 5), layout="constrained", sharex=True)
    for axis, (name, found) in zip(axes.flat, results.items(), strict=False):
        for number, method in enumerate(METHODS):
            axis.semilogx(
                *found.get(method, (np.nan, np.nan))[::-1], f"{'o^sD'[number]}C{number}", label=method, clip_on=False
            )
        axis.set(title=name, ylim=(0, 1.15 * max(error for error, _ in found.values())))
    figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside right center")
    figure.supxlabel("seconds")
    figure.supylabel("test RMSE over the deviation, or % wrong")
    figure.savefig(args.out / "tables.png", dpi=90)


def probes(args):
    """l2="auto" beside scikit-learn's classifier, with its default and with our l2, on each file of features."""
    from sklearn.linear_model import LogisticRegression

    rows = []
    for name in args.only or sorted(path.stem for path in args.features_dir.glob("*.npz")):
        x, y, x_test, y_test = (part.cpu().numpy() for part in saved_features(args, name))
        fits = [seconds_of(functools.partial(SketchedLinearHead(l2="auto").fit, x, y, progress=False), 0)]
        for inverse in (1.0, 1 / (fits[0][1].report.l2 * len(x))):
            fits.append(seconds_of(functools.partial(LogisticRegression(C=inverse, max_iter=200).fit, x, y), 0))
        rows.append(
            [
                f"{name}, {len(x):,} × {x.shape[1]:,}",
                *(f"{model.score(x_test, y_test):.1%} in {seconds:.1f} s" for seconds, model in fits),
            ]
        )
        print(*rows[-1], flush=True)
    write_table(args, "probes", ["features", '`l2="auto"`', "`LogisticRegression`", "the same at our l2"], rows)
