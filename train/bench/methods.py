"""The runners. Each takes a problem and a clock, and notes its iterates."""

import math
import warnings
from contextlib import suppress
from itertools import islice

import numpy as np
import torch

from bench.race import Clock, Finished
from torchsketch import ConvergenceWarning, SketchedKernelHead, SketchedLinearHead
from torchsketch.backend.matrix import Matrix
from torchsketch.backend.monitor import Monitor
from torchsketch.backend.products import matmul, rmatmul
from torchsketch.backend.random import Random
from torchsketch.losses import LOSSES
from torchsketch.solvers.objective import Objective
from torchsketch.solvers.stochastic import descend, minibatches

BATCH, SNAPSHOT_EVERY = 128, 400  # the paper's, for the full problem
STEP_GRID = (1, 3, 10, 30, 100, 300)


class _Follower(Monitor):
    def __init__(self, clock):
        super().__init__(False, clock.problem.device)
        self._clock = clock

    def end_round(self, record, weights, bias):
        self._clock.passes = record.passes
        self._clock.note(weights, bias)


def head_for(problem, **keywords):
    keywords |= {"bias": problem.bias, "device": problem.device, "loss": problem.loss, "l2": problem.l2}
    return SketchedKernelHead(gamma=problem.gamma, **keywords) if problem.gamma else SketchedLinearHead(**keywords)


def ours(**keywords):
    def run(problem, clock):
        features, x = problem.stream or (None, problem.a)
        head = head_for(problem, features=features, **keywords)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the judge decides
            head.fit(
                x,
                problem.y,
                cache="auto" if features is None else False,
                progress=False if problem.peers else _Follower(clock),
            )
        report = head.report
        clock.passes = report.passes
        newton = keywords.get("solver", "newton") == "newton"
        rounds = [(entry.subspace_size, entry.solver_steps if newton else None) for entry in report.history]
        clock.stages = {"seconds": report.seconds, "rounds": rounds, "route": report.plan.route}
        clock.note(head.weight, head.bias if problem.bias else torch.zeros(problem.classes))

    return run


def _stochastic(problem, clock, step, reduces_variance, periods):
    """The library's own SGD and SVRG steps, on A. SGD notes an iterate four times an epoch."""
    a, n, loss = problem.a, len(problem.a), LOSSES[problem.loss]
    y = problem.y.to(a.device)
    targets = (
        y
        if problem.loss == "cross_entropy"
        else 2.0 * (y == torch.arange(problem.classes, device=a.device)[:, None]) - 1
    )
    objective = Objective(
        loss=loss,
        targets=targets,
        sample_weight=a.new_full((n,), 1 / n),
        outputs=problem.classes,
        n_rows=n,
        l2=problem.l2,
        bias=problem.bias,
    )
    matrix, origin, parts = Matrix(a), objective.origin(a.shape[1]), max(n // BATCH, 1)
    batches, logit_gradient = minibatches(n, parts, Random(0, device=a.device)), objective.new_logits()
    anchor, total = origin, a.new_zeros(problem.classes, a.shape[1] + 1)
    steps = SNAPSHOT_EVERY if reduces_variance else max(parts // (4 if problem.finish == "error" else 1), 1)
    while periods > 0:
        if reduces_variance:
            objective.sweep(anchor.logits, logit_gradient)
            snapshot = logit_gradient, objective.gradient(matrix, anchor.coef, logit_gradient)
            total += descend(
                objective, matrix, anchor, torch.zeros_like(total), islice(batches, steps), parts, step, snapshot
            )
        else:
            total = descend(objective, matrix, origin, total, islice(batches, steps), parts, step)
        clock.passes += steps / parts + reduces_variance
        clock.note(total[:, :-1], total[:, -1])
        if reduces_variance:
            anchor = type(origin)(total[:, :-1], total[:, -1], matrix.matmul(total[:, :-1]).add_(total[:, -1:]))
        periods -= 1


def stochastic(problem, reduces_variance, factor):
    """Return the runner whose step is `factor` over the mean squared norm of a row."""
    step = factor / float(problem.a[:: max(len(problem.a) // 1000, 1)].square().sum(1).mean())
    return lambda problem, clock, periods=math.inf: _stochastic(problem, clock, step, reduces_variance, periods)


def best_factors(problem, reduces_variance):
    """Return the step factors worth racing, found off the clock: the grid's best after two periods.

    Test errors are noisy, and a longer run can favour another step, so a race to one takes the runner-up too.
    """
    iterates = []
    for factor in STEP_GRID:
        clock = Clock(problem, stops=False)
        with suppress(Finished):
            stochastic(problem, reduces_variance, factor)(problem, clock, periods=2)
        iterates.append(clock.trail[-1][2:])
    order = np.argsort(np.nan_to_num(problem.objectives(iterates), nan=np.inf))
    return [STEP_GRID[place] for place in order[: 2 if problem.finish == "error" else 1]]


def torch_lbfgs(problem, clock):
    """One fused pass an evaluation, with the same fast products and feature code as ours."""
    device, n, (features, x) = problem.device, len(problem.a), problem.stream or (None, problem.a)
    theta = problem.a.new_zeros(problem.classes, problem.a.shape[1] + 1).requires_grad_()
    step = 512 if features else max((1 << 22) // problem.classes, 1)
    buffer, y, loss = (
        problem.a.new_empty(step if features else 0, problem.a.shape[1]),
        problem.y.to(device),
        LOSSES[problem.loss],
    )

    @torch.no_grad()
    def closure():
        weight, bias = theta[:, :-1].contiguous(), theta[:, -1:]
        value, gradient, shift = problem.l2 / 2 * weight.double().square().sum(), problem.l2 * weight, 0
        for rows, labels in zip(x.split(step), y.split(step), strict=True):
            block = features.write(rows.to(device), buffer[: len(rows)]) if features else rows
            values, logit_gradient = loss.evaluate(matmul(block, weight).contiguous() + bias, labels, None)
            value, shift = value + values.double().sum() / n, shift + logit_gradient.sum(1, keepdim=True) / n
            gradient += rmatmul(block, logit_gradient) / n
        theta.grad = torch.cat([gradient, shift * problem.bias], 1)
        clock.passes += 1 if features else 2
        clock.note(weight, bias[:, 0], float(value))
        return value

    history = max(min(100, (1 << 26) // theta.numel()), 10)
    torch.optim.LBFGS(
        [theta],
        max_iter=10**6,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=history,
        line_search_fn="strong_wolfe",
    ).step(closure)
