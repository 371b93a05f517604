"""A probe that is refitted after each epoch while a small network trains: python train/refit_probe.py [DATA_FOLDER]"""

import copy
import sys

import torch
from torch import nn
from torchvision import datasets

from torchsketch import SketchedLinearHead

mnist = datasets.MNIST(sys.argv[1] if len(sys.argv) > 1 else "data", download=True)
x, y = mnist.data[:20_000].flatten(1) / 255, mnist.targets[:20_000]
torch.manual_seed(0)
backbone, top = nn.Sequential(nn.Linear(784, 2048), nn.ReLU()), nn.Linear(2048, 10)
optimiser = torch.optim.SGD([*backbone.parameters(), *top.parameters()], 0.01)
probe = SketchedLinearHead(features=backbone, l2=1e-3)

for epoch in range(1, 6):
    for rows in torch.randperm(10_000).split(256):
        optimiser.zero_grad()
        nn.functional.cross_entropy(top(backbone(x[rows])), y[rows]).backward()
        optimiser.step()
    cold = copy.deepcopy(probe).fit(x[:10_000], y[:10_000]).report  # only to compare with
    warm = probe.fit(x[:10_000], y[:10_000], warm_start=True).report
    accuracy = probe.score(x[10_000:], y[10_000:])
    print(f"epoch {epoch}: accuracy {accuracy:.2%}, {warm.passes} passes ({cold.passes} from scratch)")
