"""Scores against held-out targets: accuracy (of whole rows, for multi-label targets) or R², and the other metrics."""

import math

import torch
from torch import Tensor

from torchsketch.fitting.default_l2 import known_mean
from torchsketch.inputs.targets import LabelEncoding


def variances(truth: Tensor, sample_weight: Tensor) -> Tensor:
    """Return the variances (k,) of real targets (n, k), with 0 for an output that is constant up to rounding."""
    means = known_mean(truth, sample_weight)
    spreads = known_mean((truth - means).square_(), sample_weight)
    return spreads * (spreads > 1e-28 * means.square())


def explained(errors: Tensor, spreads: Tensor) -> Tensor:
    return torch.where(spreads == 0, (errors == 0).double(), 1 - errors / spreads)


def score(encoding: LabelEncoding, predictions: Tensor, truth: Tensor, sample_weight: Tensor) -> tuple[float, float]:
    """Return the score of what `LabelEncoding.decide` gave, and its standard error. Missing targets are passed over."""
    sample_weight = sample_weight / sample_weight.sum()
    predictions, inverse_count = predictions.cpu(), float(sample_weight @ sample_weight)
    if encoding.classes is not None:
        hits = (predictions == truth) | (truth < 0) & (encoding.kind == "multilabel")
        accuracy = 1 - float(sample_weight @ (~(hits if hits.ndim == 1 else hits.all(1))).double())
        accuracy = max(round(accuracy, 14), 0.0)
        return accuracy, math.sqrt(accuracy * (1 - accuracy) * inverse_count)
    errors = (predictions.double().view_as(truth) - truth).square()
    share = float(explained(known_mean(errors, sample_weight), variances(truth, sample_weight)).nanmean())
    return share, abs(1 - share) * math.sqrt(2 * inverse_count)


def balanced_accuracy(
    encoding: LabelEncoding, predictions: Tensor, truth: Tensor, sample_weight: Tensor
) -> tuple[float, float]:
    """Return the mean recall of the classes in `truth`, or of each label's two answers, and its standard error."""
    if encoding.kind == "multilabel":
        single = LabelEncoding("classes", 1, [0, 1])
        scores = [
            balanced_accuracy(single, predictions[:, j], truth[:, j].long(), sample_weight * (truth[:, j] >= 0))
            for j in range(encoding.outputs)
            if (truth[:, j] >= 0).any()
        ] or [(math.nan, 0.0)]
        return sum(value for value, _ in scores) / len(scores), sum(noise for _, noise in scores) / len(scores) ** 1.5
    shares = sample_weight / torch.bincount(truth + 1, sample_weight).clamp_min(1e-300)[truth + 1]
    return score(encoding, predictions, truth, shares / shares.sum())


def _area(scores: Tensor, positive: Tensor, sample_weight: Tensor) -> float:
    """Return the chance that a positive row scores above a negative one, ties counting half; NaN without both."""
    ranks = scores.unique(return_inverse=True)[1]
    ones, zeros = (torch.bincount(ranks, sample_weight * side) for side in (positive, ~positive))
    return float(ones @ (zeros.cumsum(0) - zeros / 2) / (ones.sum() * zeros.sum()))


def roc_auc(encoding: LabelEncoding, scores: Tensor, truth: Tensor, sample_weight: Tensor) -> float:
    """Return the mean area under the ROC curve of each output (n, k) against the rest."""
    if encoding.kind == "multilabel":
        positive, shares = truth > 0, sample_weight[:, None] * (truth >= 0)
    else:  # a single output is positive for the second class
        positive = (truth[:, None] == torch.arange(encoding.outputs, device="cpu")) != (encoding.outputs == 1)
        shares = sample_weight[:, None].expand_as(positive)
    return float(sample_weight.new_tensor(list(map(_area, scores.T, positive.T, shares.T))).nanmean())
