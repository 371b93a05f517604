"""A race's table and plot, and the machine that it ran on."""

import math
import platform
import re
from pathlib import Path
from typing import Any

import torch

from torchsketch import __version__
from torchsketch.backend.files import atomic_write
from torchsketch.cli.racing.rules import EXCESS, OURS
from torchsketch.results.plot import new_figure

Results = dict[str, dict[str, Any]]
_COLOURS = ("#000000", "#0072B2", "#009E73", "#E69F00", "#56B4E9", "#999999", "#D55E00", "#CC79A7")  # Okabe and Ito's


def machine(device: torch.device) -> dict[str, Any]:
    """Return the hardware and the versions."""
    listed = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", listed.read_text()) if listed.exists() else None
    processor = model[1] if model else platform.processor() or platform.machine()
    return {
        "device": device.type,
        "device_name": torch.cuda.get_device_name(device) if device.type == "cuda" else processor,
        "threads": torch.get_num_threads(),
        "system": platform.platform(),
        "torchsketch": __version__,
        "torch": torch.__version__,
        "cuda": torch.version.cuda,
    }


def caption(facts: dict[str, Any]) -> str:
    return "{device_name}, {threads} threads; torch {torch}, torchsketch {torchsketch}".format(**facts)


def table(results: Results, score_name: str = "score") -> str:
    """Return the table in Markdown. A method that did not arrive has the time at which it was stopped."""
    header = [
        "method",
        "seconds",
        "range",
        "over ours",
        "passes",
        "above the optimum",
        score_name,
        "good by",
        "settings",
    ]
    lines = [header, ["---"] * len(header)]
    for method, found in results.items():
        sign, good = "" if found["arrived"] else "> ", found["seconds_to_a_good_score"]
        ours = results.get("torchsketch", found)["seconds"]
        lines.append(
            [
                method,
                f"{sign}{found['seconds']:.3g}",
                "{:.3g} to {:.3g}".format(*found["range"]) if found["repeats"] > 1 else "",
                f"{sign}{found['seconds'] / ours:.1f}×",
                f"{found['passes']:.0f}",
                f"{found['excess']:.0e}",
                "" if math.isnan(found["score"]) else f"{found['score']:.4f}",
                "" if good is None else f"{good:.3g}",
                found["settings"],
            ]
        )
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def draw(results: Results, optimum_score: float, error_name: str, path: Path) -> None:
    """Plot the distance from the optimum and the error against time, at the width of a column in a paper."""
    figure = new_figure(1)
    figure.set_size_inches(3.4, 5)
    top, bottom = figure.subplots(2, sharex=True)
    for (method, found), colour in zip(results.items(), _COLOURS, strict=False):
        style = {"color": colour, "linewidth": 1.1} | (
            {"marker": "o", "markersize": 2.5} if method in OURS else {"linestyle": "--"}
        )
        seconds, excesses = zip(*found["curve"], strict=True)
        top.loglog(seconds, [max(excess, EXCESS / 10) for excess in excesses], label=method, **style)
        bottom.plot(seconds, [100 * (1 - score) for _, score in found["scores"]], **style)
    error = 100 * (1 - optimum_score)
    top.axhline(EXCESS, color="grey", linewidth=0.6)
    bottom.axhline(error, color="grey", linewidth=0.6)
    top.set_ylim(EXCESS / 15, 10)
    margin = max(min(error / 2, 8), 2)
    bottom.set_ylim(max(error - margin / 3, -0.1), error + margin)
    for axis, label in ((top, "objective above the optimum"), (bottom, error_name)):
        axis.set_ylabel(label, fontsize=8)
        axis.tick_params(which="both", labelsize=7)
    bottom.set_xlabel("seconds", fontsize=8)
    figure.legend(loc="outside upper center", ncols=3, fontsize=7, frameon=False, columnspacing=0.8, handlelength=1.6)
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=200)
