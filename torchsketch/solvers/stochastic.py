"""SGD and SVRG. On AQ they are Sketch-SGD and Sketch-SVRG."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, islice
from typing import ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.ops.checks import check_int, check_optional_int, positive
from torchsketch.ops.devices import queues_work, sizes, traits
from torchsketch.ops.matrix import Matrix
from torchsketch.ops.products import gram, joined, matmul, rmatmul
from torchsketch.ops.random import Random
from torchsketch.solvers.hessian import Hessian, sample_hessian, sample_rows
from torchsketch.solvers.lbfgs import LBFGSHistory
from torchsketch.solvers.line_search import Line, Trial
from torchsketch.solvers.objective import Objective, Point, Preconditioner, Solution, Solver
from torchsketch.solvers.stopping import Stagnation, StoppingCriterion

_SHORT, _NOISY, _LONG = 0.1, 0.6, 1.5  # thresholds on the step length that the line search gives an epoch
_STALE = 0.15  # the drift of the curvature beyond which the preconditioner is sampled again
_FEWEST_BATCHES = 4  # in an epoch, at the default size
_DRIFT_EVERY = 4  # epochs, where measuring the drift makes a device wait
_MEMORY = 20  # L-BFGS pairs, once the batch is all rows


def minibatches(rows: int, parts: int, random: Random) -> Iterator[Tensor]:
    """Yield this rank's rows in `parts` batches an epoch, reshuffled for ever."""
    for _ in count():
        yield from random.permutation(rows).tensor_split(parts)


