"""Other readings of the paper's set-up, to see which might explain its lower test errors."""

import math
import warnings
from functools import partial

import torch

from support.data import FOURIER, features_of, images, parser_for
from support.results import write_table
from torchsketch import SGD, RandomFourierFeatures, SketchedLinearHead

L2, SIZES = 1e-5, {"mnist": 128, "cifar10": 256}


def fourier(gamma, *sets, width):
    mapped = RandomFourierFeatures(sets[0][0].numel(), width, gamma)
    return [features_of(mapped, x) for x in sets]


def cosines(gamma, *sets, width):
    """A frequency and a random phase for every feature, as scikit-learn draws them."""
    generator = torch.Generator().manual_seed(0)
    frequencies = torch.randn(sets[0][0].numel(), width, generator=generator) * math.sqrt(2 * gamma)
    phases = 2 * math.pi * torch.rand(width, generator=generator)
    return [torch.addmm(phases, x.flatten(1), frequencies).cos_().mul_(math.sqrt(2 / width)) for x in sets]


def readings(gamma, x, x_test):
    """Return, by name, a function that gives training and test features, and changes to the head's keywords."""
    usual = partial(fourier, gamma, x, x_test)
    return {
        "as we read it": (usual, {}),
        "with a bias": (usual, {"bias": True}),
        "λ‖x‖², without the half": (usual, {"l2": 2 * L2}),
        "a sum of losses, not a mean": (usual, {"l2": L2 / len(x)}),
        "the solver stopped after one epoch": (usual, {"solver": SGD(1024, 10.0, epochs=1)}),
        "the solver stopped after ten": (usual, {"solver": SGD(1024, 10.0, epochs=10)}),
        "one power iteration": (usual, {"power_iterations": 1}),
        "cosines with phases": (partial(cosines, gamma, x, x_test), {}),
        "centred pixels": (lambda width: fourier(gamma, x - x.mean(0), x_test - x.mean(0), width=width), {}),
        "pixels of unit variance": (partial(fourier, gamma / float(x.var()), x, x_test), {}),
        "exp(−γ‖·‖²/2)": (partial(fourier, gamma / 2, x, x_test), {}),
        "exp(−2γ‖·‖²)": (partial(fourier, 2 * gamma, x, x_test), {}),
    }


def run(args):
    (x, y, x_test, y_test), (width, gamma), rows = images(args, args.name), FOURIER[args.name], []
    paper = {"loss": "logistic", "bias": False, "l2": L2, "sketch": "gaussian", "sketch_size": SIZES[args.name]}
    paper |= {"recovery": "first_order", "power_iterations": args.power_iterations}
    built = None
    for name, (build, changes) in readings(gamma, x, x_test).items():
        if args.only and not any(word in name for word in args.only):
            continue
        if build is not built:
            a = None  # two sets of CIFAR-10's features would not fit in memory
            (a, a_test), built = build(width=width), build
        with warnings.catch_warnings(action="ignore"):  # that the sketch is too small
            head = SketchedLinearHead(tol=1e-3, device=args.device, **paper | changes).fit(a, y)
        rows.append([name, f"{100 * (1 - head.score(a_test, y_test)):.1f}"])
    write_table(args, f"{args.name}_variants", ["reading", "test error, %"], rows)


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("name", choices=SIZES)
    parser.add_argument("--only", nargs="+", help="the readings whose names hold one of these texts")
    parser.add_argument("--power-iterations", type=int, default=0, help="for every reading")
    run(parser.parse_args())
