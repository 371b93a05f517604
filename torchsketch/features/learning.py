"""Learning a kernel: a γ for each column, by the marginal likelihood of a Gaussian process on batches of rows.

The process's amplitude has a closed form, so Adam moves only the logarithms of γ and of the noise. A step takes one
factorisation of a batch's kernel, and the cost does not grow with the data.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.backend.linalg import cholesky, gram, triangular_inverse
from torchsketch.backend.memory import send
from torchsketch.backend.precision import widest
from torchsketch.backend.random import Random, Stream
from torchsketch.backend.spread import FAR_ENTRY, column_reach
from torchsketch.features.lesson import Lesson
from torchsketch.features.radial import MATERN, radial, radial_slope, squared_distances

LEARNING_ROWS = 16_384  # that a fit samples
_BATCH, _STEPS, _RATE = 768, 60, 0.2
_TRIAL_STEPS = 12  # that each rival kernel gets, from where the first has arrived
_PRIOR = 4.0  # the standard deviation of the columns' log γ about their mean, before any data
WIDE = 100  # columns, from which a γ for each must prove itself on rows that it was not learnt from


class LearnedKernel(NamedTuple):
    kernel: str
    gamma: Tensor


def distinct_rows(rows: Tensor) -> Tensor:
    """Return the place of each row's first copy, on the host."""
    places = np.unique(
        np.ascontiguousarray(rows.cpu().double().numpy()) @ np.sin(np.arange(1.0, rows.shape[1] + 1)), return_index=True
    )[1]
    return torch.from_numpy(np.sort(places))


def standardised(table: Tensor) -> tuple[Tensor, Tensor]:
    """Return the columns, with wild entries clipped, about their means and over their deviations; and those."""
    centre, reach = column_reach(table)
    limit = torch.where(reach > 0, FAR_ENTRY * reach, torch.inf)
    table = table - centre
    table = torch.where(table.abs() > limit, 0, table)
    deviations = table.std(0, correction=0)
    return (table - table.mean(0)) * torch.where(deviations > 0, 1 / deviations, 0), deviations


def standardised_targets(lesson: Lesson) -> Tensor:
    """A missing one gets its output's median."""
    return standardised(
        torch.where(lesson.values.isnan(), lesson.values.nanmedian(0).values.nan_to_num(), lesson.values)
    )[0]


