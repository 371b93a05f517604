"""The regularised objective over a matrix B, and what solvers take and return.

F(coef, bias) = f(coef Bᵀ + bias) + (l2/2)‖coef‖². B is AQ for the sketched solvers and A for the full ones.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch.losses.base import Loss
from torchsketch.ops.devices import queues_work, sizes, traits
from torchsketch.ops.group import ALONE, Group
from torchsketch.ops.matrix import Matrix, RowBlocks
from torchsketch.ops.memory import allocate
from torchsketch.ops.precision import accumulation_dtype
from torchsketch.ops.random import Random
from torchsketch.ops.transfers import send, send_like
from torchsketch.solvers.stopping import Status, StoppingCriterion, WorkBudget

# No rung is over twice the one before. So the rung with the least slope lowers a convex F, unless it is the first.
RUNGS = (0.0, 0.3, 0.6, 0.85, 1.1, 1.5, 2.2, 3.5)


class Ladder(NamedTuple):
    """What a line search needs in order to try all of the step lengths in RUNGS at once."""

    rungs: Tensor
    penalty_terms: Tensor  # the rows l2·(1, rung), which give the penalty's slopes
    targets: Tensor  # once for each rung, as is `sample_weight`
    sample_weight: Tensor


class Preconditioner:
    """What a solver leaves in a `Point` for its next solve. It takes up only the kinds that it makes."""


@dataclass(frozen=True)
class Point:
    """An iterate: `coef` (k, m), `bias` (k,) and their `logits` (k, n).

    Solvers only ever add to the logits, so a fixed offset in them, as Algorithm 2 has, is carried along. For a
    non-smooth loss, `dual` (k, n) is the subgradient that came from smoothing the loss by `smoothing` around the dual
    point `centre`. `hessian` is the last one that was sampled. It stays valid while the matrix only gains columns.
    """

    coef: Tensor
    bias: Tensor
    logits: Tensor
    dual: Tensor | None = None
    centre: Tensor | None = None
    smoothing: float | None = None
    hessian: Preconditioner | None = None
    swept: tuple["Objective", Tensor, Tensor] | None = None  # an objective, logits, and f's gradient in those

    def part(self, outputs: Tensor | None) -> "Point":
        """Return some outputs' iterate; None stands for all."""
        return self if outputs is None else Point(self.coef[outputs], self.bias[outputs], self.logits[outputs])


@dataclass(frozen=True)
class Solution:
    point: Point
    value: float
    residual: float  # the solver's estimate of its absolute gap
    steps: int
    status: Status
    budget: WorkBudget  # the criterion's, after this solve's work


