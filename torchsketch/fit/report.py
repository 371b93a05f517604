"""What a fit reports, and its plot."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchsketch.fit.plan import Plan
from torchsketch.ops.files import PathLike, atomic_write


def new_figure(panels: int) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("a plot needs matplotlib: pip install matplotlib") from None
    return Figure(figsize=(4.8 * panels, 3.4), layout="constrained")


def save_figure(figure: Any, file: PathLike, dpi: int = 110) -> None:
    with atomic_write(file) as stream:
        figure.savefig(stream, format=Path(file).suffix[1:] or "png", dpi=dpi)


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
        save_figure(figure, file)
    return figure


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _show_gap(gap: float | None) -> str:
    return "not known" if gap is None else f"{gap:.1e}"


@dataclass(frozen=True)
class Round:
    """One solve and the pass that judged it. The last three fields count from the start of the fit."""

    l2: float
    subspace_size: int
    solver_steps: int
    objective: float
    gap: float
    passes: int
    seconds: float
    bytes_sent: int  # in tensors that this rank handed to torch.distributed

    def __str__(self) -> str:
        return f"objective {self.objective:.6g}, gap {_show_gap(self.gap)}, subspace {self.subspace_size}"


@dataclass(frozen=True)
class Candidate:
    """One value of l2 on the path: its validation score and loss, and the gap to which it was solved."""

    l2: float
    score: float
    loss: float
    gap: float | None


@dataclass(frozen=True)
class FitReport:
    """What was done, and how near the optimum it is.

    Attributes:
        objective: F of the returned weights; for "first_order", of x̂⁽⁰⁾.
        gap: A bound on (F − F*)/|F|. It is None for x̂⁽¹⁾, which no pass has evaluated.
        converged: The gap is known and within `tol`.
        l2: What was fitted. Where the outputs differ in it, the geometric mean of `l2_by_output`.
        plan: The `route` that the fit ended on, its `reason`, and its sizes.
        passes: Sweeps over A or the kernel matrix, cached or not.
        rounds: Solves, each with its certificate.
        subspace_size: The columns at the end.
        seconds: By stage.
        cache: Where the features were kept.
        n_samples: The rows that counted; `n_ignored` are the others.
        history: By round: `l2`, `subspace_size`, `solver_steps`, `objective`, `gap`, and the running `passes`,
            `seconds` and `bytes_sent`.
        temperature: What `calibrate_proba` divides the logits by, or None. Where there are several, it is their median.
        path: By value tried: `l2`, the held-out `score` and `loss`, and the `gap` that it was solved to, which is
            None where no certificate was computed.
    """

    n_samples: int
    l2: float
    passes: int
    rounds: int
    subspace_size: int
    objective: float
    gap: float | None
    converged: bool
    seconds: dict[str, float]
    history: tuple[Round, ...]
    recovery: str
    cache: str
    path: tuple[Candidate, ...] = ()
    n_features: int = 0
    n_outputs: int = 0
    n_classes: int | None = None
    n_ignored: int = 0  # rows of zero weight, or labelled `ignore_index`; `n_samples` leaves them out
    plan: Plan | None = None  # the one that the fit ended on
    tol: float | None = None
    l2_by_output: tuple[float, ...] = ()  # where they differ, `l2` is their geometric mean
    temperature: float | None = None

    def plot(self, file: PathLike | None = None) -> Any:
        """Return a matplotlib figure of the gap and of the path of l2, and write it to `file` if one is given."""
        return plot_fit(self.history, self.path, self.l2, self.tol, file)

    def __str__(self) -> str:
        stages = ", ".join(f"{name} {seconds:.2f}" for name, seconds in self.seconds.items())
        varied = f" ({min(each):.3g} to {max(each):.3g} by output)" if len(each := set(self.l2_by_output)) > 1 else ""
        fields = {
            "route": str(self.plan),
            "l2": f"{self.l2:.3g}{varied}" + (f" (best of {len(self.path)})" if len(self.path) > 1 else ""),
            "objective": f"{self.objective:.6g}" + (" (before the first-order step)" if self.gap is None else ""),
            "gap": _show_gap(self.gap) + (" (within tol)" if self.converged else " (not certified)"),
            "passes": f"{self.passes} in {_counted(self.rounds, 'round')}",
            "subspace": f"{self.subspace_size} columns",
            "cache": self.cache + ("; the gap is for the rounded features" if "16" in self.cache else ""),
            "seconds": f"{sum(self.seconds.values()):.2f} ({stages})",
        }
        if self.temperature is not None:
            fields["proba"] = f"calibrated on held-out rows, at a temperature of {self.temperature:.3g}"
        lines = [f"  {name:<10} {value}" for name, value in fields.items()]
        outputs = f"{self.n_classes:,} classes" if self.n_classes else _counted(self.n_outputs, "output")
        ignored = f" ({self.n_ignored:,} more ignored)" if self.n_ignored else ""
        sizes = f"{_counted(self.n_samples, 'row')}{ignored}, {_counted(self.n_features, 'feature')}, {outputs}"
        return "\n".join([f"{self.recovery} fit of {sizes}", *lines])
