"""Writing tables and plots."""

import json

import matplotlib
import numpy as np

matplotlib.use("Agg")
import matplotlib.pyplot as plt


def write_panels(args, name, panels, x_label, y_label):
    """Plot {title: {curve: {x: trials}}} with bars of two standard deviations, and write the numbers too."""
    figure, axes = plt.subplots(1, len(panels), figsize=(3.6 * len(panels), 3.3), layout="constrained", squeeze=False)
    for axis, (title, curves) in zip(axes[0], panels.items(), strict=True):
        for (label, points), marker in zip(curves.items(), "Dos^v<>", strict=False):
            means, spreads = (np.array([f(trials) for trials in points.values()]) for f in (np.mean, np.std))
            bars = [np.minimum(2 * spreads, 0.9 * means), 2 * spreads]
            axis.errorbar(list(points), means, bars, marker=marker, markersize=4, capsize=2, label=label)
            print(f"{title}, {label}:", "  ".join(f"{x}: {mean:.2g}" for x, mean in zip(points, means, strict=True)))
        axis.set_xscale("log", base=2)
        axis.set(title=title, xlabel=x_label, yscale="log")
        axis.legend(fontsize=8)
    axes[0, 0].set_ylabel(y_label)
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / f"{name}.png", dpi=100)
    plt.close(figure)
    (args.out / f"{name}.json").write_text(json.dumps(panels))


def write_table(args, name, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / f"{name}.md").write_text(text)
    print(text)


def summary(trials):
    return f"{np.mean(trials):.1f}" + (f" ± {np.std(trials, ddof=1):.1f}" if len(trials) > 1 else "")
