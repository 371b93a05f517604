"""One fit, in five steps: open the data, describe it, plan, follow the plan's route, and report."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsketch.data.targets import EmptyClasses, LabelEncoding
from torchsketch.fit.advice import advice_on
from torchsketch.fit.checkpoints import open_checkpoint, resumed_search, with_legacy_defaults
from torchsketch.fit.data import limits_of
from torchsketch.fit.holdout import scorer_of
from torchsketch.fit.opening import open_data
from torchsketch.fit.plan import Request
from torchsketch.fit.planner import ROUTES, Gathered, Outcome, Start, follow_plan, make_plan
from torchsketch.fit.probabilities import probability_scaling, temperature_of
from torchsketch.fit.problem import Problem, describe, shape_of
from torchsketch.fit.report import Candidate, FitReport
from torchsketch.fit.rounds import History
from torchsketch.fit.settings import FitOptions, HeadSpec, Keywords, Settings
from torchsketch.ops.checks import ConvergenceWarning
from torchsketch.ops.group import Group
from torchsketch.ops.monitor import Monitor
from torchsketch.ops.precision import full_precision
from torchsketch.ops.transfers import send
from torchsketch.solvers.objective import typical_l2

_CALLER = 4  # frames from a warning here up to the user's call


@dataclass(frozen=True)
class Fitted:
    tensors: dict[str, Tensor]  # the head's parameters and buffers, by name
    encoding: LabelEncoding
    report: FitReport


@contextmanager
def surroundings(head: HeadSpec, settings: Settings, progress: bool | Monitor | None) -> Iterator[Monitor]:
    """Set torch's global modes for a fit, and put them back afterwards."""
    monitor = progress if isinstance(progress, Monitor) else Monitor(progress, head.device, settings.tol)
    with full_precision(head.device), closing(monitor):
        yield monitor


def fit(head: HeadSpec, keywords: Keywords, options: FitOptions) -> Fitted:
    group = Group(options.process_group)
    checkpoint = None if options.checkpoint is None else open_checkpoint(Path(options.checkpoint), group)
    if checkpoint is not None:
        head, keywords, options = with_legacy_defaults(checkpoint.conventions, head, keywords, options)
    settings = Settings(keywords, head.bias, head.kernel is not None, head.robust_defaults)
    options.check(settings, head.kernel is not None)
    with ExitStack() as stack:
        monitor = stack.enter_context(surroundings(head, settings, False if group.rank else options.progress))

        # 1. Open the data.
        with monitor.stage("prepare"):
            data = stack.enter_context(open_data(head, settings, options, group, monitor))

        # 2. Describe it. That takes a pass, which a draft of the plan already puts to use.
        draft, start = None, Start(checkpoint=checkpoint, history=History(monitor, group))
        if head.kernel is None:
            limits = limits_of(data.reader.budget, group)
            draft = make_plan(Request(shape=shape_of(data, head, options), settings=settings, limits=limits))
            with monitor.stage("gram" if draft.route == "direct" else "sketch"):
                start.gathered = ROUTES[draft.route].first_pass(data, draft)
        with monitor.stage("prepare"):
            data.rows.survey()
            began_with = {} if checkpoint is None else checkpoint.began_with(data.targets_summary)
            problem = describe(data, head, options, began_with)

        # 3. Plan.
        plan = make_plan(start.gathered.offered_to(problem.request()))
        if draft is None or plan.route != draft.route:
            start.gathered = Gathered()

        # 4. Follow the plan's route.
        if checkpoint is not None:
            start.search = resumed_search(problem, checkpoint)
        if head.warm is not None and settings.grows and (checkpoint is None or checkpoint.saved is None):
            start.point = problem.warm_point(*head.warm)
        if head.warm is not None:
            _warn_of_lost_classes(head.warm[2], data.declared_targets.encoding)
        left, outcome = dict(data.reader.budget.left), follow_plan(problem, plan, start)
        assert outcome is not None
        data.reader.budget.left, scaling = left, None
        if settings.calibrate_proba:
            scaling = probability_scaling(problem, outcome, start)
            outcome = replace(outcome, passes=max(outcome.passes, data.rows.passes))

        # 5. Report. If warnings are errors, the head is still untouched.
        return _report(problem, outcome, start, scaling, monitor)


