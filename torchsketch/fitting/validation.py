"""Judging points on validation rows: the user's, or a seeded part of the training rows."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsketch.backend.group import Group
from torchsketch.backend.precision import widest
from torchsketch.backend.products import images, pieces
from torchsketch.backend.random import Random
from torchsketch.fitting.folds import first_copies, held_out_rows
from torchsketch.fitting.model import Model
from torchsketch.fitting.session import Session
from torchsketch.losses import Loss
from torchsketch.recovery.path import Judge, Verdict
from torchsketch.recovery.run import Run
from torchsketch.solvers.objective import Objective, Point
from torchsketch.stream.rows import Rows
from torchsketch.stream.scoring import Metric, balanced_accuracy, encode_like, roc_auc, score
from torchsketch.stream.targets import Targets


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
        whole = [replace(f, truth=_joined(f.truth, group), weights=_joined(f.weights, group)) for f in folds]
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

    def verdict(self, by_fold: list[Tensor]) -> Verdict:
        """Judge each fold's logits (k, rows), in float64 on the host."""
        parts = [_joined(part.T, self.group) for part in by_fold]
        truth, weights = (torch.cat([getattr(fold, name) for fold in self.folds]) for name in ("truth", "weights"))
        logits, coding = torch.cat(parts), self.folds[0].coding
        loss, noise = self._loss(logits, replace(self.folds[0], truth=truth, weights=weights))
        if self.metric == "loss":
            return Verdict(-loss, noise, loss)
        if self.metric in (None, "balanced_accuracy"):
            return Verdict(*(balanced_accuracy if self.metric else score)(coding, logits, truth, weights), loss)
        # These may rank the rows, and ranks do not compare between the folds' models.
        values = [value for value in map(self._of_fold, parts, self.folds) if not math.isnan(value)]
        if not values:
            raise ValueError(f"metric={self.metric!r} is not defined on the validation rows; are all of one class?")
        return Verdict(sum(values) / len(values), 0.0, loss)


def hold_out(session: Session, objective: Objective, run: Run) -> tuple[list[Objective], Judge]:
    """Return an objective for each fold, whose rows it gives no weight. They stay in AQ, so their logits are free."""
    targets, settings, group = session.targets, session.settings, session.reading.group
    keys, items = None if session.old_defaults else torch.cat(session.rows.hashes), session.source.items
    if keys is not None and items is not None:  # a sampler's copies of an item may be augmented apart
        keys = keys[first_copies(items)]
    held = held_out_rows(targets, keys, session.folds, settings.seed, group)
    folds = [replace(targets, truth=targets.truth[rows], weights=targets.weights[rows]) for rows in held]
    scorer, like, objectives = Scorer.gathering(folds, settings.loss, settings.metric, group), objective.weights, []
    for rows in held:
        weights = targets.weights.index_fill(0, rows, 0)
        weights = weights / group.host_sum(weights.sum())
        objectives.append(replace(objective, weights=weights.to(like.dtype).to(like.device)))
    places = [rows.to(like.device) for rows in held]

    def verdict(points: list[Point]) -> Verdict:
        logits = [point.logits[:, rows].cpu().double() for point, rows in zip(points, places, strict=True)]
        return scorer.verdict([part + session.target_centre[:, None] for part in logits])

    return objectives, lambda values: [verdict(points) for points in values]


def _summary(rows: Rows) -> str:
    """Take the first pass, and return text that tells these rows from others, in any order and on any ranks."""
    probe = Random(7).normal(1, rows.width, dtype=rows.dtype).to(rows.device)
    total = probe.new_zeros(1, dtype=widest(rows.device))
    for _, block in rows.blocks():
        whole = block if rows.offset is None else block + rows.offset
        total += images(whole, probe).to(total.dtype).square().sum()
    return f"{rows.group.read(rows.group.sum(total)[0])[0]:.6g}"


class Validation:
    """The rows of `validation=`, read once at the start so that a fault in them shows early."""

    def __init__(self, session: Session, model: Model, run: Run) -> None:
        assert session.validation is not None
        reading = session.reading
        reading = replace(reading, dtype=session.rows.dtype, follows_data=False, measures=False, hashes=False)
        coding = session.targets.coding
        source = session.validation(coding.input_names, coding.target_names)
        rows = Rows(source, reading)
        if rows.width != session.rows.width:
            raise ValueError(
                f"the validation rows have {rows.width} features, and the training rows {session.rows.width}"
            )
        self.summary = "" if session.checkpoint is None else _summary(rows)
        rows.survey()
        targets, factors = (
            encode_like(source, coding, session.settings.loss.task, reading.group),
            session.targets.class_factors,
        )
        if factors is not None:  # a class that training never saw keeps its weight
            targets = replace(
                targets, weights=targets.weights * targets.weights.new_tensor([*factors, 1])[targets.truth]
            )
        self._scorer = Scorer.gathering([targets], session.settings.loss, session.settings.metric, reading.group)
        self._outputs, self._run, self._predict = coding.outputs, run, model.predictor(rows)

    def verdicts(self, weights: Tensor, bias: Tensor) -> list[Verdict]:
        """Judge one or more models, stacked. The `bias` is for the uncentred problem, on the host."""
        with self._run.monitor.stage("validate"):
            logits = self._predict(weights) + bias[:, None]
            return [self._scorer.verdict([part]) for part in pieces(logits, self._outputs)]

    def judge(self, values: list[list[Point]]) -> list[Verdict]:
        weights = self._run.space.weights(torch.cat([points[0].coef for points in values]))
        offset = torch.cat([self._run.bias_offset(part) for part in pieces(weights, self._outputs)])
        return self.verdicts(weights, torch.cat([points[0].bias for points in values]).cpu().double() + offset)
