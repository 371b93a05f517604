"""One command that measures a GPU, with no network and no data but what the data folder happens to hold."""

import gzip
import statistics
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch

import cifar10
import mnist
from bench.workloads import clusters, correlated
from support.data import features_of
from support.measure import peak_memory, timed
from support.results import write_table
from torchsketch import RandomFourierFeatures, SketchedLinearHead
from torchsketch.cli.check import Logbook
from torchsketch.cli.race import caption, machine, race_on, table
from torchsketch.cli.race_rules import METHODS
from torchsketch.data.targets import Targets, numbered
from torchsketch.ops.measuring import count_work

BUDGET = 400  # seconds, after which no row begins. With the row in progress, that keeps the command within 8 minutes.
REPEATS = 3
# On a GPU, and on a CPU. "peer" is the seconds of a peer's run, and tuning it takes about four times as many.
SIZES = {
    False: {"rows": 50_000, "width": 10_000, "probe": 45_000, "images": 50_000, "filters": None, "peer": 4.0},
    True: {"rows": 2000, "width": 1000, "probe": 3000, "images": 500, "filters": 64, "peer": 0.5},
}


def _idx(folder, name, offset):
    """Return the bytes of one of MNIST's files, packed or not, or None."""
    for path in (folder / "MNIST" / "raw" / name, folder / name):
        for file, read in (
            (path, Path.read_bytes),
            (path.with_name(f"{name}.gz"), lambda p: gzip.decompress(p.read_bytes())),
        ):
            if file.is_file():
                return torch.frombuffer(bytearray(read(file)), dtype=torch.uint8)[offset:]
    return None


def _generated_images(count, bands, side):
    generator, labels = torch.Generator().manual_seed(0), torch.arange(count) % 10
    patterns = torch.randint(24, (10, bands, side, side), generator=generator, dtype=torch.uint8)
    return patterns[labels] + torch.randint(
        200, (count, bands, side, side), generator=generator, dtype=torch.uint8
    ), labels


def digit_images(args, count):
    """Return the data's name, and so many images with their labels. The other loaders do likewise."""
    images, labels = (
        _idx(args.data_dir, "train-images-idx3-ubyte", 16),
        _idx(args.data_dir, "train-labels-idx1-ubyte", 8),
    )
    if images is None or labels is None:
        return "generated", *_generated_images(count, 1, 28)
    return "MNIST", images.view(-1, 1, 28, 28)[:count], labels[:count].long()


def colour_images(args, count):
    for folder in (Path(args.cifar), args.data_dir / "cifar10", args.data_dir):
        if (folder / "train").is_dir() or (folder / "cifar-10-batches-py").is_dir():
            images, labels = cifar10.read(folder, "train")
            rows = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))[:count]
            return "CIFAR-10", images[rows], labels[rows]
    return "generated", *_generated_images(count, 3, 32)


def wide_inputs(args, count, width):
    """Return the name, the inputs, the labels, and their Fourier map."""
    name, images, labels = digit_images(args, count)
    if name == "generated":
        return name, *clusters(count), RandomFourierFeatures(32, width, 0.01)
    return name, images.flatten(1) / 255, labels, RandomFourierFeatures(784, width, 0.02)


def probe_features(args, count):
    if not (path := args.data_dir / "cifar100-resnet18.npz").is_file():
        return "generated", *correlated(count, 512, 100, args.device)[:2]
    with np.load(path) as saved:
        x, y = torch.from_numpy(saved["x"][:count]), torch.from_numpy(saved["y"][:count])
    return "CIFAR-100", x.to(args.device).float(), y.long()


def _race(a, y, rows, l2, limit):
    """Return the race on the first `rows`, scored on the others."""
    targets = Targets(numbered("multiclass", int(y.max()) + 1), y, torch.ones(len(y)).double(), rows, rows, rows)
    test = a[rows:], targets.subset(slice(rows, None))
    return race_on(a[:rows], targets.subset(slice(rows)), "cross_entropy", l2, limit, REPEATS, test)