def _gathered(
    matrix: Matrix, table: Tensor, targets: Tensor, batches: Iterator[Tensor]
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield each batch's rows of the matrix, and its columns of `table` and `targets`. Small batches share a gather."""
    for first in batches:
        more = sizes(matrix.device).small_tile // max(len(first) * matrix.n_columns, 1) - 1
        some = [first, *islice(batches, max(more, 0))]
        rows, lengths = joined(some), list(map(len, some))
        columns = (values.index_select(-1, rows).split(lengths, -1) for values in (table, targets))
        yield from zip(matrix.take(rows).split(lengths), *columns, strict=True)


def descend(
    objective: Objective,
    matrix: Matrix,
    anchor: Point,
    move: Tensor,
    batches: Iterator[Tensor],
    parts: int,
    step: float,
    snapshot: tuple[Tensor, Tensor] | None = None,
    inverse: Tensor | None = None,
) -> Tensor:
    """Take one step for each batch, starting from `anchor` + `move` (k, m + 1). Update `move`, and return it.

    A `snapshot` holds the gradients in the logits and in the parameters at the anchor, and makes these SVRG's steps. An
    `inverse` Hessian (m + 1, m + 1) preconditions them. Nothing here waits for the device.
    """
    pull = F.pad(anchor.coef * objective.l2, (0, 1)) if snapshot is None else snapshot[1]
    decay, sums = F.pad(torch.full_like(anchor.coef[:1], objective.l2), (0, 1)), torch.zeros_like(move)
    # One gather gives a batch's logits, sample weights and the snapshot's gradients.
    table = torch.cat([anchor.logits, objective.sample_weight[None], *(() if snapshot is None else snapshot[:1])])
    outputs = objective.outputs
    for block, part, targets in _gathered(matrix, table, objective.targets, batches):
        logits, sample_weight = matmul(block, move[:, :-1], move[:, -1:]).add_(part[:outputs]), part[outputs]
        logit_gradient = objective.loss.gradient(logits, targets, sample_weight).mul_(sample_weight)
        if snapshot is not None:
            logit_gradient -= part[outputs + 1 :]
        sums[:, :-1] = rmatmul(block, logit_gradient)
        if objective.bias:
            torch.sum(logit_gradient, 1, out=sums[:, -1])
        gradient = torch.addcmul(pull, move, decay).add_(objective.group.all_reduce(sums), alpha=parts)
        if inverse is None:
            move.sub_(gradient, alpha=step)
        else:
            move.addmm_(gradient, inverse, alpha=-step)
    return move


def default_batch(n_rows: int, matrix: Matrix) -> int:
    """Return about a row for each column. A GPU gets more, until a step's products take as long as its launches."""
    usual, prices = max(min(matrix.n_columns, n_rows // 16), n_rows // 200, 16), traits(matrix.device).prices
    filling = int(prices.launch / (4 * prices.product(1, matrix.n_columns, 2))) if queues_work(matrix.device) else 0
    return max(usual, min(filling, n_rows // _FEWEST_BATCHES))


def _noise(objective: Objective, matrix: Matrix, logits: Tensor, metric: Hessian, random: Random) -> float:
    """Estimate the smoothness of one row's term after preconditioning, as its curvature times its leverage score."""
    (indices, masses), root = sample_rows(metric.curvature, 256, random), metric.inverse_root[0]
    rows, sample_weight = indices[0], objective.sample_weight[indices[0]]
    leverage = torch.addmm(root[:, -1:] * objective.bias, root[:, :-1], matrix.take(rows).T).square_().sum(0)
    peak = objective.loss.curvature(logits[:, rows], objective.targets[..., rows], sample_weight).amax(0)
    total = objective.group.all_reduce((peak.mul_(sample_weight).mul_(leverage) @ masses[0])[None])
    total, mass = objective.group.fetch(total, metric.masses)
    return objective.n_rows * float(total) / float(mass)


@dataclass(frozen=True)
class _Grown(Preconditioner):
    """The batch that a solve ended with. Where steps cost mostly their launches, the next solve starts from it."""

    batch: int


@dataclass(frozen=True)
class _Stochastic(Solver):
    batch_size: int | None = None
    step_size: float | None = None
    epochs: int = 100

    reduces_variance: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_optional_int("batch_size", self.batch_size)
        check_int("epochs", self.epochs)
        if self.step_size is not None:
            positive("step_size", self.step_size)

    def _period(self, parts: int) -> int:
        return parts

    def minimise(
        self, objective: Objective, matrix: Matrix, start: Point, criterion: StoppingCriterion, random: Random
    ) -> Solution:
        point, logit_gradient, read = start, objective.new_logits(), objective.group.read
        value, stagnation = objective.value(point, logit_gradient), Stagnation(12, matrix.dtype)
        batch, ladder = self.batch_size or default_batch(objective.n_rows, matrix), objective.ladder
        batch = start.hessian.batch if ladder is not None and isinstance(start.hessian, _Grown) else batch
        metric: Hessian | None = None
        found = Trial(0.0, value, 0.0)
        inverse, history, previous, epochs, steps, boost = None, None, None, 0.0, 0, 1.0
        for descents in count():
            gradient = objective.gradient(matrix, point.coef, logit_gradient)
            if self.step_size is None and (ladder is None or not descents % _DRIFT_EVERY):
                curvature = objective.curvature(point.logits, pooled=True)
                if metric is None or metric.drift(objective, curvature) > _STALE:
                    metric = sample_hessian(objective, matrix, curvature, max(8 * matrix.n_columns, 2000), random)
                    metric = metric.checked(objective, matrix)
                    noise = _noise(objective, matrix, point.logits, metric, random)
                    inverse = gram(metric.inverse_root[0].T)
                    inverse[:, -1] *= objective.bias
            if metric is None:
                (residual,) = read(gradient.square().sum() / (2 * objective.l2))
            else:
                residual = metric.residual(objective, gradient)()
            if not math.isfinite(value + residual):
                raise FloatingPointError(f"{self!r} diverged; lower step_size, or leave it out")
            has_stalled = epochs >= self.epochs or (metric is not None and stagnation.reached(value, residual))
            if status := criterion.status(value, residual, criterion.budget, has_stalled):
                break
            parts = max(round(objective.n_rows / batch), 1)
            period = self._period(parts)
            step = self.step_size or boost / (2 + noise * (parts - 1) / objective.n_rows)
            if metric is not None and parts == 1:  # the batch has grown to all rows, so there is no noise left
                history = LBFGSHistory(_MEMORY, gradient) if history is None else history
                if previous is not None:
                    history.add(previous[0], gradient - previous[1])
                move = history.solve(gradient, partial(metric.solve, objective)).neg_()
            else:
                batches = islice(minibatches(matrix.n_rows, parts, random), period)
                snapshot = (logit_gradient, gradient) if self.reduces_variance else None
                move = descend(
                    objective, matrix, point, torch.zeros_like(gradient), batches, parts, step, snapshot, inverse
                )
                if objective.loss.shift_invariant and metric is not None:
                    move -= move.mean(0)
            epochs, steps = epochs + period / parts, steps + period
            line = Line.along(objective, matrix, point, move, gradient)
            if metric is None:
                taken = line.advance(line.at(1.0, logit_gradient))
            elif ladder is None or found.has_missed:
                taken = line.advance(line.search(value, logit_gradient))
            else:
                taken = line.climb(ladder, logit_gradient)
            point, found = taken.point, taken.trial()
            if metric is not None and found.step < _NOISY and parts > 1:  # the move was mostly noise, or overshot
                batch, boost = 2 * batch, boost * (0.5 if self.reduces_variance else 0.7)
            elif metric is not None and not _SHORT <= found.step <= _LONG:
                boost *= 0.5 if found.step < _SHORT else 1.5
            previous, value = (taken.move, gradient) if found.step and found.slope < 0.999 else None, found.value
            if not found.step and history is not None:
                history.clear()
        return Solution(replace(point, hessian=_Grown(batch)), value, residual, steps, status, criterion.budget)


@dataclass(frozen=True)
class SGD(_Stochastic):
    """Settings of minibatch SGD; `epochs` caps each solve.

    With a `step_size` it is the paper's: plain steps of that size. Without, steps are taken in the metric of
    a sampled Hessian and sized from the data; each epoch's move is line-searched, and the batch doubles
    when noise dominates, which is what lets it reach a tolerance.
    """


@dataclass(frozen=True)
class SVRG(_Stochastic):
    """Settings of SVRG, as for `SGD`, with a full gradient every `snapshot_every` steps (default: an epoch)."""

    snapshot_every: int | None = None

    reduces_variance = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_optional_int("snapshot_every", self.snapshot_every)

    def _period(self, parts: int) -> int:
        return self.snapshot_every or parts
