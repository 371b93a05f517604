"""Other readings of the paper's set-up, to see which might explain its lower test errors."""

import math
import warnings

import torch

from support.data import FOURIER, features_of, images, parser_for
from support.results import write_table
from torchsketch import SGD, RandomFourierFeatures, SketchedLinearHead

L2, WIDTH, SIZES = 1e-5, 10_000, {"mnist": 128, "cifar10": 256}


def fourier(gamma, *sets):
    mapped = RandomFourierFeatures(sets[0][0].numel(), WIDTH, gamma)
    return [features_of(mapped, x) for x in sets]


def cosines(gamma, *sets):
    """A frequency and a random phase for every feature, as scikit-learn draws them."""
    generator = torch.Generator().manual_seed(0)
    frequencies = torch.randn(sets[0][0].numel(), WIDTH, generator=generator) * math.sqrt(2 * gamma)
    phases = 2 * math.pi * torch.rand(WIDTH, generator=generator)
    return [torch.addmm(phases, x.flatten(1), frequencies).cos_().mul_(math.sqrt(2 / WIDTH)) for x in sets]


def variants(gamma, x, x_test):
    """Yield a name, training and test features, and changes to the head's keywords."""
    usual = fourier(gamma, x, x_test)
    yield "as we read it", usual, {}
    yield "with a bias", usual, {"bias": True}
    yield "λ‖x‖², without the half", usual, {"l2": 2 * L2}
    yield "a sum of losses, not a mean", usual, {"l2": L2 / len(x)}
    yield "the solver stopped after one epoch", usual, {"solver": SGD(1024, 10.0, epochs=1)}
    yield "the solver stopped after ten", usual, {"solver": SGD(1024, 10.0, epochs=10)}
    yield "one power iteration", usual, {"power_iterations": 1}
    del usual
    yield "cosines with phases", cosines(gamma, x, x_test), {}
    yield "centred pixels", fourier(gamma, x - x.mean(0), x_test - x.mean(0)), {}
    yield "pixels of unit variance", fourier(gamma / float(x.var()), x, x_test), {}
    yield "exp(−γ‖·‖²/2)", fourier(gamma / 2, x, x_test), {}
    yield "exp(−2γ‖·‖²)", fourier(2 * gamma, x, x_test), {}


def run(args):
    (x, y, x_test, y_test), rows = images(args, args.name), []
    paper = {"loss": "logistic", "bias": False, "l2": L2, "sketch": "gaussian", "sketch_size": SIZES[args.name]}
    for name, (a, a_test), changes in variants(FOURIER[args.name][1], x, x_test):
        with warnings.catch_warnings(action="ignore"):  # that the sketch is too small
            head = SketchedLinearHead(recovery="first_order", tol=1e-3, device=args.device, **paper | changes).fit(a, y)
        rows.append([name, f"{100 * (1 - head.score(a_test, y_test)):.1f}"])
    write_table(args, f"{args.name}_variants", ["reading", "test error, %"], rows)


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("name", choices=SIZES)
    run(parser.parse_args())
