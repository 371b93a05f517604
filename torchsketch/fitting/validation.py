"""Scoring points on validation rows: the user's, or a seeded part of the training rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsketch.backend.group import Group
from torchsketch.backend.precision import widest
from torchsketch.backend.products import images, pieces
from torchsketch.backend.random import Random, Stream
from torchsketch.backend.spread import huge_rows
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.model import Model
from torchsketch.inputs.arrays import is_array
from torchsketch.inputs.containers import is_batch
from torchsketch.inputs.loaders import open_source
from torchsketch.inputs.targets import Targets
from torchsketch.losses import Loss
from torchsketch.recovery.run import Run
from torchsketch.selection.metrics import Metric, balanced_accuracy, encode_like, roc_auc, score
from torchsketch.selection.search import ValidationScore, Validator
from torchsketch.selection.splits import first_copies, held_out_rows
from torchsketch.solvers.objective import Objective, Point
from torchsketch.stream.rows import Rows


def _joined(tensor: Tensor, group: Group) -> Tensor:
    return torch.cat(group.gather(tensor))


@dataclass(frozen=True)
class Scorer:
    """Scores logits against the validation targets of all ranks, which come in one or more folds."""

    folds: list[Targets]
    loss: Loss
    metric: Metric
    group: Group

    @classmethod
    def gathering(cls, folds: list[Targets], loss: Loss, metric: Metric, group: Group) -> "Scorer":
        whole = [
            replace(
                f,
                truth=_joined(f.truth, group),
                weights=_joined(f.weights, group),
                soft=None if f.soft is None else _joined(f.soft, group),
            )
            for f in folds
        ]
        mass = sum(float(fold.weights.sum()) for fold in whole)
        if not mass > 0:
            raise ValueError("there are no validation rows of positive weight")
        return cls([replace(fold, weights=fold.weights / mass) for fold in whole], loss, metric, group)

    def _loss(self, logits: Tensor, targets: Targets) -> tuple[float, float]:
        weights = targets.weights
        if targets.coding.kind == "classes":  # a class that training never saw has no loss
            targets, weights = replace(targets, truth=targets.truth.clamp_min(0)), weights * (targets.truth >= 0)
        values = self.loss.evaluate(logits.T, targets.for_loss(self.loss.task, logits.dtype, logits.device), weights)[0]
        mean = values @ weights
        return float(mean), float(((values - mean) * weights).norm())

    def _of_fold(self, logits: Tensor, targets: Targets) -> float:
        if callable(self.metric):
            return float(
                self.metric(
                    logits.clone(), (targets.truth[:, 0] if targets.coding.kind == "value" else targets.truth).clone()
                )
            )
        scores = logits.log_softmax(1) if self.loss.shift_invariant else logits
        return roc_auc(targets.coding, scores, targets.truth, targets.weights)

    def score(self, by_fold: list[Tensor]) -> ValidationScore:
        """Score each fold's logits (k, rows), in float64 on the host."""
        parts = [_joined(part.T, self.group) for part in by_fold]
        truth, weights = (torch.cat([getattr(fold, name) for fold in self.folds]) for name in ("truth", "weights"))
        logits, coding = torch.cat(parts), self.folds[0].coding
        soft = [fold.soft for fold in self.folds if fold.soft is not None]
        loss, noise = self._loss(
            logits, replace(self.folds[0], truth=truth, weights=weights, soft=torch.cat(soft) if soft else None)
        )
        if self.metric == "loss":
            return ValidationScore(-loss, noise, loss)
        if self.metric in (None, "balanced_accuracy"):
            return ValidationScore(*(balanced_accuracy if self.metric else score)(coding, logits, truth, weights), loss)
        # These may rank the rows, and ranks do not compare between the folds' models.
        values = [value for value in map(self._of_fold, parts, self.folds) if not math.isnan(value)]
        if not values:
            raise ValueError(f"metric={self.metric!r} is not defined on the validation rows; are all of one class?")
        return ValidationScore(sum(values) / len(values), 0.0, loss)


def copy_keys(data: TrainingData) -> Tensor:
    """Return a number for each row that its copies share. A sampler's copies of an item may be augmented apart."""
    keys = torch.cat(data.hashes)
    return keys if data.source.items is None else keys[first_copies(data.source.items)]


