"""The peers, which train on all features: L-BFGS, SGD, Adam and SVRG, with the library's own products and losses.

Centring and whitening change the variables and not the problem, so every peer has the same optimum. A peer is a frozen
set of settings, and its `iterates` do all of its work, the set-up included.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count, islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchsketch.losses.base import Loss
from torchsketch.ops.devices import queues_work
from torchsketch.ops.group import ALONE
from torchsketch.ops.matrix import Design, Matrix, RowBlocks
from torchsketch.ops.products import matmul, rmatmul
from torchsketch.ops.random import Random
from torchsketch.solvers.fused_passes import FusedLoss, Tile
from torchsketch.solvers.fused_preconditioner import PrincipalAxes, principal_axes
from torchsketch.solvers.lbfgs import LBFGSHistory
from torchsketch.solvers.stochastic import minibatches

_SAMPLED_ROWS, _AXES = 8192, 512  # from which the covariance is estimated, and its axes if it has over twice as many
_BIAS_SCALE = 4  # the bias acts as a column of so many times a typical one's deviation
_ARMIJO, _WOLFE, _TRIALS = 1e-4, 0.9, 25  # the constants of the line search in `torch.optim.LBFGS`
_PAPER_BATCH, _SNAPSHOT_EVERY = 128, 400  # rows and steps, as in the paper


@dataclass(frozen=True, kw_only=True)
class Problem:
    """F on the rows of `a`, with `targets` as the loss takes them. A `stream` computes the same rows in each pass."""

    a: Tensor
    targets: Tensor
    loss: Loss
    outputs: int
    l2: float
    bias: bool = True
    stream: RowBlocks | None = None

    @cached_property
    def data(self) -> FusedLoss:
        return FusedLoss(
            loss=self.loss,
            design=Design(self.stream or Matrix(self.a)),
            targets=lambda rows: self.targets[..., rows],
            sample_weight=self.a.new_full((len(self.a),), 1 / len(self.a)),
            outputs=self.outputs,
            n_rows=len(self.a),
            bias=self.bias,
        )

    def evaluate(self, parameters: Tensor, *observers: Callable[[Tile], None]) -> tuple[Tensor, Tensor]:
        """Return F and its gradient at `parameters` (k, d + 1), from one pass."""
        loss, gradient = self.data.evaluate(parameters, observers)
        gradient[:, :-1].add_(parameters[:, :-1], alpha=self.l2)
        return loss + self.l2 / 2 * parameters[:, :-1].square().sum(dtype=loss.dtype), gradient

    def start(self) -> Tensor:
        """Return zero weights (k, d + 1). In a regression the bias is the targets' mean."""
        parameters = self.a.new_zeros(self.outputs, self.a.shape[1] + 1)
        if self.bias and self.loss.task == "regression":
            parameters[:, -1] = self.targets.mean(-1)
        return parameters

    def sample(self, rows: int = _SAMPLED_ROWS) -> Tensor:
        """Return a copy of some evenly spaced rows."""
        return self.a[:: -(-len(self.a) // rows)].clone()

    def axes(self) -> PrincipalAxes:
        return principal_axes(
            self.sample(), self.a.shape[1] if self.a.shape[1] <= 2 * _AXES else _AXES, self.bias, ALONE
        )

    def centre(self) -> tuple[Tensor, float]:
        """Return about the mean row, which is zero without a bias, and the rows' mean squared distance from it."""
        sample = self.sample(_SAMPLED_ROWS // 4)
        mean = sample.mean(0) * self.bias
        return mean, float(sample.sub_(mean).square_().sum(1).mean()) or 1.0


class Iterate(NamedTuple):
    parameters: Tensor  # (k, d + 1), the bias last
    passes: float
    value: float | None = None  # F, if the peer has computed it
    gradient: Tensor | None = None  # likewise


class Peer(ABC):
    @abstractmethod
    def iterates(self, problem: Problem) -> Iterator[Iterate]: ...


@dataclass(frozen=True)
class LBFGS(Peer):
    """L-BFGS with up to 100 pairs and a strong Wolfe line search. It reads the device once for each evaluation.

    With a `curvature`, the features are whitened by (curvature·covariance + l2)^(−1/2), and otherwise only centred.
    """

    curvature: float | None = None

    def __str__(self) -> str:
        return "centred" if self.curvature is None else f"whitened, curvature {self.curvature:.2g}"

    def _metric(self, problem: Problem, axes: PrincipalAxes | None) -> Callable[[Tensor], Tensor]:
        """Return the change of variables times its transpose. As the initial inverse Hessian, it is that change."""
        if self.curvature is None:
            mean, spread = problem.centre()
            by_bias, scaled = _BIAS_SCALE**2 * spread / len(mean), torch.clone
        else:
            axes = axes or problem.axes()
            mean, vectors, by_bias = axes.mean, axes.vectors, 1 / self.curvature
            gains = 1 / (self.curvature * axes.variances + problem.l2)

            def scaled(rows: Tensor) -> Tensor:  # type: ignore[misc]
                return (rows @ vectors.T).mul_(gains - gains[-1]) @ vectors + rows * gains[-1]

        def metric(gradients: Tensor) -> Tensor:
            coef = scaled(torch.addcmul(gradients[..., :-1], gradients[..., -1:], mean, value=-1))
            return torch.cat([coef, gradients[..., -1:] * by_bias - (coef @ mean)[..., None]], -1)

        return metric

    def iterates(
        self, problem: Problem, start: Tensor | None = None, axes: PrincipalAxes | None = None
    ) -> Iterator[Iterate]:
        """A sweep over l2 passes its last solution as the `start`, and the `axes` that it has found once."""
        metric, passes = self._metric(problem, axes), count(1)
        here = problem.start() if start is None else start
        history = LBFGSHistory(max(min(100, (1 << 26) // here.numel()), 10), here)
        found, gradient = problem.evaluate(here)
        yield Iterate(here, next(passes), value := float(found), gradient)
        while True:
            direction = history.solve(gradient, metric).neg_()
            if not len(history):  # no pair has sized the step yet, so it is the one at which F's tangent is F/2
                direction *= (abs(value) or 1) / 2 / (direction * gradient).sum().abs().clamp_min(1e-30)
            low, high, length = (0.0, 1.0), (math.inf, -math.inf), 1.0  # lengths, with their shares of the first slope
            for _ in range(_TRIALS):
                found, slopes = problem.evaluate(there := here + length * direction)
                before, after = ((direction * each).sum(dtype=found.dtype) for each in (gradient, slopes))
                reached, first, last = ALONE.read(found, before, after)
                yield Iterate(there, next(passes), reached, slopes)
                if not first < 0:
                    return
                share, has_fallen = last / first, reached <= value + _ARMIJO * length * first or last <= 0
                if has_fallen and abs(share) <= _WOLFE:
                    break
                low, high = ((length, share), high) if share > 0 else (low, (length, share if share <= 0 else -9))
                secant = min(max(low[1] / (low[1] - high[1]), 0.1), 0.9)
                length = 4 * length if high[0] == math.inf else low[0] + secant * (high[0] - low[0])
            else:  # rounding has ended all progress
                return
            history.add(there - here, slopes - gradient)
            here, value, gradient = there, reached, slopes


class _Minibatches:
    """Gradients of shuffled batches in variables θ (k, d + 1), which are for centred features if so asked."""

    def __init__(self, problem: Problem, rows_on_a_cpu: int, centres: bool) -> None:
        a, self._problem = problem.a, problem
        if centres:
            self._mean, self.spread = problem.centre()
        else:
            self._mean, self.spread = None, float(problem.sample(1000).square_().sum(1).mean()) or 1.0  # type: ignore[assignment]
        self._bias_unit = _BIAS_SCALE * (self.spread / a.shape[1]) ** 0.5 if centres else 1.0
        rows = max(rows_on_a_cpu, min(8192, len(a) // 16)) if queues_work(a.device) else rows_on_a_cpu
        self.parts, self.theta = max(len(a) // rows, 1), problem.start()
        self.theta[:, -1] /= self._bias_unit
        self._batches = minibatches(len(a), self.parts, Random(0, device=a.device))

    def parameters(self) -> Tensor:
        coef, bias = self.theta[:, :-1], self.theta[:, -1] * self._bias_unit
        return torch.cat([coef, (bias if self._mean is None else bias - coef @ self._mean)[:, None]], 1)

    def in_variables(self, gradient: Tensor) -> Tensor:
        """Return the gradient in θ, given that in the parameters, which is overwritten."""
        if self._mean is not None:
            gradient[:, :-1].addr_(gradient[:, -1], self._mean, alpha=-1)
        gradient[:, -1] *= self._bias_unit * self._problem.bias
        return gradient

    def gradients(self, steps: int, snapshot: Tensor | None = None) -> Iterator[Tensor]:
        """Yield the loss's gradient at the present θ on each batch, less that of a `snapshot` (k, n) in the logits."""
        problem, gradient = self._problem, torch.empty_like(self.theta)
        for rows in islice(self._batches, steps):
            block, coef, bias = problem.a.index_select(0, rows), self.theta[:, :-1], self.theta[:, -1] * self._bias_unit
            logits = matmul(block, coef, (bias if self._mean is None else bias - coef @ self._mean)[:, None])
            weights = problem.data.sample_weight[: len(rows)]
            slopes = problem.loss.gradient(logits, problem.targets.index_select(-1, rows), weights)
            slopes = (slopes if snapshot is None else slopes.sub_(snapshot.index_select(1, rows))).div_(len(rows))
            gradient[:, :-1], gradient[:, -1] = rmatmul(block, slopes), slopes.sum(1)
            yield self.in_variables(gradient)


@dataclass(frozen=True)
class ConstantSGD(Peer):
    """The paper's SGD, on the features as they are. The `step` is over the mean squared norm of a row."""

    step: float = 10

    def __str__(self) -> str:
        return f"step {self.step:.2g}"

    def iterates(self, problem: Problem) -> Iterator[Iterate]:
        batches, passes = _Minibatches(problem, _PAPER_BATCH, centres=False), 0.0
        rate, steps = self.step / batches.spread, -(-batches.parts // 4)
        while True:
            for gradient in batches.gradients(steps):
                batches.theta[:, :-1].mul_(1 - rate * problem.l2)
                batches.theta.sub_(gradient, alpha=rate)
            yield Iterate(batches.parameters(), passes := passes + steps / batches.parts)


@dataclass(frozen=True)
class SVRG(Peer):
    """SVRG on centred features. The `step` is over the mean squared norm of a centred row."""

    step: float = 10

    def __str__(self) -> str:
        return f"step {self.step:.2g}"

    def iterates(self, problem: Problem) -> Iterator[Iterate]:
        batches, snapshot = (
            _Minibatches(problem, _PAPER_BATCH, centres=True),
            problem.a.new_empty(problem.outputs, len(problem.a)),
        )
        rate, steps, passes = self.step / batches.spread, min(_SNAPSHOT_EVERY, 2 * batches.parts), 0.0

        def keep(tile: Tile) -> None:
            snapshot[:, tile.rows] = tile.gradient

        while True:
            mean = batches.in_variables(problem.data.evaluate(batches.parameters(), [keep])[1])
            for gradient in batches.gradients(steps, snapshot):
                batches.theta[:, :-1].mul_(1 - rate * problem.l2)
                batches.theta.sub_(gradient.add_(mean), alpha=rate)
            yield Iterate(batches.parameters(), passes := passes + 1 + steps / batches.parts)


@dataclass(frozen=True)
class CosineSGD(Peer):
    """SGD with Nesterov's momentum of 0.9 on centred features, whose `step` falls to zero along a cosine."""

    step: float = 10
    epochs: int = 1

    def __str__(self) -> str:
        return f"step {self.step:.2g}, {self.epochs} epoch{'s' if self.epochs > 1 else ''}"

    def _optimiser(self, theta: Tensor, spread: float) -> torch.optim.Optimizer:
        return torch.optim.SGD([theta], self.step / spread, momentum=0.9, nesterov=True, fused=True)

    def iterates(self, problem: Problem) -> Iterator[Iterate]:
        batches = _Minibatches(problem, max(min(256, len(problem.a) // 32), 16), centres=True)
        theta, optimiser = batches.theta, self._optimiser(batches.theta, batches.spread)
        (settings,), total = optimiser.param_groups, self.epochs * batches.parts
        first = settings["lr"]
        for done, gradient in enumerate(batches.gradients(total), 1):
            gradient[:, :-1].add_(theta[:, :-1], alpha=problem.l2)
            theta.grad, settings["lr"] = gradient, first * (1 + math.cos(math.pi * (done - 1) / total)) / 2
            optimiser.step()
            if not done % batches.parts:
                yield Iterate(batches.parameters(), done / batches.parts)


@dataclass(frozen=True)
class CosineAdam(CosineSGD):
    """Adam on the same schedule. The `step` is in thousandths, over the deviation of a typical column."""

    def _optimiser(self, theta: Tensor, spread: float) -> torch.optim.Optimizer:
        return torch.optim.Adam([theta], self.step / 1000 / (spread / (theta.shape[1] - 1)) ** 0.5, fused=True)
