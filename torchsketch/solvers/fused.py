"""Preconditioned L-BFGS on fused passes. Each trial point costs one pass, and the first is nearly always taken."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsketch.ops.cuda import has_tensor_cores
from torchsketch.ops.devices import queues_work, sizes
from torchsketch.ops.products import matmul, pieces
from torchsketch.ops.random import Random
from torchsketch.ops.transfers import Later, send, send_like
from torchsketch.solvers.duality import BiasHessian, Bound
from torchsketch.solvers.fused_certificate import Certificate
from torchsketch.solvers.fused_passes import (
    BiasHessianSums,
    CurvatureSums,
    FusedLoss,
    Observer,
    tile_rows,
    weighted_sums,
)
from torchsketch.solvers.fused_preconditioner import (
    ClassHessians,
    Projection,
    class_hessians,
    rough_size,
    rows_per_output,
)
from torchsketch.solvers.lbfgs import LBFGSHistory
from torchsketch.solvers.stopping import Stagnation, Status

_EPOCHS, _FEWEST_STEPS, _MOST_STEPS = 2, 30, 400
_RATE, _WARM_UP_STEPS = 0.25, 8

MEMORY = 12  # L-BFGS pairs
_ARMIJO = 1e-4  # the share of the predicted decrease that a step must achieve
_FIRST_STEP = 0.5  # the length of a step that no pair has scaled
_TRIALS, _PATIENCE, MOST_STEPS = 12, 8, 500
_SETTLED = 0.04  # once a step lowers F by less than this share, a large Hessian will stay good for long enough
_DRIFT, _OLDEST = 0.1, 25  # a Hessian is out of date when F has fallen by this share, or after so many steps
_MOST_DOMINANCE = 100  # times the variance in all other directions
_FAR = 100  # times the target gap, from where several steps are still to come
_NEAR = 3  # within so many times the target gap, the next pass may be the last before a certificate
# Where F is quadratic along a step to within this share of its slope, the line's minimum is known without a pass.
_QUADRATIC, _LONGEST = 0.05, 2.0


# A start for L-BFGS: a few epochs of minibatch SGD on the projection AQ, which is the paper's Sketch-SGD.
# It takes no pass over A, and it shuffles, so the order in which the rows are stored does not matter.


def batch_rows(outputs: int) -> int:
    """Return the rows of a minibatch, on all ranks together. With fewer rows than classes, steps would overshoot."""
    return max(min(max(1024, 8 * outputs), 4096), outputs)


def constant_fit(data: FusedLoss, shares: Tensor) -> Tensor:
    """Return the best bias (k,) for zero weights, given each output's share of positive targets."""
    if not data.bias:
        return torch.zeros_like(shares)
    if data.loss.shift_invariant:
        logs = shares.clamp_min(1e-12).log()
        return logs - logs.mean()
    return shares.logit(1e-9) if data.loss.saturates else shares if data.loss.quadratic else 2 * shares - 1


