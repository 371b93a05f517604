"""A picture of a fit: its gap against time, and its path of l2."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchsketch.backend.files import PathLike, atomic_write


def new_figure(panels: int) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("a plot needs matplotlib: pip install matplotlib") from None
    return Figure(figsize=(4.8 * panels, 3.4), layout="constrained")


def plot_fit(history: Sequence[Any], path: Sequence[Any], l2: float, tol: float | None, file: PathLike | None) -> Any:
    figure = new_figure(1 + (len(path) > 1))
    axes, first = figure.subplots(1, 1 + (len(path) > 1), squeeze=False)[0], len(history)
    while first and history[first - 1].l2 == l2:
        first -= 1
    for rounds, label, style in ((history[:first], "choosing l2", ".C7"), (history[first:], f"l2 = {l2:.3g}", "o-C0")):
        if rounds:
            axes[0].plot([entry.seconds for entry in rounds], [entry.gap for entry in rounds], style, label=label)
    if tol is not None:
        axes[0].axhline(tol, color="C3", linestyle="--", linewidth=1, label="tol")
    axes[0].set(xlabel="seconds", ylabel="duality gap / |F|", yscale="log", xlim=(0, None))
    axes[0].legend()
    if len(path) > 1:
        axes[1].plot([entry.l2 for entry in path], [entry.score for entry in path], "o-")
        axes[1].axvline(l2, color="C3", linestyle="--", linewidth=1, label="chosen")
        axes[1].set(xlabel="l2", ylabel="validation score", xscale="log")
        axes[1].legend()
    if file is not None:
        with atomic_write(file) as stream:
            figure.savefig(stream, format=Path(file).suffix[1:] or "png", dpi=110)
    return figure
