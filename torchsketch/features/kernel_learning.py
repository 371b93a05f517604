"""Learning a kernel: a γ for each column, by the marginal likelihood of a Gaussian process on batches of rows.

The process's amplitude has a closed form, so Adam moves only the logarithms of γ and of the noise. A step takes one
factorisation of a batch's kernel, and the cost does not grow with the data.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.features.kernels import MATERN, radial, radial_slope, squared_distances
from torchsketch.ops.devices import queues_work
from torchsketch.ops.linalg import cholesky, cholesky_solve, triangular_inverse, try_cholesky
from torchsketch.ops.outliers import FAR_ENTRY, column_reach
from torchsketch.ops.precision import accumulation_dtype
from torchsketch.ops.products import gram
from torchsketch.ops.random import Random, Stream
from torchsketch.ops.transfers import send

LEARNING_ROWS = 16_384  # that a fit samples
_BATCH, _STEPS, _RATE = 768, 60, 0.2
_TRIAL_STEPS = 12  # that each rival kernel gets, from where the first has arrived
_PRIOR = 4.0  # the standard deviation of the columns' log γ about their mean, before any data
_SHORT_SCALES = (30.0, 1000.0)  # γ of a standardised column, at which a target that varies quickly is looked for
_RESTART_GAIN, _RESTARTS = 0.03, 2  # the log-likelihood for each row that a new start must gain, and how many are made
WIDE = 100  # columns, from which a γ for each must prove itself on rows that it was not learnt from


# The targets from which a map learns its kernel.


@dataclass(frozen=True)
class CalibrationTargets:
    """The targets of the sampled rows. All tensors are on the host."""

    values: Tensor  # (n, k) real, with NaN where one is missing
    sample_weight: Tensor  # (n,) positive
    groups: Tensor | None = None  # (n,) a key that the rows of one group share
    progress: Callable[[int], Callable[[], None]] = lambda steps: lambda: None  # gives what to call after each step
    legacy_single_start: bool = False  # learn from one start and each row's first copy, to resume an old checkpoint

    def take(self, places: Tensor) -> "CalibrationTargets":
        places = places.cpu()
        groups = None if self.groups is None else self.groups[places]
        return replace(self, values=self.values[places], sample_weight=self.sample_weight[places], groups=groups)

    def pooled(self, first_copies: Tensor) -> "CalibrationTargets":
        """Give each row the mean target of all rows with its inputs, whose first is at `first_copies` (n,).

        Replicates, whose targets differ, add up their weights. Exact copies tell nothing new, and do not.
        """
        known, values = ~self.values.isnan(), self.values.nan_to_num()

        def totals(terms: Tensor) -> Tensor:
            return torch.zeros_like(terms).index_add_(0, first_copies, terms)[first_copies]

        differs = totals((values != values[first_copies]).any(1).double()) > 0
        if self.legacy_single_start or not differs.any():
            return self
        shares = self.sample_weight[:, None] * known
        means = torch.where(differs[:, None], totals(shares * values) / totals(shares), self.values)
        return replace(
            self, values=means, sample_weight=torch.where(differs, totals(self.sample_weight), self.sample_weight)
        )


def calibration_targets(
    targets: Any, count: int, classes: bool | None = None, sample_weight: Tensor | None = None
) -> CalibrationTargets:
    """Classes become one-hot rows. Unless `classes` says, one column of integers or text is taken for classes."""
    if isinstance(targets, Tensor):
        targets = (targets.double() if targets.is_floating_point() else targets).detach().cpu()
    values = np.asarray(targets)
    if values.ndim not in (1, 2) or len(values) != count:
        raise ValueError(f"the sample has {count} rows, but targets of shape {values.shape}")
    values = values.reshape(count, -1)
    if values.shape[1] == 1 and (values.dtype.kind != "f" if classes is None else classes):
        places = np.unique(values.astype(str) if values.dtype.kind == "O" else values, return_inverse=True)[1].ravel()
        values = places[:, None] == np.arange(places.max() + 1)
    table = torch.from_numpy(values.astype(np.float64))
    table = table.masked_fill(table.isinf(), torch.nan)
    return CalibrationTargets(table, torch.ones_like(table[:, 0]) if sample_weight is None else sample_weight)


class LearnedKernel(NamedTuple):
    kernel: str
    gamma: Tensor


def distinct_rows(rows: Tensor, sample_targets: CalibrationTargets | None) -> tuple[Tensor, CalibrationTargets | None]:
    """Return the place of each row's first copy, on the host, and the targets of all rows pooled over their copies."""
    keys = np.ascontiguousarray(rows.cpu().double().numpy()) @ np.sin(np.arange(1.0, rows.shape[1] + 1))
    _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    pooled = sample_targets and sample_targets.pooled(torch.from_numpy(firsts[inverse]))
    return torch.from_numpy(np.sort(firsts)), pooled