def _tiles(
    data: FusedLoss, projection: Projection, coef: Tensor, bias: Tensor, batch: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Yield the logits, the rows of AQ, the targets and the weights of a `batch` of rows, which is on the host."""
    for part in pieces(batch, tile_rows(data.outputs, sizes(coef.device))):
        block = projection.take(rows := send(part, coef.device))
        yield matmul(block, coef, bias[:, None]), block, data.targets(part), data.sample_weight[rows]


def _batch_value(data: FusedLoss, projection: Projection, coef: Tensor, bias: Tensor, batch: Tensor) -> Tensor:
    """Return the mean loss of these rows on all ranks."""
    sums = coef.new_zeros(2)
    for logits, _, targets, weights in _tiles(data, projection, coef, bias, batch):
        sums += torch.stack([data.loss.evaluate(logits, targets, weights)[0] @ weights, weights.sum()])
    sums = data.rows.group.all_reduce(sums)
    return sums[0] / sums[1]


def constant_value(data: FusedLoss, projection: Projection, shares: Tensor, random: Random) -> float:
    """Estimate F at zero weights from one batch."""
    batch = Random(*random.keys).permutation(data.rows.n_rows)[: batch_rows(data.outputs)]
    coef = shares.new_zeros(data.outputs, projection.size)
    return data.rows.group.read(_batch_value(data, projection, coef, constant_fit(data, shares), batch))[0]


def warm_start(
    data: FusedLoss, projection: Projection, shares: Tensor, l2: float, random: Random
) -> tuple[Tensor, Tensor]:
    """Return parameters (k, d + 1), and an estimate of each output's total curvature there.

    Steps are whitened only down to about the k-th variance, since whitening further makes them overshoot.
    """
    axes, group, loss, outputs = projection.axes, data.rows.group, data.loss, data.outputs
    parts = -(-data.n_rows // batch_rows(outputs))
    steps = min(max(_EPOCHS * parts, _FEWEST_STEPS), _MOST_STEPS)
    coef = shares.new_zeros(outputs, projection.size)
    bias = constant_fit(data, shares)
    masses = shares
    curvatures = (
        shares.clamp_min(1 / outputs) if loss.saturates else torch.full_like(shares, (loss.smoothness or 1) / 2)
    )
    floor = axes.variances[min(outputs, len(axes.variances)) - 1]
    metric = curvatures[:, None] * (axes.variances[: projection.size] + floor) + l2
    on_host = Random(*random.keys)  # where tables of targets are, so that no step waits for the device
    for step in range(steps):
        if not step % parts:
            batches = on_host.permutation(data.rows.n_rows).tensor_split(parts)
        batch, late = batches[step % parts], step - steps + 5
        gradient, curved = coef.new_zeros(outputs, projection.size + 1), torch.zeros_like(shares)
        for logits, block, targets, sample_weight in _tiles(data, projection, coef, bias, batch):
            gradient += weighted_sums(block, loss.evaluate(logits, targets, sample_weight)[1], sample_weight)
            if late > 0:
                curved += loss.curvature(logits, targets, sample_weight) @ sample_weight
        gradient = group.all_reduce(gradient) * parts
        if late > 0:  # the mean of the last four batches
            masses = masses.lerp(group.all_reduce(curved) * parts, 1 / late)
        rate = _RATE * min((step + 1) / _WARM_UP_STEPS, 1) * (1 - step / steps)
        coef.addcdiv_(gradient[:, :-1].add_(coef, alpha=l2), metric, value=-rate)
        bias.addcdiv_(gradient[:, -1], curvatures, value=-rate * data.bias)
    reached = _batch_value(data, projection, coef, bias, batch) + l2 / 2 * coef.square().sum()
    if not group.read(reached)[0] <= constant_value(data, projection, shares, random):  # heavy tails can throw SGD off
        coef, bias, masses = torch.zeros_like(coef), constant_fit(data, shares), shares
    coef = coef @ axes.vectors[: projection.size]
    parameters = torch.cat([coef, (bias - coef @ axes.mean)[:, None]], 1)
    return group.broadcast(parameters - parameters.mean(0) if loss.shift_invariant else parameters), masses


@dataclass(frozen=True)
class Iterate:
    parameters: Tensor  # (k, d + 1), the bias last
    known_value: Later | float
    gradient: Tensor  # ∇F, shaped as the parameters

    @cached_property
    def value(self) -> float:
        """F."""
        return float(self.known_value.get()) if isinstance(self.known_value, Later) else self.known_value


def _interpolated(start: Iterate, end: Iterate, length: float, first_slope: float, last_slope: float) -> Iterate:
    """Return the point at `length` along the step from `start` to `end`, taking F to be quadratic there."""
    slope = first_slope + length * (last_slope - first_slope)
    value = end.value + (length - 1) * (slope + last_slope) / 2
    return Iterate(start.parameters.lerp(end.parameters, length), value, start.gradient.lerp(end.gradient, length))


def _survives_rounding(data: FusedLoss, projection: Projection) -> bool:
    """Return whether float16 can hold the rows: no offset, single direction or outlier dwarfs the rest of them."""
    usual, largest = data.rows.group.gather(projection.axes.rest_and_largest)[0]
    return max(data.design.row_norm**2, largest) <= _MOST_DOMINANCE * usual


class FusedLBFGS:
    """Minimises F for one l2. Call `minimise` and `certify` in turn until the gap is small enough."""

    def __init__(
        self, data: FusedLoss, projection: Projection, l2: float, start: Tensor, masses: Tensor, random: Random
    ) -> None:
        """Take the first pass. `masses` (k,) estimate each output's total curvature at `start`."""
        self._data, self._projection, self._l2, self._random = data, projection, l2, random
        self._half = (
            has_tensor_cores(start.device) and start.dtype == torch.float32 and _survives_rounding(data, projection)
        )
        self._history, self.masses, self.steps = LBFGSHistory(MEMORY, start), masses, 0
        self._shares = start.new_zeros(0)  # of the remembered steps, from the last `_extrapolation`
        self._bias_hessian: BiasHessian | None = None
        self._hessians: ClassHessians | None = None
        self._last_fall, self._steps_at_certificate = math.inf, 0
        sums = self._curvature_sums(size := rough_size(projection.size))
        self.iterate = self._evaluate(start, [sums])
        self._refactor(sums, size)  # whose first read brings F too
        if not math.isfinite(self.iterate.value):
            raise FloatingPointError(f"the objective overflowed {start.dtype}; rescale the data")

    def _evaluate(self, parameters: Tensor, observers: Sequence[Observer]) -> Iterate:
        loss, gradient = self._data.evaluate(parameters, observers, self._half)
        gradient[:, :-1].add_(parameters[:, :-1], alpha=self._l2)
        penalty = self._l2 / 2 * parameters[:, :-1].square().sum(dtype=loss.dtype)
        return Iterate(parameters, self._data.rows.group.later(loss + penalty), gradient)

    def _curvature_sums(self, size: int) -> CurvatureSums:
        data = self._data
        return CurvatureSums(
            data.loss, self.masses, data.rows.n_columns, rows_per_output(size), data.n_rows, self._random
        )

    def _refactor(self, sums: CurvatureSums, size: int) -> None:
        """Build the preconditioner from the pass that gave the current iterate."""
        data, self._hessians = self._data, None  # the old factors are freed first
        curvature = sums.total(data.rows.group, data.design.scale)
        self._hessians = class_hessians(curvature, self._projection, size, self._l2, data.bias, data.rows.group)
        self.masses, self._bias_hessian = curvature.masses, curvature.bias_hessian
        self._size, self._value_at_hessian, self._age = size, self.iterate.value, 0

    def _size_due(self, is_far: bool) -> int | None:
        """Return the axes of the Hessian that the next pass should sample, or None to keep the present one.

        Small Hessians serve while F falls quickly. The large one is sampled after that, if the target `is_far`.
        """
        value, largest = self.iterate.value, self._projection.size
        size = largest if is_far and self._last_fall < _SETTLED * value else self._size
        stale = self._value_at_hessian - value > _DRIFT * value or self._age >= _OLDEST
        return size if stale or size > self._size else None

    def _step(self, size: int | None, is_near: bool) -> bool:
        """Take one step, backtracking until Armijo's condition holds. Return whether F went down."""
        assert self._hessians is not None
        here, group = self.iterate, self._data.rows.group
        step = self._history.solve(here.gradient, self._hessians.solve)
        step = group.broadcast(step.mul_(-1 if len(self._history) else -_FIRST_STEP))
        for _ in range(_TRIALS):
            sums = None if size is None else self._curvature_sums(size)
            bias_sums = BiasHessianSums(self._data.loss, step.shape[1] - 1, step) if is_near and sums is None else None
            trial = self._evaluate(here.parameters + step, [each for each in (sums, bias_sums) if each is not None])
            step = trial.parameters - here.parameters  # as it was rounded
            before, after = group.read(*((step * each.gradient).sum() for each in (here, trial)))
            if not before < 0:
                break
            secant = before / (before - after) if math.isfinite(after) and after > before else math.nan
            is_quadratic = abs(trial.value - here.value - (before + after) / 2) < _QUADRATIC * -before
            # F is convex, so a step that still slopes down has lowered it, even if rounding hides that.
            if trial.value <= here.value + _ARMIJO * before or after <= 0 or (is_quadratic and secant > 0.2):
                if after > 0.999 * before:  # otherwise the pair has measured no curvature
                    self._history.add(step, trial.gradient - here.gradient)
                if is_quadratic and secant > 0:
                    trial = _interpolated(here, trial, min(secant, _LONGEST), before, after)
                self.iterate, self._last_fall = trial, here.value - trial.value
                self.steps, self._age = self.steps + 1, self._age + 1
                if sums is not None and size is not None:
                    self._refactor(sums, size)
                if bias_sums is not None:
                    self._bias_hessian = bias_sums.total(group, step.dtype)
                return True
            step = step * (min(secant, 0.5) if secant > 0.1 else 0.1)
            size = size or (self._size if self._age > 2 else None)  # a rejected step calls for a new Hessian
        return False

    def _extrapolation(self) -> tuple[Tensor, float]:
        """Return the shares of the remembered steps that should leave the least gradient, and the gap expected there.

        The gradient is taken to be linear along those steps, as in Anderson acceleration. Its error unbalances the
        bias, so a certificate that follows another without a step does not extrapolate again.
        """
        assert self._hessians is not None
        gradient = self.iterate.gradient
        changes = self._history.pairs()[1].view(-1, *gradient.shape)
        vectors = self._hessians.centred(torch.cat([gradient[None], changes])).flatten(1)
        products = np.reshape(self._data.rows.group.read((vectors @ vectors.T).flatten()), (len(vectors), -1))
        system = products[1:, 1:] + np.diag(1e-4 * products.diagonal()[1:] + 1e-300)
        usable = self.steps > self._steps_at_certificate and np.isfinite(products).all()
        shares = np.linalg.solve(system, -products[1:, 0]) if usable else np.zeros(len(system))
        least = float(products[0, 0] + products[0, 1:] @ shares)
        return send_like(torch.from_numpy(shares), gradient), least / (2 * self._l2 * max(self.iterate.value, 1e-300))

    def minimise(self, target_gap: float, after_step: Callable[[float], None], certifies: bool = True) -> Status:
        """Step until the expected relative gap is within `target_gap`, or progress ends.

        `after_step` is called with that gap, which is the `extrapolated` point's. The caller `certifies` it or not.
        """
        stagnation, was_near = Stagnation(_PATIENCE, self.masses.dtype), False
        gap, waits = 0.0, queues_work(self.masses.device)
        for count in range(MOST_STEPS):
            if not (waits and count % 2 and gap > _FAR * target_gap):  # this estimate makes a device wait
                self._shares, gap = self._extrapolation()
            after_step(gap)
            if gap <= target_gap:
                return Status.SOLVED
            is_near = certifies and gap <= _NEAR * target_gap and not was_near
            was_near = gap <= _NEAR * target_gap
            if stagnation.reached(self.iterate.value, gap) or not self._step(
                self._size_due(gap > _FAR * target_gap), is_near
            ):
                self._history.clear()
                if not self._half:
                    break
                self._half, stagnation = False, Stagnation(_PATIENCE, self.masses.dtype)  # go on with exact passes
                self.iterate = self._evaluate(self.iterate.parameters, [])
        self._shares = self._extrapolation()[0]
        return Status.STALLED

    def extrapolated(self) -> Tensor:
        """Return the parameters that should have the least gradient."""
        parameters = self.iterate.parameters
        return parameters + (self._shares @ self._history.pairs()[0]).view_as(parameters)

    def certify(self, tol: float) -> tuple[Tensor, Bound, Certificate]:
        """Take an exact pass at the extrapolated point, after a Newton step on its bias. Return it, with its gap."""
        assert self._bias_hessian is not None
        data, here, was_half, self._half = self._data, self.iterate, self._half, False
        parameters, changes = self.extrapolated(), self._history.pairs()[1]
        imbalance = here.gradient[:, -1] + self._shares @ changes.view(-1, *parameters.shape)[:, :, -1]
        step = self._bias_hessian.newton_step(imbalance, 1.0).to(parameters.dtype) * data.bias
        parameters[:, -1] += step - step.mean() if data.loss.shift_invariant else step
        certificate = Certificate(data, self._projection, parameters := data.rows.group.broadcast(parameters))
        trial = self._evaluate(parameters, [certificate])
        bound = certificate.bound(trial.value, trial.gradient, self._l2, tol)
        self._bias_hessian = certificate.bias_hessian or self._bias_hessian
        self._steps_at_certificate = self.steps
        if trial.value <= here.value + bound.absolute_gap / 2 or was_half:
            self.iterate = trial
        if not trial.value <= here.value + bound.rounding:  # the gradient was far from linear along the steps
            self._history.clear()
        return trial.parameters, bound, certificate