class _Likelihood:
    """Its parameters are the logarithms of each standardised column's γ, and last of the noise's share."""

    def __init__(self, rows: Tensor, lesson: Lesson, seed: int) -> None:
        values, self._known = standardised_targets(lesson), ~lesson.values.isnan()
        varying = values.any(0)
        self._rows, self._known, self._values = (
            rows,
            self._known[:, varying],
            send(values[:, varying], rows.device).to(rows.dtype),
        )
        self._noises = send((lesson.weights.mean() / lesson.weights).clamp_max(1e6), rows.device).to(rows.dtype)
        self._seed, self._floor = seed, torch.finfo(rows.dtype).eps ** 0.5 * 0.5

    @property
    def has_signal(self) -> bool:
        return self._values.shape[1] > 0

    def _batch(self, number: int, pool: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where targets are missing, the outputs take turns, each on its own rows."""
        places, values = pool[Random(self._seed, Stream.LEARNING, number).permutation(len(pool))], self._values
        if not self._known.all():
            output = number % values.shape[1]
            places, values = places[self._known[places, output]], values[:, output : output + 1]
        places = places[:_BATCH].to(values.device)
        return self._rows[places], values[places], self._noises[places]

    def at(self, logs: Tensor, kernel: str, number: int, pool: Tensor) -> tuple[Tensor, Tensor]:
        """Return minus the log-likelihood of one row and output of a batch, and its gradient."""
        rows, values, noises = self._batch(number, pool)
        if len(rows) < 2:
            return logs.new_zeros(()), torch.zeros_like(logs)
        rows, noises = rows * (logs[:-1] / 2).exp(), noises * logs[-1].exp()
        squares = squared_distances(rows, rows, precise=True)
        system = radial(squares, kernel)
        system.diagonal().copy_(1 + noises + self._floor)
        factor = cholesky(system)
        inverse = gram(triangular_inverse(factor).T)
        solved = inverse @ values
        fits = (solved * values).sum(0).clamp_min(1e-30)
        solved = solved * (len(rows) / len(fits) / fits).sqrt()
        pull = inverse.addmm_(solved, solved.T, alpha=-1)  # twice the derivative by the system
        by_noise = pull.diagonal() @ noises / 2
        pull.mul_(radial_slope(squares, kernel))
        by_column = (rows * (pull @ rows - pull.sum(1, keepdim=True) * rows)).sum(0)
        value = factor.diagonal().log().mean() + (fits / len(rows)).log().mean() / 2
        return value, torch.cat([by_column, by_noise[None]]) / len(rows)


def _descend(
    likelihood: _Likelihood, logs: Tensor, kernel: str, steps: range, pool: Tensor, tick: Callable[[], None]
) -> tuple[Tensor, float]:
    """Run Adam at a rate that falls to nothing. Return the parameters, and the mean value of the later steps."""
    mean, square, values = torch.zeros_like(logs), torch.zeros_like(logs), []
    for done, number in enumerate(steps):
        value, gradient = likelihood.at(logs, kernel, number, pool)
        gradient[:-1] += (logs[:-1] - logs[:-1].mean()) / (_PRIOR**2 * len(pool))
        mean, square = mean.lerp(gradient, 0.2), square.lerp(gradient.square(), 0.1)
        move = mean / (1 - 0.8 ** (done + 1)) / ((square / (1 - 0.9 ** (done + 1))).sqrt() + 1e-7)
        logs = logs - 2 * _RATE * min(1, 2 * (1 - done / len(steps))) * move
        values.append(value)
        tick()
    return logs, float(torch.stack(values[len(values) // 2 :]).mean())


def learn_kernel(rows: Tensor, lesson: Lesson | None, kernel: str, seed: int) -> LearnedKernel:
    """Return γ in the units of `rows` (n, d), and for "auto" the smoothness that suits the targets."""
    if lesson is None:
        raise ValueError(
            "gamma='learned' needs targets: call calibrate(batch, targets) or fit a head, or use gamma='scale'"
        )
    distinct = distinct_rows(rows)  # copies would make the noise seem to be nil
    lesson, like = lesson.take(distinct), rows
    table, deviations = standardised(rows.cpu()[distinct].double())
    varying, first = deviations > 0, "matern32" if kernel == "auto" else kernel
    likelihood = _Likelihood(send(table[:, varying], rows.device).to(widest(rows.device)), lesson, seed)
    even = torch.full((int(varying.sum()),), 1 / max(int(varying.sum()), 1), dtype=torch.float64)

    def in_units(gamma: Tensor, name: str) -> LearnedKernel:
        full = torch.zeros_like(deviations).masked_scatter_(
            varying, gamma.cpu().double() / deviations[varying].square()
        )
        return LearnedKernel(name, send(full, like.device).to(like.dtype))

    def parameters(gamma: Tensor, noise: float) -> Tensor:
        return send(F.pad(gamma, (0, 1), value=noise).log(), rows.device).to(widest(rows.device))

    if not (len(even) and likelihood.has_signal):
        return in_units(even, first)
    pool, held = Random(seed, Stream.LEARNING).permutation(len(table)), None
    if len(even) >= WIDE:  # such columns are pixels or embeddings, and share a unit that "scale" respects
        pool, held = pool[min(len(pool) // 4, 3 * _BATCH) :], pool[: min(len(pool) // 4, 3 * _BATCH)]
    shared = deviations[varying].square() / deviations.square().sum()

    def mean_value(logs: Tensor, places: Tensor) -> float:
        return float(sum(likelihood.at(logs, first, number, places)[0] for number in range(3)))

    starts = [parameters(gamma, 0.1) for gamma in ([even] if held is None else [even, shared])]
    start = starts[0] if held is None else min(starts, key=partial(mean_value, places=pool))
    rivals = [*MATERN] if kernel == "auto" else []
    tick = lesson.progress(_STEPS + _TRIAL_STEPS * len(rivals))
    logs = _descend(likelihood, start, first, range(_STEPS), pool, tick)[0]
    if held is not None and min(
        mean_value(parameters(shared, noise), held) for noise in (1e-3, 0.03, 0.3, 3)
    ) <= mean_value(logs, held):
        return in_units(shared, first)
    trials = {
        name: _descend(likelihood, logs, name, range(_STEPS, _STEPS + _TRIAL_STEPS), pool, tick) for name in rivals
    }
    name = min(trials, key=lambda name: trials[name][1], default=first)
    return in_units((trials[name][0] if trials else logs)[:-1].exp(), name)
