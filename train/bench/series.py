"""Time series: our map and head against aeon's MiniRocket and MultiRocket with Hydra, on the same threads."""

import csv
import time
import warnings

import numpy as np
import torch

from support.data import stored_images
from support.measure import measured_fit
from support.results import plt, write_table
from torchsketch import SketchedLinearHead, TimeSeriesFeatures

PUBLISHED = {"MiniROCKET": "MiniRocket", "MR-Hydra": "MultiRocket with Hydra", "HC2": "HIVE-COTE 2"}
SLOW_PEER_SHARE = 10  # MultiRocket with Hydra is timed on every tenth set, beside us on the same ones


def _ours(**keywords):
    def predict(x, y, test_x):
        features = TimeSeriesFeatures(len(x[0]))
        return np.asarray(SketchedLinearHead(features=features, **keywords).fit(x, y).predict(test_x))

    return predict


def _our_map(x, y, test_x):
    features = TimeSeriesFeatures(len(x[0])).calibrate(x)
    features(torch.as_tensor(x)), features(torch.as_tensor(test_x))


def _peers():
    from aeon.classification.convolution_based import MiniRocketClassifier, MultiRocketHydraClassifier
    from aeon.transformations.collection.convolution_based import MiniRocket

    options = {"n_jobs": torch.get_num_threads(), "random_state": 0}

    def transform(x, y, test_x):
        features = MiniRocket(**options)
        features.fit_transform(x), features.transform(test_x)

    def classifier(kind):
        return lambda x, y, test_x: kind(**options).fit(x, y).predict(test_x)

    return transform, classifier(MiniRocketClassifier), classifier(MultiRocketHydraClassifier)


def _run(method, sets):
    """Return the seconds on all sets, and each one's accuracy. A first call leaves compilation out of the time."""
    method(*min(sets, key=lambda parts: len(parts[0]))[:3])
    started = time.perf_counter()
    predictions = [method(*parts[:3]) for parts in sets]
    seconds = time.perf_counter() - started
    return seconds, [
        None if found is None else 100 * np.mean(found == parts[3])
        for found, parts in zip(predictions, sets, strict=True)
    ]


def _archive(args):
    """The sets of `ucr.npz` in the data folder, with their published accuracies from `ucr-published.csv`."""
    with np.load(args.data_dir / "ucr.npz") as archive:
        names = sorted({key.split("/")[0] for key in archive})
        parts = [[archive[f"{name}/{part}"] for part in ("xtrain", "ytrain", "xtest", "ytest")] for name in names]
    sets = [(x[:, None], y, test_x[:, None], test_y) for x, y, test_x, test_y in parts]
    with (args.data_dir / "ucr-published.csv").open() as file:
        table = {row["name"]: row for row in csv.DictReader(file)}
    published = {label: [100 * float(table[name][key]) for name in names] for key, label in PUBLISHED.items()}
    (transform, minirocket, hydra), some, squared = _peers(), sets[::SLOW_PEER_SHARE], _ours(loss="one_hot_squared")
    runs = [
        ("ours, one_hot_squared", squared, sets),
        ("ours, default softmax", _ours(), sets),
        ("MiniRocketClassifier", minirocket, sets),
        ("our map alone", _our_map, sets),
        ("MiniRocket's transform", transform, sets),
        ("ours, one_hot_squared", squared, some),
        ("MultiRocketHydraClassifier", hydra, some),
    ]
    results = [(name, len(chosen), *_run(method, chosen)) for name, method, chosen in runs]
    rows = [
        [name, count, f"{seconds:.1f}", scores[0] and f"{np.mean(scores):.2f}"]
        for name, count, seconds, scores in results
    ]
    rows += [[f"{name}, as published", len(sets), None, f"{np.mean(scores):.2f}"] for name, scores in published.items()]
    write_table(
        args,
        "series",
        ["method", "sets", "seconds", "mean accuracy, %"],
        [[cell or "" for cell in row] for row in rows],
    )
    figure, axes = plt.subplots(1, len(published), figsize=(10, 3.3), layout="constrained", sharey=True)
    for axis, (name, scores) in zip(axes, published.items(), strict=True):
        axis.plot([40, 100], [40, 100], color="grey", linewidth=1)
        axis.plot(scores, results[0][3], "o", markersize=4)
        axis.set(xlabel=f"{name}, as published")
    axes[0].set(ylabel="our test accuracy, %")
    figure.savefig(args.out / "series.png", dpi=100)


def _bundled(args):
    """The sets that come with aeon. MiniRocket takes one length, so it gets them padded with zeros, or resampled."""
    from aeon import datasets
    from aeon.transformations.collection.unequal_length import Padder, Resizer

    rows, minirocket = [], _peers()[1]
    for load in (datasets.load_basic_motions, datasets.load_japanese_vowels, datasets.load_pickup_gesture_wiimoteZ):
        (x, y), (test_x, test_y) = load("train"), load("test")
        longest = max(series.shape[1] for series in (*x, *test_x))
        evened = [[even.fit_transform(part) for part in (x, test_x)] for even in (Padder(longest), Resizer(longest))]
        scores = [np.mean(_ours(**keywords)(x, y, test_x) == test_y) for keywords in ({"loss": "one_hot_squared"}, {})]
        scores.append(max(np.mean(minirocket(train, y, test) == test_y) for train, test in evened))
        rows.append([load.__name__.removeprefix("load_"), *(f"{100 * score:.1f}" for score in scores)])
    write_table(args, "series_bundled", ["set", "ours, one_hot_squared", "ours, default", "MiniRocket"], rows)


def series(args):
    with warnings.catch_warnings(action="ignore"):  # the peers' own
        _archive(args)
        _bundled(args)


def many_series(args):
    """MNIST's images as 60,000 series of 784 points, whose features are larger than the memory budget."""
    (x, y), (test_x, test_y) = (stored_images(args, "mnist", train) for train in (True, False))
    seconds, peak, head = measured_fit(
        torch.device(args.device), {"features": TimeSeriesFeatures()}, x.flatten(1), y, memory="2GB"
    )
    row = [f"{seconds:.0f}", head.report.passes, f"{head.report.gap:.0e}", f"{peak / 1e9:.2f}"]
    accuracy = f"{100 * head.score(test_x.flatten(1), test_y):.2f}"
    write_table(args, "many_series", ["seconds", "passes", "gap", "peak GB", "test accuracy, %"], [[*row, accuracy]])