def standardised(table: Tensor) -> tuple[Tensor, Tensor]:
    """Return the columns, with wild entries clipped, about their means and over their deviations; and those."""
    centre, reach = column_reach(table)
    limit = torch.where(reach > 0, FAR_ENTRY * reach, torch.inf)
    table = table - centre
    table = torch.where(table.abs() > limit, 0, table)
    deviations = table.std(0, correction=0)
    return (table - table.mean(0)) * torch.where(deviations > 0, 1 / deviations, 0), deviations


def standardised_targets(sample_targets: CalibrationTargets) -> Tensor:
    """A missing one gets its output's median."""
    values = sample_targets.values
    return standardised(torch.where(values.isnan(), values.nanmedian(0).values.nan_to_num(), values))[0]


class _Likelihood:
    """Its parameters are the logarithms of each standardised column's γ, and then of the noise's share.

    With groups a last one follows: the share of a random effect, which is the same for all rows of a group. Without it,
    what is peculiar to each group would be taken for a function of the inputs that varies very quickly.
    """

    def __init__(self, rows: Tensor, sample_targets: CalibrationTargets, seed: int) -> None:
        values, self._known = standardised_targets(sample_targets), ~sample_targets.values.isnan()
        varying = values.any(0)
        self._rows, self._known = rows, self._known[:, varying]
        self._values = send(values[:, varying], rows.device).to(rows.dtype)
        noises = (sample_targets.sample_weight.mean() / sample_targets.sample_weight).clamp_max(1e6)
        self._noises = send(noises, rows.device).to(rows.dtype)
        self._groups = None if sample_targets.groups is None else send(sample_targets.groups, rows.device)
        self.n_columns = rows.shape[1]
        self._seed, self._floor = seed, torch.finfo(rows.dtype).eps ** 0.5 * 0.5

    @property
    def has_signal(self) -> bool:
        return self._values.shape[1] > 0

    def _batch(self, number: int, pool: Tensor) -> tuple[Tensor, Tensor]:
        """Return the places of a batch's rows on the device, and their targets.

        If some are missing, the outputs take turns.
        """
        places = pool[Random(self._seed, Stream.LEARNING, number).permutation(len(pool))]
        values = self._values
        if not self._known.all():
            output = number % values.shape[1]
            places, values = places[self._known[places, output]], values[:, output : output + 1]
        places = send(places[:_BATCH], values.device)
        return places, values[places]

    def at(self, logs: Tensor, kernel: str, number: int, pool: Tensor, gradient: bool = True) -> tuple[Tensor, Tensor]:
        """Return minus the log-likelihood of one row and output of a batch, and its gradient or else zeros.

        Nothing here waits for a GPU. If its factorisation fails, the value is infinite and the gradient zero.
        """
        places, values = self._batch(number, pool)
        if len(places) < 2:
            return logs.new_zeros(()), torch.zeros_like(logs)
        n_columns = self.n_columns
        rows = self._rows[places] * (logs[:n_columns] / 2).exp()
        noises = self._noises[places] * logs[n_columns].exp()
        squares = squared_distances(rows, rows, precise=True)
        system = radial(squares, kernel)
        system.diagonal().copy_(1 + noises + self._floor)
        effects = None
        if self._groups is not None:
            effects = (self._groups[places, None] == self._groups[places]) * logs[-1].exp()
            system += effects
        factor, is_sound = try_cholesky(system) if queues_work(rows.device) else (cholesky(system), None)
        inverse = gram(triangular_inverse(factor).T) if gradient else None
        solved = cholesky_solve(factor, values.T).T if inverse is None else inverse @ values
        fits = (solved * values).sum(0).clamp_min(1e-30)
        value = factor.diagonal().log().mean() + (fits / len(rows)).log().mean() / 2
        value = value if is_sound is None else value.where(is_sound, torch.inf)
        if inverse is None:
            return value, torch.zeros_like(logs)
        solved = solved * (len(rows) / len(fits) / fits).sqrt()
        by_system = inverse.addmm_(solved, solved.T, alpha=-1)  # twice the derivative by the system
        by_noise = [by_system.diagonal() @ noises / 2] + ([] if effects is None else [(by_system * effects).sum() / 2])
        by_system.mul_(radial_slope(squares, kernel))
        by_column = (rows * (by_system @ rows - by_system.sum(1, keepdim=True) * rows)).sum(0)
        slopes = torch.cat([by_column, torch.stack(by_noise)]) / len(rows)
        return value, slopes if is_sound is None else slopes.where(is_sound, 0)