@dataclass(frozen=True, kw_only=True)
class Objective:
    """A loss with its targets, sample weights (n,) and penalty. The matrix is passed to the methods that need it."""

    loss: Loss
    targets: Tensor
    sample_weight: Tensor
    outputs: int
    n_rows: int  # rows on all ranks
    l2: float
    bias: bool
    group: Group = ALONE
    precise_targets: Tensor | None = None  # for the certificate, where `targets` had to be rounded
    l2_by_output: Tensor | None = None  # on the host, for the certificate: a solver takes a `part` that has one l2

    def with_l2(self, values: Sequence[float]) -> "Objective":
        each = None if len(values) == 1 else torch.tensor(values, dtype=torch.float64)
        return replace(self, l2=typical_l2(values), l2_by_output=each)

    def part(self, outputs: Tensor | None, l2: float) -> "Objective":
        """Return the objective of some outputs, with one `l2`. None stands for all outputs."""
        if outputs is None:
            return replace(self, l2=l2)
        precise = None if self.precise_targets is None else self.precise_targets[outputs]
        return replace(self, l2=l2, targets=self.targets[outputs], precise_targets=precise, outputs=len(outputs))

    @property
    def accumulation_dtype(self) -> torch.dtype:
        return accumulation_dtype(self.sample_weight.device)

    @cached_property
    def precise_sample_weight(self) -> Tensor:
        return self.sample_weight.to(self.accumulation_dtype)

    @cached_property
    def _centring(self) -> Tensor:
        return send_like(torch.eye(self.outputs, dtype=torch.float64) - 1 / self.outputs, self.sample_weight)

    def less_the_mean(self, values: Tensor) -> Tensor:
        """Subtract from `values` (…, k, m) their mean over the outputs. With a ladder, launches count most."""
        return (
            values - values.mean(-2, keepdim=True)
            if self.ladder is None or self.outputs > 64
            else self._centring @ values
        )

    def new_logits(self) -> Tensor:
        return allocate((self.outputs, len(self.sample_weight)), self.sample_weight.dtype, self.sample_weight.device)

    def origin(self, n_columns: int) -> Point:
        """Return zero weights, with the bias at the mean of real targets."""
        bias = self.sample_weight.new_zeros(self.outputs)
        for _ in range(2 if self.bias and self.loss.task == "regression" else 0):  # twice, to be exact
            bias = bias - self.group.all_reduce(self.loss.residual(bias[:, None], self.targets) @ self.sample_weight)
        return Point(bias.new_zeros(self.outputs, n_columns), bias, self.new_logits().copy_(bias[:, None]))

    @cached_property
    def parts(self) -> list[tuple[slice, Tensor, Tensor]]:
        """The rows, the targets and the sample weights of each chunk."""
        count = len(self.sample_weight)
        step = sizes(self.sample_weight.device).tile // 2 // self.outputs if self.loss.separable else count
        chunks = [slice(start, start + max(step, 1)) for start in range(0, max(count, 1), max(step, 1))]
        return [(rows, self.targets[..., rows], self.sample_weight[rows]) for rows in chunks]

    def sweep(self, logits: Tensor, logit_gradient: Tensor, change: Tensor | None = None, step: float = 0) -> Tensor:
        """Evaluate f at logits + step·change, and write its gradient in the logits to `logit_gradient` (k, n).

        Return f, or with a `change` both f and its derivative in `step`.
        """
        sums, whole = [], len(self.parts) == 1
        for rows, targets, sample_weight in self.parts:
            at, out = (logits, logit_gradient) if whole else (logits[:, rows], logit_gradient[:, rows])
            along = change if whole or change is None else change[:, rows]
            values, gradient = self.loss.evaluate(
                at if along is None else at.add(along, alpha=step), targets, sample_weight
            )
            weighted = torch.mul(gradient, sample_weight, out=out)
            terms = values.mul_(sample_weight)
            if along is not None:
                terms = torch.stack([terms, (weighted * along).sum(0)])
            sums.append(terms.sum(-1, dtype=self.accumulation_dtype))
        return self.group.all_reduce(sums[0] if whole else torch.stack(sums).sum(0))

    def curvature(self, logits: Tensor, pooled: bool) -> Tensor:
        """Return the diagonal of ∇²f, (k, n), or its mean over the outputs, (1, n)."""
        parts = []
        for rows, targets, sample_weight in self.parts:
            part = self.loss.curvature(logits if len(self.parts) == 1 else logits[:, rows], targets, sample_weight)
            parts.append((part.mean(0, keepdim=True) if pooled else part).mul_(sample_weight))
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def penalty(self, coef: Tensor) -> Tensor:
        return self.l2 / 2 * coef.square().sum(dtype=self.accumulation_dtype)

    @cached_property
    def ladder(self) -> Ladder | None:
        """None unless the device queues its work, and all rungs cost less than launching a step does."""
        like, count = self.sample_weight, len(RUNGS)
        prices, logits = traits(like.device).prices, count * self.outputs * self.n_rows / self.group.size
        if not (queues_work(like.device) and self.loss.separable and logits * prices.logit < prices.launch):
            return None
        rungs = torch.tensor(RUNGS, dtype=like.dtype)
        terms = send(self.l2 * torch.stack([torch.ones_like(rungs), rungs], 1).to(self.accumulation_dtype), like.device)
        return Ladder(send(rungs, like.device), terms, torch.cat([self.targets] * count, -1), like.repeat(count))

    def logit_gradient(self, point: Point) -> Tensor:
        """Return the gradient of f in the logits (k, n), which the point may hold already."""
        if point.swept is not None and point.swept[0] is self and point.swept[1] is point.logits:
            return point.swept[2]
        self.sweep(point.logits, logit_gradient := self.new_logits())
        return logit_gradient

    def value(self, point: Point, logit_gradient: Tensor) -> float:
        """Return F, and write the gradient of f in the logits to `logit_gradient` (k, n)."""
        return self.group.read(self.sweep(point.logits, logit_gradient) + self.penalty(point.coef))[0]

    def gradient(self, matrix: RowBlocks, coef: Tensor, logit_gradient: Tensor) -> Tensor:
        """Return ∇F as (k, m + 1), with the bias last, given the gradient of f in the logits (k, n)."""
        gradient = coef.new_empty(len(coef), coef.shape[1] + 1)
        torch.add(matrix.rmatmul(logit_gradient), coef, alpha=self.l2, out=gradient[:, :-1])
        if not self.bias:
            gradient[:, -1].zero_()
        elif self.group.size == 1:
            torch.sum(logit_gradient, 1, out=gradient[:, -1])
        else:
            gradient[:, -1] = self.group.all_reduce(logit_gradient.sum(1))
        return gradient


def typical_l2(values: Sequence[float]) -> float:
    return values[0] if len(set(values)) == 1 else math.exp(sum(map(math.log, values)) / len(values))


class Solver(ABC):
    """Settings only: a run's state lives in its locals and its result."""

    @abstractmethod
    def minimise(
        self, objective: Objective, matrix: Matrix, start: Point, criterion: StoppingCriterion, random: Random
    ) -> Solution:
        """Improve `start`, whose logits may be overwritten, until `criterion` gives a status."""
