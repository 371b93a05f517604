"""Judging points on validation rows: the user's, or a seeded part of the training rows."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsketch.backend.precision import widest
from torchsketch.backend.products import images, pieces
from torchsketch.backend.random import Random
from torchsketch.fitting.model import Model
from torchsketch.fitting.session import Session
from torchsketch.recovery.path import Judge, Verdict
from torchsketch.recovery.run import Run
from torchsketch.solvers.objective import Objective, Point
from torchsketch.stream.rows import Rows
from torchsketch.stream.scoring import encode_like, score
from torchsketch.stream.targets import Targets

_HELD_OUT_SHARE, _HELD_OUT_MOST = 5, 10_000  # one row in five, up to about so many


def _verdict(session: Session, targets: Targets, logits: Tensor) -> Verdict:
    loss, group, logits = session.settings.loss, session.reading.group, logits.cpu().double()
    value, noise = score(targets.coding, logits.T, targets.truth, targets.weights, group)
    weights = targets.weights
    if targets.coding.kind == "classes":  # a class that training never saw has no loss
        targets, weights = replace(targets, truth=targets.truth.clamp_min(0)), weights * (targets.truth >= 0)
    values = loss.evaluate(logits, targets.for_loss(loss.task, logits.dtype, logits.device), weights)[0]
    return Verdict(value, noise, sum(group.gather(float(values @ weights))))


def _held_out_rows(targets: Targets, random: Random) -> Tensor:
    """Take evenly from each class's shuffled rows, never the first, so that training keeps every class."""
    order = random.permutation(len(targets.truth))
    order = order[targets.weights[order] > 0]
    firsts = torch.zeros_like(order, dtype=torch.bool)
    if targets.coding.kind == "classes":
        labels, by_class = targets.truth[order].sort(stable=True)
        order, firsts = order[by_class], labels.diff(prepend=labels[:1] - 1) != 0
    stride = max(_HELD_OUT_SHARE, targets.weighted_count // _HELD_OUT_MOST)
    return order[(torch.arange(len(order)) % stride == 1) & ~firsts]


def hold_out(session: Session, objective: Objective) -> tuple[Objective, Judge]:
    """Give some rows no weight. They stay in AQ, so their logits come for free."""
    targets, group = session.targets, session.reading.group
    held = _held_out_rows(targets, Random(session.settings.seed, 3, group.rank + 1))
    count, mass = map(sum, zip(*group.gather((len(held), float(targets.weights[held].sum()))), strict=True))
    if count < 2:
        raise ValueError(
            f"{targets.count} rows are too few to hold some out for choosing l2; pass validation=, or one l2"
        )
    kept = replace(targets, truth=targets.truth[held], weights=targets.weights[held] / mass)
    weights = (
        (targets.weights.index_fill(0, held, 0) / (1 - mass)).to(objective.weights.dtype).to(objective.weights.device)
    )
    places = held.to(weights.device)

    def judge(points: list[Point]) -> list[Verdict]:
        return [_verdict(session, kept, point.logits[:, places]) for point in points]

    return replace(objective, weights=weights), judge


def _summary(rows: Rows) -> str:
    """Take the first pass, and return text that tells these rows from others, in any order and on any ranks."""
    probe = Random(7).normal(1, rows.width, dtype=rows.dtype).to(rows.device)
    total = probe.new_zeros(1, dtype=widest(rows.device))
    for _, block in rows.blocks():
        total += images(block, probe).to(total.dtype).square().sum()
    return f"{rows.group.read(rows.group.sum(total)[0])[0]:.6g}"


class Validation:
    """The rows of `validation=`, read once at the start so that a fault in them shows early."""

    def __init__(self, session: Session, model: Model, run: Run) -> None:
        assert session.validation is not None
        reading = session.reading
        rows = Rows(session.validation, replace(reading, dtype=session.rows.dtype, follows_data=False))
        if rows.width != session.rows.width:
            raise ValueError(
                f"the validation rows have {rows.width} features, and the training rows {session.rows.width}"
            )
        self.summary = "" if session.checkpoint is None else _summary(rows)
        rows.survey()
        self._targets = encode_like(
            session.validation, session.targets.coding, session.settings.loss.task, reading.group
        )
        self._session, self._run, self._predict = session, run, model.predictor(rows)

    def verdicts(self, weights: Tensor, bias: Tensor) -> list[Verdict]:
        with self._run.monitor.stage("validate"):
            logits = self._predict(weights) + bias[:, None]
            return [
                _verdict(self._session, self._targets, part) for part in pieces(logits, self._targets.coding.outputs)
            ]

    def judge(self, points: list[Point]) -> list[Verdict]:
        weights = self._run.space.weights(torch.cat([point.coef for point in points]))
        return self.verdicts(weights, torch.cat([point.bias for point in points]))
