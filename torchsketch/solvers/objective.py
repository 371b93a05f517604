"""The regularised objective over a matrix B, and what solvers take and return.

F(coef, bias) = f(coef Bᵀ + bias) + (l2/2)‖coef‖². B is AQ for the sketched solvers and A for the full ones.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchsketch.backend.group import ALONE, Group
from torchsketch.backend.matrix import Matrix, RowBlocks
from torchsketch.backend.memory import allocate
from torchsketch.backend.precision import accumulation_dtype
from torchsketch.backend.random import Random
from torchsketch.losses.base import Loss
from torchsketch.solvers.stopping import StoppingCriterion

_CHUNK = {"cpu": 1 << 19}  # logits evaluated at a time, so that temporaries stay in cache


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

    def part(self, outputs: Tensor | None) -> "Point":
        """Return some outputs' iterate; None stands for all."""
        return self if outputs is None else Point(self.coef[outputs], self.bias[outputs], self.logits[outputs])


@dataclass(frozen=True)
class Solution:
    point: Point
    value: float
    residual: float  # the solver's estimate of its absolute gap
    steps: int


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
    l2_by_output: Tensor | None = None  # for the certificate too: a solver takes a `part` that has one l2

    def with_l2(self, values: Sequence[float]) -> "Objective":
        each = None if len(values) == 1 else self.sample_weight.new_tensor(values, dtype=self.accumulation_dtype)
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
        step = _CHUNK.get(self.sample_weight.device.type, 1 << 26) // self.outputs if self.loss.separable else count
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

    def value(self, point: Point, logit_gradient: Tensor) -> float:
        """Return F, and write the gradient of f in the logits to `logit_gradient` (k, n)."""
        return self.group.read(self.sweep(point.logits, logit_gradient) + self.penalty(point.coef))[0]

    def gradient(self, matrix: RowBlocks, coef: Tensor, logit_gradient: Tensor) -> Tensor:
        """Return ∇F as (k, m + 1), with the bias last, given the gradient of f in the logits (k, n)."""
        shift = self.group.all_reduce(logit_gradient.sum(1, keepdim=True))
        return torch.cat(
            [matrix.rmatmul(logit_gradient).add_(coef, alpha=self.l2), shift if self.bias else shift.zero_()], 1
        )


def typical_l2(values: Sequence[float]) -> float:
    return values[0] if len(set(values)) == 1 else math.exp(sum(map(math.log, values)) / len(values))


class Solver(ABC):
    """Settings only: a run's state lives in its locals and its result."""

    @abstractmethod
    def minimise(
        self, objective: Objective, matrix: Matrix, start: Point, criterion: StoppingCriterion, random: Random
    ) -> Solution:
        """Improve `start`, whose logits may be overwritten, until `criterion` is met or progress ends."""
