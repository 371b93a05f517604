"""Scoring logits on the held-out rows of all ranks and folds."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsketch.data.targets import LabelEncoding, Targets
from torchsketch.fit.data import known_mean
from torchsketch.fit.settings import Metric
from torchsketch.losses.base import Loss, Masked
from torchsketch.ops.group import ALONE, Group
from torchsketch.ops.products import pieces
from torchsketch.ops.transfers import fetch

_TILE = 1 << 18  # errors at a time, so that they stay in cache


# Scores against held-out targets: accuracy (of whole rows, for multi-label targets) or R², and the other metrics.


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


class Score(NamedTuple):
    score: float
    noise: float  # the score's standard error
    loss: float


def _joined(parts: list[Targets]) -> Targets:
    if len(parts) == 1:
        return parts[0]
    columns = {name: [getattr(part, name) for part in parts] for name in ("truth", "sample_weight", "soft")}
    return replace(parts[0], **{name: torch.cat(each) for name, each in columns.items() if each[0] is not None})  # type: ignore[arg-type]


@dataclass(frozen=True)
class Scorer:
    """Scores held-out logits against the targets of `folds`, whose sample weights together sum to one.

    `centre` (k,) has been subtracted from real targets during the fit, and is added back to the logits.
    """

    folds: list[Targets]
    loss: Loss
    metric: Metric
    centre: Tensor
    l2_source_output: Tensor | None = None  # if each output chooses its own l2, the output (k,) whose scores it goes by
    group: Group = ALONE

    def of_all_ranks(self) -> "Scorer":
        whole = [_joined(self.group.gather(fold)) for fold in self.folds]
        mass = sum(float(fold.sample_weight.sum()) for fold in whole)
        if not mass > 0:
            raise ValueError("there are no validation rows of positive weight")
        return replace(self, folds=[replace(fold, sample_weight=fold.sample_weight / mass) for fold in whole])

    @cached_property
    def targets(self) -> Targets:
        return _joined(self.folds)

    @cached_property
    def _outputs(self) -> list["Scorer"]:
        return [
            Scorer([fold.output(j) for fold in self.folds], self.loss, self.metric, self.centre[j : j + 1])
            for j in range(len(self.centre))
        ]

    @cached_property
    def _variances(self) -> Tensor:
        return variances(self.targets.truth, self.targets.sample_weight)

    @cached_property
    def _centred(self) -> Callable[[torch.dtype], Tensor]:
        truth, centre = self.targets.truth, self.centre
        return functools.cache(lambda dtype: (truth - centre).to(dtype).T.contiguous())

    def _of_squares(self, logits: Tensor) -> np.ndarray:
        """Score every output of a squared loss in one sweep, as there may be thousands."""
        sample_weight, step = self.targets.sample_weight, max(_TILE // logits.shape[1], 1)
        pairs = zip(pieces(logits, step), pieces(self._centred(logits.dtype), step), strict=True)
        errors = torch.cat([(found - truth).square_() @ sample_weight.to(logits.dtype) for found, truth in pairs])
        scores = explained(errors.double(), self._variances)
        noises = (1 - scores).abs() * (2 * sample_weight @ sample_weight).sqrt()
        return torch.stack([scores, noises, errors.double() / 2]).numpy()

    def _losses_and_predictions(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's loss and prediction, given all logits (k, n). Only a tile of those is ever in float64."""
        targets, sample_weight = self.targets, self._weights_of_losses
        if targets.encoding.kind == "classes":
            targets = replace(targets, truth=targets.truth.clamp_min(0))
        loss = self.loss if targets.known is None else Masked(self.loss)
        losses, predictions = [], []
        step = max(_TILE // len(logits) if loss.separable else len(sample_weight), 1)
        for start in range(0, len(sample_weight), step):
            rows = slice(start, start + step)
            tile = logits[:, rows].double() + self.centre[:, None]
            truth = targets.subset(rows).for_loss(loss.task, tile.dtype, tile.device)
            losses.append(loss.evaluate(tile, truth, sample_weight[rows])[0])
            decided = targets.encoding.decide(tile.T)
            predictions.append(decided.to(torch.int8) if targets.encoding.kind == "multilabel" else decided)
        return torch.cat(losses), torch.cat(predictions)

    @cached_property
    def _weights_of_losses(self) -> Tensor:
        """A class that training never saw has no loss."""
        targets = self.targets
        return targets.without(targets.truth < 0 if targets.encoding.kind == "classes" else None).sample_weight

    def _of_fold(self, logits: Tensor, targets: Targets) -> float:
        logits = logits.T.double() + self.centre
        if callable(self.metric):
            truth = targets.truth.long() if targets.encoding.kind == "multilabel" else targets.truth
            truth = truth if targets.known is None else torch.where(targets.known, truth, torch.nan)
            return float(self.metric(logits, (truth[:, 0] if targets.encoding.kind == "value" else truth).clone()))
        scores = logits.log_softmax(1) if self.loss.shift_invariant else logits
        return roc_auc(targets.encoding, scores, targets.truth, targets.sample_weight)

    def _whole(self, parts: list[Tensor]) -> Score:
        targets, sample_weight = self.targets, self._weights_of_losses
        losses, predictions = self._losses_and_predictions(parts[0] if len(parts) == 1 else torch.cat(parts, 1))
        loss = float(losses @ sample_weight)
        if self.metric == "loss":
            return Score(-loss, float(((losses - loss) * sample_weight).norm()), loss)
        if self.metric in (None, "accuracy", "balanced_accuracy"):
            measure = balanced_accuracy if self.metric == "balanced_accuracy" else score
            return Score(*measure(targets.encoding, predictions, targets.truth, targets.sample_weight), loss)
        # These may rank the rows, and ranks compare badly between the folds' models. So the folds are pooled only if
        # one of them gives no score, as when it holds a single class.
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            if len(parts) > 1 and not math.isnan(total := sum(map(self._of_fold, parts, self.folds))):
                return Score(total / len(parts), 0.0, loss)
        return Score(self._of_fold(torch.cat(parts, 1), targets), 0.0, loss)

    def gathered(self, by_fold: Sequence[Tensor]) -> list[Tensor]:
        """Return all ranks' logits (k, rows) of each fold on the host, given this rank's."""
        return [part if self.group.size == 1 else torch.cat(self.group.gather(part), 1) for part in fetch(*by_fold)]

    def score(self, parts: list[Tensor]) -> tuple[Score, np.ndarray]:
        """Return the overall score of the `gathered` logits, and the table that `Search` keeps."""
        is_ridge = self.loss.quadratic and self.loss.task == "regression"
        if is_ridge and self.metric is None and self.targets.known is None:
            each = self._of_squares(parts[0] if len(parts) == 1 else torch.cat(parts, 1))
            whole = Score(float(each[0].mean()), float(each[1].mean()), float(each[2].sum()))
        else:
            whole, outputs = self._whole(parts), [] if self.l2_source_output is None else self._outputs
            each = np.array([one._whole([part[j : j + 1] for part in parts]) for j, one in enumerate(outputs)]).T
        if math.isnan(whole.score) and math.isfinite(whole.loss):
            raise ValueError(f"metric={self.metric!r} is not defined on the validation rows; are all of one class?")
        if self.l2_source_output is None:
            return whole, np.array(whole)[:, None]
        return whole, np.nan_to_num(each[:, self.l2_source_output.numpy()], posinf=np.inf)
