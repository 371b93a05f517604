"""Text: reading a table from a file, and the non-smooth losses on sparse TF-IDF rows."""

import tempfile
from pathlib import Path

import numpy as np

from bench.shapes import documents
from bench.strengths import ours, seconds_of
from support.results import write_table
from torchsketch.cli.tables import Columns, read_table


def reading(args, rows=200_000):
    """A mixed table, read and encoded by the command line's reader, against `pandas.read_csv` alone."""
    import pandas as pd

    random = np.random.default_rng(0)
    numbers = {f"number {column}": random.normal(size=rows).round(4) for column in range(10)}
    gaps = {
        f"gaps {column}": np.where(random.random(rows) < 0.1, np.nan, random.integers(99, size=rows))
        for column in range(4)
    }
    words = {f"words {column}": random.choice(["red", "dark, green", "blue", ""], rows) for column in range(5)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "mixed.csv"
        pd.DataFrame(numbers | gaps | words | {"label": random.choice(["yes", "no"], rows)}).to_csv(path, index=False)
        seconds = seconds_of(lambda: read_table(path, Columns(), labelled=True, numeric=False), at_least=5)[0]
        theirs = seconds_of(lambda: pd.read_csv(path), at_least=3)[0]
    line = [f"{rows:,} × 20", f"{seconds:.2f}", f"{theirs:.2f}", f"{seconds / theirs:.1f}"]
    write_table(args, "reading", ["table", "our seconds", "pandas' seconds", "ours over that"], [line])


def sharp_losses(args):
    """Both sides run with their default tolerance, at scikit-learn's default C of 1."""
    from sklearn.svm import LinearSVC, LinearSVR

    lines = []
    for loss, classes in (("hinge", 2), ("hinge", 4), ("absolute", 4)):
        problem = documents(classes, "cross_entropy")(args)
        a, y = problem.a, problem.y.numpy().astype(int if loss == "hinge" else float)
        peer = LinearSVC(loss="hinge", max_iter=10**5) if loss == "hinge" else LinearSVR(max_iter=10**5)
        seconds, head = ours(a, y, loss=loss, l2=1 / len(y))
        theirs = seconds_of(lambda peer=peer, a=a, y=y: peer.fit(a, y))[0]
        name = f"{loss}, {len(head.weight)} output{'s' if len(head.weight) > 1 else ''}"
        lines.append([name, f"{seconds:.2f}", f"{head.report.gap:.0e}", f"{theirs:.2f}", f"{seconds / theirs:.1f}"])
    write_table(args, "sharp_losses", ["loss", "our seconds", "gap", "liblinear's seconds", "ours over that"], lines)
