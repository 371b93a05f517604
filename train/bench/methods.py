"""The runners. Each takes a problem and a clock, and notes its iterates."""

import warnings

import torch

from torchsketch import ConvergenceWarning, SketchedKernelHead, SketchedLinearHead
from torchsketch.backend.monitor import Monitor
from torchsketch.cli import baselines
from torchsketch.losses import LOSSES
from torchsketch.solvers.objective import Objective


class _Follower(Monitor):
    def __init__(self, clock):
        super().__init__(False, clock.problem.device)
        self._race = clock

    def end_round(self, record, weights, bias):
        self._race.passes = record.passes
        self._race.note(weights, bias)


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


def _objective(problem):
    a, y = problem.a, problem.y.to(problem.device)
    signs = (
        2.0 * (y == torch.arange(problem.classes, device=a.device)[:, None]) - 1
        if problem.loss != "cross_entropy"
        else y
    )
    return Objective(
        loss=LOSSES[problem.loss],
        targets=signs,
        sample_weight=a.new_full((len(a),), 1 / len(a)),
        outputs=problem.classes,
        n_rows=len(a),
        l2=problem.l2,
        bias=problem.bias,
    )


def _noting(clock):
    def note(parameters, passes, value):
        clock.passes = passes
        clock.note(parameters[:, :-1], parameters[:, -1], value)

    return note


def _notes_an_epoch(problem):
    return 4 if problem.finish == "error" else 1


def stochastic(reduces_variance, factor):
    """Return the runner whose step is `factor` over the mean squared norm of a row."""
    return lambda problem, clock: baselines.stochastic(
        _objective(problem), problem.a, factor, reduces_variance, _noting(clock), _notes_an_epoch(problem)
    )


def best_factors(problem, reduces_variance):
    """Return the step factors worth racing, found off the clock.

    Test errors are noisy, and a longer run can favour another step, so a race to one takes the runner-up too.
    """
    ranked = baselines.ranked_factors(_objective(problem), problem.a, reduces_variance, _notes_an_epoch(problem))
    return ranked[: 2 if problem.finish == "error" else 1]


def torch_lbfgs(problem, clock):
    """A stream's features are computed in each evaluation, by the same code as ours."""
    features, x = problem.stream or (None, None)
    buffer = problem.a.new_empty(512, problem.a.shape[1])

    def blocks():
        return (features.write(rows.to(problem.device), buffer[: len(rows)]) for rows in x.split(len(buffer)))

    baselines.lbfgs(_objective(problem), problem.a, _noting(clock), blocks if features else None)
