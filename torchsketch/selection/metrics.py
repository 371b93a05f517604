"""Scores against held-out targets: accuracy (of whole rows, for multi-label targets) or R², and the other metrics."""

import math

import torch
from torch import Tensor

from torchsketch.inputs.targets import Coding


def _known_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Return each column's weighted mean over its entries that are not NaN."""
    missing = values.isnan()
    return (
        weights @ values.nan_to_num(0, math.inf) / (weights @ (~missing).double())
        if missing.any()
        else weights @ values
    )


def variances(truth: Tensor, weights: Tensor) -> Tensor:
    """Return those of real targets (n, k), with 0 for an output that is constant up to rounding."""
    means = _known_mean(truth, weights)
    spreads = _known_mean((truth - means).square_(), weights)
    return spreads * (spreads > 1e-28 * means.square())


def explained(errors: Tensor, spreads: Tensor) -> Tensor:
    return torch.where(spreads == 0, (errors == 0).double(), 1 - errors / spreads)


def score(coding: Coding, predictions: Tensor, truth: Tensor, weights: Tensor) -> tuple[float, float]:
    """Return the score of what `Coding.decide` gave, and its standard error. Missing targets are passed over."""
    weights = weights / weights.sum()
    predictions, inverse_count = predictions.cpu(), float(weights @ weights)
    if coding.classes is not None:
        hits = (predictions == truth) | (truth < 0) & (coding.kind == "multilabel")
        accuracy = 1 - float(weights @ (~(hits if hits.ndim == 1 else hits.all(1))).double())
        accuracy = max(round(accuracy, 14), 0.0)
        return accuracy, math.sqrt(accuracy * (1 - accuracy) * inverse_count)
    errors = (predictions.double().view_as(truth) - truth).square()
    share = float(explained(_known_mean(errors, weights), variances(truth, weights)).nanmean())
    return share, abs(1 - share) * math.sqrt(2 * inverse_count)


def balanced_accuracy(coding: Coding, predictions: Tensor, truth: Tensor, weights: Tensor) -> tuple[float, float]:
    """Return the mean recall of the classes in `truth`, or of each label's two answers, and its standard error."""
    if coding.kind == "multilabel":
        single = Coding("classes", 1, [0, 1])
        scores = [
            balanced_accuracy(single, predictions[:, j], truth[:, j].long(), weights * (truth[:, j] >= 0))
            for j in range(coding.outputs)
            if (truth[:, j] >= 0).any()
        ] or [(math.nan, 0.0)]
        return sum(value for value, _ in scores) / len(scores), sum(noise for _, noise in scores) / len(scores) ** 1.5
    shares = weights / torch.bincount(truth + 1, weights).clamp_min(1e-300)[truth + 1]
    return score(coding, predictions, truth, shares / shares.sum())


def _area(scores: Tensor, positive: Tensor, weights: Tensor) -> float:
    """Return the chance that a positive row scores above a negative one, ties counting half; NaN without both."""
    ranks = scores.unique(return_inverse=True)[1]
    ones, zeros = (torch.bincount(ranks, weights * side) for side in (positive, ~positive))
    return float(ones @ (zeros.cumsum(0) - zeros / 2) / (ones.sum() * zeros.sum()))


def roc_auc(coding: Coding, scores: Tensor, truth: Tensor, weights: Tensor) -> float:
    """Return the mean area under the ROC curve of each output (n, k) against the rest."""
    positive = (
        truth > 0 if coding.kind == "multilabel" else truth[:, None] == torch.arange(coding.outputs, device="cpu")
    )
    positive = ~positive if (coding.kind, coding.outputs) == ("classes", 1) else positive
    shares = weights[:, None] * (truth >= 0) if coding.kind == "multilabel" else weights[:, None].expand_as(positive)
    return float(weights.new_tensor(list(map(_area, scores.T, positive.T, shares.T))).nanmean())
