"""Exact leave-one-out scores of a squared loss, from the rows' leverage."""

import torch
from torch import Tensor

from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.validation import Scorer, copy_keys
from torchsketch.selection.search import ValidationScore
from torchsketch.selection.splits import copy_groups


def left_out_scores(data: TrainingData, scored: Tensor, logits: Tensor, leverage: Tensor) -> list[ValidationScore]:
    """Score each of the `scored` rows by the fit that leaves it out, with all of its copies.

    For each l2 come their `logits` (k, rows) for the centred targets, and their `leverage` aᵀ(AᵀwA + l2·I)⁻¹a.
    """
    targets, settings, centre = data.targets, data.settings, data.target_centre
    values = targets.for_loss(settings.loss.task, torch.float64, targets.weights.device).T - centre
    groups = copy_groups(copy_keys(data))
    mass = torch.zeros_like(targets.weights).index_add_(0, groups, targets.weights)[groups[scored]]
    pull = torch.zeros_like(values).index_add_(0, groups, values * targets.weights[:, None])[groups[scored]].T
    scorer = Scorer.gathering([targets.subset(scored)], settings.loss, settings.metric, data.rows.group)
    return [
        scorer.score([(part - own * pull) / (1 - own * mass).clamp_min(1e-12) + centre[:, None]])
        for part, own in zip(logits.cpu().double(), leverage.cpu().double(), strict=True)
    ]
