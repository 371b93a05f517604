"""Scores against held-out targets: accuracy (of whole rows, for multi-label targets), or R²."""

import math

import torch
from torch import Tensor

from torchsketch.backend.group import ALONE, Group
from torchsketch.stream.sources import Source
from torchsketch.stream.targets import Coding, Targets, read_targets, read_weights


def encode_like(source: Source, coding: Coding, task: str, group: Group = ALONE) -> Targets:
    """Encode a recorded source with a known `coding`. A label outside its classes becomes −1."""
    with group.together():
        values = read_targets(source, task)
        truth, weights = coding.truth(values), torch.from_numpy(read_weights(source, len(values)))
    count, total = map(sum, zip(*group.gather((len(weights), float(weights.sum()))), strict=True))
    if not total > 0:
        raise ValueError("there are no rows of positive weight to score")
    return Targets(coding, truth, weights / total, int(count), int(count), total)


def score(coding: Coding, logits: Tensor, truth: Tensor, weights: Tensor, group: Group = ALONE) -> tuple[float, float]:
    """Return the score of logits (n, k) and its standard error; `weights` sum to one over the ranks."""
    logits = logits.cpu().double()

    def total(values: Tensor) -> Tensor:
        return torch.stack(group.gather(weights @ values.double())).sum(0)

    inverse_count = float(total(weights))
    if coding.classes is not None:
        hits = coding.decide(logits) == truth
        accuracy = 1 - float(total(~(hits if hits.ndim == 1 else hits.all(1))))
        accuracy = max(round(accuracy, 14), 0.0)
        return accuracy, math.sqrt(accuracy * (1 - accuracy) * inverse_count)
    errors, spreads = total((logits - truth).square()), total((truth - total(truth)).square())
    varies = spreads > 1e-28 * total(truth.square())
    explained = float(torch.where(varies, 1 - errors / spreads, (errors == 0).double()).mean())
    return explained, abs(1 - explained) * math.sqrt(2 * inverse_count)
