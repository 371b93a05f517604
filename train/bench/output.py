"""A race's table and plots."""

import math

from support.results import plt, write_table


def _least_seconds(problem, rounds, rates):
    """Return what each stage's reads and products need at the machine's rates, from (columns, steps) by round."""
    n, d = problem.a.shape

    def product(width, vectors=problem.classes):
        return n * width * max(4 / rates["bytes"], 2 * vectors / rates["operations"])

    sketched = [size for size, _ in rounds if size != d]
    least = {"sketch": product(d, 1), "gradient": (len(rounds) + (len(rounds) > 1)) * product(d)}
    if sketched:
        least["project"] = product(d, sketched[0]) + (len(sketched) - 1) * product(d)
    if rounds[0][1] is not None:  # Newton: two thin products a step, and one a solve
        least["solve"] = sum((2 * steps + 1) * product(size) for size, steps in rounds)
    return least


def _shares(problem, result, rates):
    stages = result["stages"]
    least = _least_seconds(problem, stages["rounds"], rates) if stages and not (problem.stream or problem.peers) else {}
    return ", ".join(
        f"{name} {seconds:.1f}" + (f" ({least[name] / seconds:.0%})" if name in least else "")
        for name, seconds in stages.get("seconds", {}).items()
        if seconds >= 0.05
    )


def report(args, name, problem, results, rates):
    base, rows = results[0]["seconds"], []
    for result in results:
        at_least = "" if result["arrived"] else "not in " if result["ours"] else "> "
        ratio = "" if result["ours"] and not result["arrived"] else f"{at_least}{result['seconds'] / base:.1f}×"
        figures = (
            f"{result['passes']:.0f}",
            f"{result['excess']:.0e}",
            f"{result['error']:.2f}",
            f"{result['memory'] / 1e6:.0f}",
        )
        rows.append(
            [
                result["method"],
                f"{at_least}{result['seconds']:.3g}",
                "{:.3g} to {:.3g}".format(*result["range"]) if len(set(result["range"])) > 1 else "",
                ratio,
                *figures,
                result["note"] or _shares(problem, result, rates),
            ]
        )
    write_table(
        args,
        name,
        ["method", "seconds", "range", "ratio", "passes", "excess", "error, %", "peak MB", "stages, s"],
        rows,
    )
    plot(args.out / f"{name}.png", name, problem.optimum_error, results)


def summarise(args, workloads):
    """One line a workload: our default against the fastest peer that arrived, or else a bound."""
    rows, bars = [], []
    for name, (shape, outputs, (ours, *others)) in workloads.items():
        peers = sorted(
            (result for result in others if not result["ours"]), key=lambda r: (not r["arrived"], r["seconds"])
        )
        row = [
            name,
            f"{shape[0]:,} × {shape[1]:,}, {outputs}",
            ours["stages"]["route"],
            f"{'' if ours['arrived'] else 'not in '}{ours['seconds']:.3g}",
        ]
        for peer in peers[:1]:
            bound = "" if peer["arrived"] else "> "
            ratio = peer["seconds"] / ours["seconds"]
            row += [peer["method"], f"{bound}{peer['seconds']:.3g}", f"{bound}{ratio:.1f}×"]
            if ours["arrived"]:
                bars.append((f"{name} ({row[1]})", ratio, f"{row[-1]} {peer['method'].split(',')[0]}"))
        rows.append(row)
    write_table(
        args,
        "summary",
        ["workload", "size, outputs", "route", "our seconds", "fastest peer", "its seconds", "ratio"],
        rows,
    )
    if bars:
        plot_ratios(args.out / "summary.png", bars)


def plot_ratios(path, bars):
    """Draw one bar for each (problem, ratio, label), with the largest ratio at the top."""
    names, ratios, labels = zip(*sorted(bars, key=lambda bar: bar[1]), strict=True)
    figure, axis = plt.subplots(figsize=(8, 0.8 + 0.25 * len(bars)), layout="constrained")
    axis.bar_label(axis.barh(names, ratios), labels, padding=3, fontsize=9)
    axis.axvline(1, color="grey", linewidth=0.7)
    axis.set(xlabel="the fastest peer's time over ours, to within 1e-4 of the optimum", xlim=(0, 1.3 * ratios[-1]))
    axis.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)
    plt.close(figure)


def plot(path, title, optimum_error, results):
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    for number, result in enumerate(results):
        curve = [point for point in result["curve"] if math.isfinite(point["excess"])]
        style = {
            "color": plt.cm.tab20(2 * number % 20 + number // 10),
            "linestyle": "-" if result["ours"] else "--",
            "marker": "o",
            "markersize": 3,
        }
        seconds = [point["seconds"] for point in curve]
        left.plot(seconds, [point["error"] for point in curve], label=result["method"], **style)
        right.plot(seconds, [max(point["excess"], 1e-6) for point in curve], **style)
    left.axhline(optimum_error, color="grey", linewidth=0.5)
    right.axhline(1e-4, color="grey", linewidth=0.5)
    window = (
        optimum_error - 2.5 if optimum_error > 10 else 0.7 * optimum_error,
        min(1.5 * optimum_error, optimum_error + 10) + 3,
    )
    left.set(title=title, xlabel="seconds", ylabel="test error, %", xscale="log", ylim=window)
    right.set(xlabel="seconds", ylabel="relative objective excess", xscale="log", yscale="log")
    figure.legend(loc="outside right center", fontsize=8)
    figure.savefig(path, dpi=90)
    plt.close(figure)