def _descend(
    likelihood: _Likelihood, logs: Tensor, kernel: str, steps: range, pool: Tensor, tick: Callable[[], None]
) -> tuple[Tensor, float]:
    """Run Adam at a rate that falls to nothing. Return the parameters, and the mean value of the later steps."""
    mean, square, values = torch.zeros_like(logs), torch.zeros_like(logs), []
    for done, number in enumerate(steps):
        value, gradient = likelihood.at(logs, kernel, number, pool)
        columns = logs[: likelihood.n_columns]
        gradient[: len(columns)] += (columns - columns.mean()) / (_PRIOR**2 * len(pool))
        mean, square = mean.lerp(gradient, 0.2), square.lerp(gradient.square(), 0.1)
        move = mean / (1 - 0.8 ** (done + 1)) / ((square / (1 - 0.9 ** (done + 1))).sqrt() + 1e-7)
        logs = logs - 2 * _RATE * min(1, 2 * (1 - done / len(steps))) * move
        values.append(value)
        tick()
    return logs, float(torch.stack(values[len(values) // 2 :]).mean())


def _shorter_start(likelihood: _Likelihood, start: Tensor, learnt: Tensor, kernel: str, pool: Tensor) -> Tensor | None:
    """Return parameters with far shorter scales that are clearly likelier than the `learnt` ones, if there are any.

    From a long scale, a target that varies quickly looks like noise, and the gradient does not lead to it. So each
    column, and all together, get a trial at short scales.
    """
    n_columns, trials = likelihood.n_columns, [learnt]
    columns: list[slice | int] = [slice(n_columns), *range(n_columns)]
    for base, column, gamma in product((start, learnt), columns, _SHORT_SCALES):
        trials.append(base.clone())
        trials[-1][column].fill_(math.log(gamma / (n_columns if isinstance(column, slice) else 1)))
        trials[-1][n_columns].clamp_(max=math.log(0.3))
    values = torch.stack([likelihood.at(logs, kernel, 0, pool, gradient=False)[0] for logs in trials]).cpu()
    return trials[int(values.argmin())] if values.min() < values[0] - _RESTART_GAIN else None


def learn_kernel(rows: Tensor, sample_targets: CalibrationTargets | None, kernel: str, seed: int) -> LearnedKernel:
    """Return γ in the units of `rows` (n, d), and for "auto" the smoothness that suits the targets."""
    if sample_targets is None:
        raise ValueError(
            "gamma='learned' needs targets: call calibrate(batch, targets) or fit a head, or use gamma='scale'"
        )
    distinct, sample_targets = distinct_rows(rows, sample_targets)  # copies would make the noise seem to be nil
    assert sample_targets is not None
    sample_targets, wide = sample_targets.take(distinct), accumulation_dtype(rows.device)
    table, deviations = standardised(rows.cpu()[distinct].double())
    varying, first = deviations > 0, "matern32" if kernel == "auto" else kernel
    likelihood = _Likelihood(send(table[:, varying], rows.device).to(wide), sample_targets, seed)
    even = torch.full((int(varying.sum()),), 1 / max(int(varying.sum()), 1), dtype=torch.float64)
    n_noises = 1 if sample_targets.groups is None else 2

    def in_units(gamma: Tensor, name: str) -> LearnedKernel:
        full = torch.zeros_like(deviations).masked_scatter_(varying, gamma.cpu() / deviations[varying].square())
        return LearnedKernel(name, send(full, rows.device).to(rows.dtype))

    def parameters(gamma: Tensor, noise: float) -> Tensor:
        return send(F.pad(gamma, (0, n_noises), value=noise).log(), rows.device).to(wide)

    if not (len(even) and likelihood.has_signal):
        return in_units(even, first)
    pool, held = Random(seed, Stream.LEARNING).permutation(len(table)), None
    if len(even) >= WIDE:  # such columns are pixels or embeddings, and share a unit that "scale" respects
        pool, held = pool[min(len(pool) // 4, 3 * _BATCH) :], pool[: min(len(pool) // 4, 3 * _BATCH)]
    shared = deviations[varying].square() / deviations.square().sum()

    def mean_value(logs: Tensor, places: Tensor) -> float:
        return float(sum(likelihood.at(logs, first, number, places, gradient=False)[0] for number in range(3)))

    starts = [parameters(gamma, 0.1) for gamma in ([even] if held is None else [even, shared])]
    start = starts[0] if held is None else min(starts, key=partial(mean_value, places=pool))
    rivals = [*MATERN] if kernel == "auto" else []
    tick = sample_targets.progress(_STEPS + _TRIAL_STEPS * len(rivals))
    logs = _descend(likelihood, start, first, range(_STEPS), pool, tick)[0]
    for _ in range(_RESTARTS if held is None and not sample_targets.legacy_single_start else 0):
        if (shorter := _shorter_start(likelihood, start, logs, first, pool)) is None:
            break
        again = _descend(likelihood, shorter, first, range(_STEPS), pool, sample_targets.progress(_STEPS))[0]
        logs = min(logs, again, key=partial(mean_value, places=pool))
    if held is not None and min(
        mean_value(parameters(shared, noise), held) for noise in (1e-3, 0.03, 0.3, 3)
    ) <= mean_value(logs, held):
        return in_units(shared, first)
    trials = {
        name: _descend(likelihood, logs, name, range(_STEPS, _STEPS + _TRIAL_STEPS), pool, tick) for name in rivals
    }
    name = min(trials, key=lambda name: trials[name][1], default=first)
    return in_units((trials[name][0] if trials else logs)[: len(even)].exp(), name)
