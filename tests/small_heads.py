"""Small heads of each kind, and data for them."""

import pytest
import torch
from reference import problem
from torch import nn

from torchsketch import SVRG, RandomConvFeatures, RandomFourierFeatures, Sketch, SketchedKernelHead, SketchedLinearHead

X, Y, _ = problem(dtype=torch.float32)
IMAGES, NAMES = X.view(120, 1, 5, 8), [["ant", "bee", "007"][label] for label in Y]
BUILDERS = {
    "linear": lambda seed: SketchedLinearHead(seed=seed),
    "fourier": lambda seed: SketchedLinearHead(features=RandomFourierFeatures(40, 30, seed=seed), dtype=torch.float64),
    "stack": lambda seed: SketchedLinearHead(
        features=nn.Sequential(
            RandomConvFeatures(1, 4, patch_size=3, seed=seed), nn.Flatten(), RandomFourierFeatures(72, 20)
        ),
        solver=SVRG(batch_size=30),
        class_weight={"ant": 2},
    ),
    "kernel": lambda seed: SketchedKernelHead("polynomial", degree=2, seed=seed, bias=False),
}
every_head = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


class Given(Sketch):
    def __init__(self, n, m):
        self.matrix, self.used = torch.randn(n, m, dtype=torch.float64), 0

    def draw(self, rows, size, generator):
        start, self.used = self.used, (self.used + rows) % len(self.matrix)
        return self.matrix[start : start + rows]