def _repeated(fit, device, test):
    """Time a fit after one to warm up, whose operators are counted."""
    work = count_work(fit)
    with peak_memory(device) as peak:
        times, heads = zip(*(timed(fit, device) for _ in range(REPEATS)), strict=True)
    report = heads[0].report
    return {
        "seconds": statistics.median(times),
        "range": [min(times), max(times)],
        "passed": report.converged,
        "passes": report.passes,
        "score": heads[0].score(*test),
        "settings": f"{report.plan.route} route, features in {report.cache}",
        "stages": report.seconds,
        "peak_bytes": peak[0],
        "work": work,
    }


def rows(args, device, size):
    """Yield each row's name and its work. Data is read inside the first row that needs it, so a fault is that row's."""
    count, held = size["rows"], size["rows"] // 5
    inputs, probe = (
        cache(partial(wide_inputs, args, count + held, size["width"])),
        cache(partial(probe_features, args, size["probe"] * 10 // 9)),
    )
    features = cache(lambda: features_of(inputs()[3], inputs()[1], device))
    races = {
        "wide": (inputs, cache(lambda: _race(features(), inputs()[2], count, 0.05 / count, size["peer"]))),
        "probe": (probe, cache(lambda: _race(*probe()[1:], size["probe"], 2e-4, size["peer"]))),
    }

    def raced(problem, method):
        data, race = races[problem]
        return {"data": data()[0], **race().result(method)}

    def fitted(data, split, fit):
        name, x, y = data()[:3]
        return {"data": name, **_repeated(lambda: fit(x[:split], y[:split]), device, (x[split:], y[split:]))}

    def head(**keywords):
        return SketchedLinearHead(device=device, **keywords)

    def streamed(x, y):
        return head(features=inputs()[3], l2=0.05 / count).fit(x, y, cache=False)

    for problem, method in (("wide", "torchsketch"), ("wide", "L-BFGS"), ("probe", "torchsketch"), ("probe", "L-BFGS")):
        yield f"{problem}: {method}", partial(raced, problem, method)
    yield "search", partial(fitted, probe, size["probe"], lambda x, y: head(l2="auto").fit(x, y))
    yield "stream from the host", partial(fitted, inputs, count, streamed)
    for script, images in ((mnist, digit_images), (cifar10, colour_images)):
        fit = partial(script.fit, filters=size["filters"] or script.FILTERS, device=device)
        yield (
            f"{script.__name__}.py",
            partial(fitted, partial(images, args, size["images"]), size["images"] * 9 // 10, fit),
        )
    for method in (*METHODS[-2:], *METHODS[2:-2]):
        yield f"wide: {method}", partial(raced, "wide", method)


def measure_gpu(args):
    device, began, results = torch.device(args.device), time.perf_counter(), {}
    size = SIZES[args.small or device.type == "cpu"]
    args.out.mkdir(parents=True, exist_ok=True)
    book = Logbook(args.out / "gpu.json", machine(device) | {"sizes": size, "rows": results})
    for name, work in rows(args, device, size):
        work = work if time.perf_counter() - began < BUDGET else lambda: {"passed": False, "error": "time was up"}
        row = book.record(name, work, partial(results.__setitem__, name))
        print(f"{name}: {row.get('error') or '{seconds:.3g} s on {data} data'.format(**row)}", flush=True)
    measured = {name: row for name, row in results.items() if "error" not in row}
    for problem in ("wide", "probe"):
        race = {name.removeprefix(f"{problem}: "): row for name, row in measured.items() if name.startswith(problem)}
        (args.out / f"gpu_{problem}.md").write_text(text := table(race, "held-out accuracy") + "\n")
        print(problem, text, sep="\n")
    lines = [
        [
            name,
            row["data"],
            f"{row['seconds']:.3g}",
            "{:.3g} to {:.3g}".format(*row["range"]),
            row["passes"],
            f"{row['score']:.4f}",
            row["settings"],
        ]
        for name, row in measured.items()
        if "work" in row
    ]
    write_table(args, "gpu", ["fit", "data", "seconds", "range", "passes", "held-out accuracy", "plan"], lines)
    if book.failed:
        raise SystemExit(
            f"these rows failed on {caption(book.content)}: {', '.join(book.failed)}; see {args.out}/gpu.json"
        )
