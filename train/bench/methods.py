"""The runners. Each takes a problem and a clock, and notes its iterates."""

import warnings

import torch

from torchsketch import ConvergenceWarning, SketchedKernelHead, SketchedLinearHead
from torchsketch.cli import peers
from torchsketch.cli.race_rules import Course
from torchsketch.losses import LOSSES
from torchsketch.ops.group import ALONE
from torchsketch.ops.matrix import RowBlocks
from torchsketch.ops.monitor import Monitor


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


class _Recomputed(RowBlocks):
    """A stream's features, computed in each pass by the same code as ours."""

    def __init__(self, problem):
        (self._map, self._inputs), self.device, self.group = problem.stream, problem.device, ALONE
        (self.n_rows, self.n_columns), self.dtype = problem.a.shape, problem.a.dtype
        self._buffer = problem.a.new_empty(512, self.n_columns)

    def blocks(self, vectors=1):
        for start in range(0, self.n_rows, len(self._buffer)):
            inputs = self._inputs[start : start + len(self._buffer)].to(self.device)
            yield slice(start, start + len(inputs)), self._map.write(inputs, self._buffer[: len(inputs)])


def for_peers(problem, streamed=False):
    """Return the problem as the library's own peers take it."""
    a, y = problem.a, problem.y.to(problem.device)
    if problem.loss != "cross_entropy":
        positive = torch.arange(problem.classes, device=a.device) + (problem.classes == 1)
        y = 2.0 * (y == positive[:, None]) - 1
    stream = _Recomputed(problem) if streamed and problem.stream else None
    sizes = {"outputs": problem.classes, "l2": problem.l2, "bias": problem.bias}
    return peers.Problem(a=a, targets=y, loss=LOSSES[problem.loss], stream=stream, **sizes)


def runner_of(peer):
    def run(problem, clock):
        for iterate in peer.iterates(for_peers(problem, streamed=True)):
            clock.passes = iterate.passes
            clock.note(iterate.parameters[:, :-1], iterate.parameters[:, -1], iterate.value)

    return run


def best_settings(problem, method, limit):
    """Return a peer at its best settings, which are found off the clock and from the objective alone.

    In a race to a test error, a schedule is run at each of its lengths, since a short one may arrive first.
    """
    runs = Course(for_peers(problem), problem.optimum).tuned(method, limit)
    return [run.settings for run in (runs if problem.finish == "error" else runs[-1:])]
