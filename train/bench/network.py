"""The peer that learns its features by backpropagation: a small network after the design of Keller Jordan's airbench.

It has a fixed whitening layer and three blocks, and trains by Nesterov's method on a triangular schedule.
"""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from support.measure import timed

BATCH, STEP, BIAS_STEP = 128, 0.6, 9.6
LOGIT_SCALE = 1 / 9


def _convolution(inputs, outputs):
    """It starts as the identity on as many channels as it is given."""
    layer = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
    nn.init.dirac_(layer.weight.data[:inputs])
    return layer


def _activation(channels):
    norm = nn.BatchNorm2d(channels, momentum=0.4)
    norm.weight.requires_grad_(False)
    return norm, nn.GELU()


class Network(nn.Module):
    def __init__(self, sample, width, classes):
        super().__init__()
        deviation, centre = torch.std_mean(sample.float(), (0, 2, 3), keepdim=True)
        patches = F.unfold((sample[:500] - centre) / deviation, 2).mT.flatten(0, 1)
        variances, axes = torch.linalg.eigh(patches.T @ patches / len(patches))
        whitening = (axes / (variances + 5e-4).sqrt()).T.reshape(len(axes), -1, 2, 2)
        for name, value in (
            ("centre", centre),
            ("deviation", deviation),
            ("whitening", torch.cat([whitening, -whitening])),
        ):
            self.register_buffer(name, value)
        layers, inputs = [nn.GELU()], len(self.whitening)
        for outputs in (width, 2 * width, 4 * width):
            layers += [_convolution(inputs, outputs), nn.MaxPool2d(2), *_activation(outputs)]
            layers += [_convolution(outputs, outputs), *_activation(outputs)]
            inputs = outputs
        self.layers = nn.Sequential(*layers, nn.MaxPool2d(3), nn.Flatten(), nn.Linear(inputs, classes, bias=False))
        self.to(memory_format=torch.channels_last)

    def forward(self, images):
        scaled = ((images - self.centre) / self.deviation).contiguous(memory_format=torch.channels_last)
        return self.layers(F.conv2d(scaled, self.whitening)) * LOGIT_SCALE


def train(images, labels, width, epochs, mirror, half):
    """With `mirror`, each image is flipped in every other epoch. With `half`, the network computes in bfloat16."""
    torch.manual_seed(0)
    network = Network(images[torch.randperm(len(images))[:2000]], width, int(labels.max()) + 1)
    network, steps = network.to(images.device), int(epochs * len(images) / BATCH)
    weights, biases = (
        [p for p in network.parameters() if p.requires_grad and (p.ndim > 1) == is_weight]
        for is_weight in (True, False)
    )
    groups = [{"params": weights, "lr": STEP, "weight_decay": 2e-4}, {"params": biases, "lr": BIAS_STEP}]
    optimiser = torch.optim.SGD(groups, momentum=0.85, nesterov=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda step: np.interp(step / steps, [0, 0.2, 1], [0.2, 1, 0.02])
    )
    batches = [
        (epoch, rows)
        for epoch in range(math.ceil(epochs))
        for rows in torch.randperm(len(images), device=images.device).split(BATCH)
    ]
    for epoch, rows in batches[:steps]:
        batch = images[rows]
        if mirror:
            batch = torch.where(((rows + epoch) % 2 == 0).view(-1, 1, 1, 1), batch.flip(3), batch)
        with torch.autocast(images.device.type, torch.bfloat16, enabled=half):
            loss = F.cross_entropy(network(batch), labels[rows], label_smoothing=0.2)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return network.eval()


def is_faster_in_half(images, labels, width):
    """Some processors only emulate bfloat16. This also warms both types up, outside the network's time."""

    def seconds(half):
        some = images[: 4 * BATCH], labels[: 4 * BATCH]
        return min(timed(lambda: train(*some, width, 1, False, half), images.device)[0] for _ in range(2))

    return seconds(True) < seconds(False)


@torch.no_grad()
def error(network, images, labels, mirror):
    logits = [network(part) + (network(part.flip(3)) if mirror else 0) for part in images.split(500)]
    return float((torch.cat(logits).argmax(1) != labels).float().mean())