def _warn_of_lost_classes(before: list[Any] | None, encoding: LabelEncoding) -> None:
    if encoding.kind == "classes" and (lost := [name for name in before or () if name not in (encoding.classes or ())]):
        warnings.warn(
            f"warm_start only chooses where a fit begins, and these rows lack {len(lost):,} of the earlier classes, "
            f"such as {lost[0]!r}, which the head now forgets; to add classes, use partial_fit",
            stacklevel=_CALLER,
        )


def _with_empty_classes(
    problem: Problem, empty: EmptyClasses, weights: Tensor, bias: Tensor, value: float, gap: float | None
) -> tuple[Tensor, Tensor, float | None]:
    """Put the classes back, so low that they use at most a hundredth of what is left of tol."""
    tol = problem.settings.tol
    share = max(tol - gap if gap is not None and gap < tol else tol, 1e-12) / 100
    depth = empty.depth(share * max(value, 1e-12))
    return empty.put_back(weights), empty.put_back(bias, depth), None if gap is None else gap + share


def _report(problem: Problem, outcome: Outcome, start: Start, scaling: Tensor | None, monitor: Monitor) -> Fitted:
    estimate, targets, group = outcome.estimate, problem.data.declared_targets, problem.data.rows.group
    weights = group.broadcast(estimate.weights)
    bias = group.gather(estimate.bias)[0]
    encoding = targets.encoding
    if not (group.read(torch.isfinite(weights).all())[0] and torch.isfinite(bias).all()):
        raise FloatingPointError(f"the weights overflowed {problem.stored_dtype}: {estimate.warning or 'raise l2'}")
    gap, path = estimate.bound.gap if estimate.certified else None, start.search.path
    if problem.validation is not None and not path:
        with monitor.stage("validate"):
            scorer = scorer_of(problem, [])
            found = scorer.score(scorer.gathered(problem.validation.logits([(weights, bias)])))[0]
        path = (Candidate(typical_l2(outcome.l2), found.score, found.loss, gap),)
    if estimate.warning is not None:
        warnings.warn(estimate.warning, ConvergenceWarning, stacklevel=_CALLER)
    watch = problem.data.watch
    for message in (*watch.advice(targets, problem.data.rows), *advice_on(problem, outcome)):
        warnings.warn(message, stacklevel=_CALLER)
    watch.mark_maps(targets, group)
    if (empty := problem.data.empty_classes) is not None:
        weights, bias, gap = _with_empty_classes(problem, empty, weights, bias, estimate.bound.value, gap)
    report = FitReport(
        n_samples=targets.n_rows,
        n_ignored=targets.dropped,
        n_features=problem.data.rows.n_columns,
        n_outputs=encoding.outputs,
        n_classes=len(encoding.classes) if encoding.kind == "classes" and encoding.classes else None,
        l2=typical_l2(outcome.l2),
        l2_by_output=outcome.l2 * (encoding.outputs // len(outcome.l2)),
        passes=outcome.passes,
        rounds=len(start.history.rounds),
        subspace_size=outcome.columns,
        objective=estimate.bound.value,
        gap=gap,
        converged=gap is not None and gap <= problem.settings.tol,
        seconds=monitor.seconds,
        history=tuple(start.history.rounds),
        recovery=problem.settings.recovery,
        cache=problem.model.cache,
        path=path,
        plan=outcome.plan,
        tol=problem.settings.tol,
        temperature=None if scaling is None else temperature_of(scaling, encoding),
    )
    tensors = {**problem.model.tensors(weights), "bias": bias} | ({} if scaling is None else {"proba_scaling": scaling})
    stored = {
        name: send(value.to(problem.stored_dtype), weights.device).contiguous() for name, value in tensors.items()
    }
    encoding = replace(encoding, pooling=problem.settings.pooling, hooks=problem.data.hooks)
    return Fitted(stored, watch.described(encoding, group), report)
