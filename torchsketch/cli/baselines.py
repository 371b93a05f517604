"""Full SGD, SVRG and L-BFGS on all features, with the library's own fast products and losses.

`torchsketch race`, `torchsketch check` and the benchmark all race against these. A method runs until its `note` raises
`Finished`.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchsketch.backend.matrix import Matrix
from torchsketch.backend.products import matmul, pieces, rmatmul
from torchsketch.backend.random import Random
from torchsketch.solvers.objective import Objective
from torchsketch.solvers.stochastic import descend, minibatches

_BATCH, _SNAPSHOT_EVERY = 128, 400  # rows and steps, as in the paper
_STEP_FACTORS = (0.1, 0.3, 1, 3, 10, 30, 100, 300)  # over the mean squared norm of a row

# It takes the parameters (k, d + 1) with the bias last, the passes so far, and F if the method has computed that.
Note = Callable[[Tensor, float, float | None], None]


class Finished(Exception):
    """Ends a method from inside its loop."""


def value_at(objective: Objective, a: Tensor, parameters: Tensor) -> float:
    """Return F, in the widest type that the device has."""
    wide = parameters.to(objective.accumulation_dtype)
    logits = torch.cat([wide[:, :-1] @ rows.to(wide.dtype).T for rows in pieces(a, 4096)], 1).add_(wide[:, -1:])
    targets = objective.targets.to(wide.dtype) if objective.targets.is_floating_point() else objective.targets
    losses = objective.loss.evaluate(logits, targets, objective.sample_weight)[0]
    return float(losses.mean() + objective.penalty(wide[:, :-1]))


def stochastic(
    objective: Objective, a: Tensor, factor: float, reduces_variance: bool, note: Note, notes_an_epoch: int = 1
) -> None:
    """Run SGD, or SVRG, at a constant step of `factor` over the mean squared norm of a row."""
    step = factor / (float(a[:: max(len(a) // 1000, 1)].square().sum(1).mean()) or 1)
    matrix, origin, parts = Matrix(a), objective.origin(a.shape[1]), max(len(a) // _BATCH, 1)
    batches, logit_gradient = minibatches(len(a), parts, Random(0, device=a.device)), objective.new_logits()
    anchor, passes, start = origin, 0.0, torch.cat([origin.coef, origin.bias[:, None]], 1)
    moved, steps = torch.zeros_like(start), _SNAPSHOT_EVERY if reduces_variance else max(parts // notes_an_epoch, 1)
    while True:
        if reduces_variance:
            objective.sweep(anchor.logits, logit_gradient)
            snapshot = logit_gradient, objective.gradient(matrix, anchor.coef, logit_gradient)
            moved += descend(
                objective, matrix, anchor, torch.zeros_like(start), islice(batches, steps), parts, step, snapshot
            )
        else:
            moved = descend(objective, matrix, origin, moved, islice(batches, steps), parts, step)
        passes, at = passes + steps / parts + reduces_variance, start + moved
        note(at, passes, None)
        if reduces_variance:
            anchor = replace(origin, coef=at[:, :-1], bias=at[:, -1], logits=matrix.matmul(at[:, :-1]).add_(at[:, -1:]))


def ranked_factors(objective: Objective, a: Tensor, reduces_variance: bool, notes_an_epoch: int = 1) -> list[float]:
    """Return the step factors, the best first, by F at each one's second note."""

    def reached(factor: float) -> float:
        notes: list[Tensor] = []

        def note(parameters: Tensor, passes: float, value: float | None) -> None:
            notes.append(parameters)
            if len(notes) == 2:
                raise Finished

        with suppress(Finished):
            stochastic(objective, a, factor, reduces_variance, note, notes_an_epoch)
        value = value_at(objective, a, notes[-1])
        return value if math.isfinite(value) else math.inf

    return sorted(_STEP_FACTORS, key=reached)


def lbfgs(objective: Objective, a: Tensor, note: Note, blocks: Callable[[], Iterable[Tensor]] | None = None) -> None:
    """Run torch's L-BFGS. `blocks` gives the rows of `a` in order, if each evaluation must compute them again."""
    theta, passes = a.new_zeros(objective.outputs, a.shape[1] + 1), 0

    def evaluate() -> Tensor:
        nonlocal passes
        weight, bias, start = theta[:, :-1].contiguous(), theta[:, -1:], 0
        value, gradient, shift = objective.penalty(weight), objective.l2 * weight, torch.zeros_like(bias)
        for block in pieces(a, max((1 << 22) // len(theta), 1)) if blocks is None else blocks():
            rows, start = slice(start, start + len(block)), start + len(block)
            logits = matmul(block, weight, bias)
            losses, slopes = objective.loss.evaluate(
                logits, objective.targets[..., rows], objective.sample_weight[rows]
            )
            value, shift = value + losses.sum(dtype=value.dtype) / len(a), shift + slopes.sum(1, keepdim=True) / len(a)
            gradient += rmatmul(block, slopes) / len(a)
        theta.grad, passes = torch.cat([gradient, shift * objective.bias], 1), passes + (1 if blocks else 2)
        note(theta, passes, float(value))
        return value

    history = max(min(100, (1 << 26) // theta.numel()), 10)
    endless: dict[str, Any] = {"max_iter": 10**6, "tolerance_grad": 0, "tolerance_change": 0}
    torch.optim.LBFGS([theta], history_size=history, line_search_fn="strong_wolfe", **endless).step(evaluate)