def hold_out(
    data: TrainingData, objective: Objective, folds: int, keys: Tensor | None
) -> tuple[list[Objective], Validator]:
    """Return an objective for each fold, whose rows it gives no weight. They stay in AQ, so their logits are free."""
    targets, settings, group, like = data.targets, data.settings, objective.group, objective.weights
    held, objectives = held_out_rows(data.scored_targets, keys, folds, settings.seed, group), []
    scorer = Scorer.gathering([targets.subset(rows) for rows in held], settings.loss, settings.metric, group)
    for rows in held:
        weights = targets.weights.index_fill(0, rows, 0)
        weights = weights / group.host_sum(weights.sum())
        objectives.append(replace(objective, weights=weights.to(like.dtype).to(like.device)))
    places = [rows.to(like.device) for rows in held]

    def validate(points: list[Point]) -> ValidationScore:
        logits = [point.logits[:, rows].cpu().double() for point, rows in zip(points, places, strict=True)]
        return scorer.score([part + data.target_centre[:, None] for part in logits])

    return objectives, lambda values: [validate(points) for points in values]


def _summary(rows: Rows) -> str:
    """Take the first pass, and return text that tells these rows from others, in any order and on any ranks."""
    probe = Random(Stream.VALIDATION_SUMMARY).normal(1, rows.width, dtype=rows.dtype).to(rows.device)
    total, offset = probe.new_zeros(1, dtype=widest(rows.device)), rows.computed.offset
    for _, block in rows.blocks():
        total += images(block if offset is None else block + offset, probe).to(total.dtype).square().sum()
    return f"{rows.group.read(rows.group.sum(total)[0])[0]:.6g}"


@dataclass(frozen=True)
class Validation:
    """The rows of `validation=`. `summary` identifies them for a checkpoint."""

    predict: Callable[[Tensor], Tensor]
    scorer: Scorer
    summary: str

    def scores(self, weights: Tensor, bias: Tensor) -> list[ValidationScore]:
        """Score one or more models, stacked. The `bias` is for the uncentred problem, on the host."""
        logits = self.predict(weights) + bias[:, None]
        return [self.scorer.score([part]) for part in pieces(logits, self.scorer.folds[0].coding.outputs)]

    def of_points(self, run: Run, values: list[list[Point]]) -> list[ValidationScore]:
        with run.monitor.stage("validate"):
            weights = [run.space.weights(points[0].coef) for points in values]
            biases = [
                points[0].bias.cpu().double() + run.bias_offset(part)
                for points, part in zip(values, weights, strict=True)
            ]
            return self.scores(torch.cat(weights), torch.cat(biases))


def open_validation(given: Any, data: TrainingData, model: Model, summarised: bool) -> Validation:
    """Read the rows once, before any solving, so that a fault in them shows early."""
    coding, factors, settings, group = data.targets.coding, data.targets.class_factors, data.settings, data.rows.group
    form = replace(data.source.form, input_names=coding.input_names, target_names=coding.target_names)
    with group.together():
        if isinstance(given, tuple | list) and len(given) in (2, 3) and not is_batch(given[1]):
            source = open_source(given[0], given[1], given[2] if len(given) > 2 else None, replace(form, unpack=None))
        else:
            source = open_source(given, None, None, replace(form, unpack=None) if is_array(given) else form, group)
    rows = data.reader.open(source, data.rows.dtype, follows_data=False)[0]
    if rows.width != data.rows.width:
        raise ValueError(f"the validation rows have {rows.width} features, and the training rows {data.rows.width}")
    summary = _summary(rows) if summarised else ""
    rows.survey()
    targets = encode_like(source, coding, settings.loss.task, group)
    if (
        settings.chooses_l2
        and (huge := huge_rows(rows.norms.cpu().double().square(), targets.weights, group)) is not None
    ):
        targets = replace(targets, weights=targets.weights * ~huge)
    if factors is not None:  # a class that training never saw keeps its weight
        targets = replace(targets, weights=targets.weights * targets.weights.new_tensor([*factors, 1])[targets.truth])
    return Validation(
        model.predictor(rows), Scorer.gathering([targets], settings.loss, settings.metric, group), summary
    )
