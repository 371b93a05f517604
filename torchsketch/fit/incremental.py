"""`partial_fit`: one pass adds the new rows to a squared loss's sums, which are then solved exactly."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.data.arrays import row_norms
from torchsketch.data.feature_blocks import FeatureBlocks
from torchsketch.data.loaders import warn_of_padding
from torchsketch.data.moments import Moments
from torchsketch.data.recorded import read_targets, read_weights, recorded_targets
from torchsketch.data.targets import LabelEncoding, Targets, agreed_encoding
from torchsketch.features.frozen import changing_hooks
from torchsketch.fit.data import default_l2, row_spread
from torchsketch.fit.opening import OpenInputs, open_inputs
from torchsketch.fit.plan import Plan
from torchsketch.fit.report import FitReport, Round
from torchsketch.fit.route_direct import add_recorded
from torchsketch.fit.settings import FitOptions, HeadSpec, Keywords, Settings
from torchsketch.fit.steps import Fitted, surroundings
from torchsketch.ops.checks import ConvergenceWarning
from torchsketch.ops.devices import HOST, queues_work, sizes, traits
from torchsketch.ops.group import Group
from torchsketch.ops.monitor import Monitor
from torchsketch.ops.precision import working_dtype
from torchsketch.ops.transfers import fetch, send
from torchsketch.solvers.normal_equations import ProductSums, RunningSums, gram_error

_BYTES = 40  # for each entry of the Gram matrix: the old sums, the new, both packed, and the factor with its matrix
_NARROW = 1024  # features, up to which products in float64 cost little beside the rest


def check_incremental(settings: Settings, is_kernel: bool, is_fitted_at_once: bool) -> None:
    named = not (settings.automatic_sketch and settings.automatic_solver)
    faults = {
        "a kernel head keeps all rows; use SketchedLinearHead with RandomFourierFeatures": is_kernel,
        "only a squared loss has sums that stand for its rows; use loss='one_hot_squared' or 'squared', or fit on all "
        "rows": not settings.loss.quadratic,
        "this head comes from fit, which keeps no sums; call partial_fit on a new head, from the first rows on": (
            is_fitted_at_once
        ),
        "it keeps no rows to hold out; give l2 as one number or None, such as the value that fit chose": (
            settings.chooses_l2
        ),
        "it keeps no rows to hold out; leave out calibrate_proba, or use fit": settings.calibrate_proba,
        "it solves exactly; leave out sketch, sketch_size, power_iterations, solver and recovery": named,
        "later classes would change the earlier rows' terms; give class_weight as a mapping, and no label_smoothing": (
            settings.label_smoothing or not isinstance(settings.class_weight, Mapping | None)
        ),
        "all outputs share its sums; drop the rows that lack a target, and missing_targets": settings.allows_missing,
    }
    if fault := next((text for text, applies in faults.items() if applies), None):
        raise ValueError(f"partial_fit cannot go on: {fault}")


def _weights(values: np.ndarray, given: Tensor, settings: Settings) -> Tensor:
    if not isinstance(factors := settings.class_weight, Mapping):
        return given
    if values.ndim > 1 or not all(0 <= factor < np.inf for factor in factors.values()):
        raise ValueError("with partial_fit, class_weight needs one label a row, and finite weights of at least 0")
    return given * given.new_tensor([factors.get(label, 1.0) for label in values.tolist()])


def _product_dtype(computed: FeatureBlocks, old: RunningSums | None, settings: Settings, group: Group) -> torch.dtype:
    """Float32 is twice as fast on a CPU. It serves if the first rows foretell little rounding beside l2."""
    device, count, is_fine = computed.device, computed.source.length, False
    if not queues_work(device) and computed.n_features > _NARROW and count and computed.first and not computed.sparse:
        block, seen = computed.first[1], 0 if old is None else old.rows
        variances = block.var(0, correction=0) + block.mean(0).square() * (not settings.bias)
        error = np.hypot(count * gram_error(variances, block.dtype), 0 if old is None else seen * old.error)
        l2 = settings.l2 if isinstance(settings.l2, float) else default_l2(float(variances.sum()), seen + count)
        is_fine = 0 < error < settings.tol**0.5 * l2 * (seen + count) and not settings.standardize
    return computed.dtype if all(group.gather(is_fine)) else working_dtype(torch.float64, device)


def _pass(opened: OpenInputs, computed: FeatureBlocks, sums: ProductSums, settings: Settings, monitor: Monitor) -> None:
    source, start, norms = opened.source, 0, [torch.zeros(0, device=computed.device)]
    monitor.start_pass(1, source.length)
    for raw in computed.inputs():
        block = computed.compute(raw, start).to_dense().to(sums.dtype)
        rows = slice(start, start := start + len(block))
        values = recorded_targets(source, rows)
        add_recorded(sums, block, values, _weights(values, source.weights_of(rows), settings), settings.loss.task)
        norms.append(row_norms(block))
        opened.watch.add(raw)
        monitor.advance(len(block))
    if not (sound := fetch(torch.cat(norms))[0].isfinite()).all():
        raise ValueError(f"{source.locate(int(sound.int().argmin()))} holds NaN or infinity, or a masked cell")


def _new_sums(sums: ProductSums, targets: Targets, offset: Tensor | None, has_bias: bool, group: Group) -> RunningSums:
    """Return the sums of this call's rows. They are on the host if the device has no float64."""
    encoding = targets.encoding
    found = sums.total(encoding.outputs, encoding.classes, group)
    place = found.gram.device if traits(found.gram.device).has_float64 else HOST
    mean, level, cross, gram = (
        send(part, place).double() for part in (found.mean, found.target_mean, found.cross, found.gram)
    )
    if targets.truth.ndim == 1:
        variance = (shares := group.host_all_reduce(targets.shares())) * (1 - shares * has_bias).clamp_min(0)
    else:
        variance = group.host_all_reduce(targets.sample_weight @ (targets.truth - level.cpu()).square())
    mean = mean if offset is None else mean + send(offset, place)
    error = gram_error(gram.diagonal(), sums.dtype)
    return RunningSums(targets.n_rows, targets.total_weight, error, mean, level, send(variance, place), cross, gram)


def _targets(
    opened: OpenInputs, head: HeadSpec, settings: Settings, known: LabelEncoding | None, group: Group
) -> Targets:
    source, task = opened.source, settings.loss.task
    with group.together():
        values = read_targets(source, task)
        weights = _weights(values, torch.from_numpy(read_weights(source, len(values))), settings)
    classes: list[Any] = [*head.labels, *((known and known.classes) or ())]
    encoding, is_table = agreed_encoding(source, values, task, head.out_features, classes, group, fewest=1)
    if (
        known
        and (is_table or task == "regression")
        and (known.outputs, known.classes) != (encoding.outputs, encoding.classes)
    ):
        raise ValueError(
            f"the targets have {encoding.outputs} columns, but the earlier ones {known.classes or known.outputs}"
        )
    count, mass, dropped = map(
        sum, zip(*group.gather((len(values), float(weights.sum()), source.dropped)), strict=True)
    )
    if not 0 < mass < np.inf:
        raise ValueError("the sample weights are all zero, or their sum overflows")
    truth = (
        torch.from_numpy(values).double().view(len(values), -1) if is_table and len(values) else encoding.truth(values)
    )
    truth = truth.new_zeros(0, encoding.outputs) if is_table and not len(values) else truth
    return Targets(encoding, truth, weights / mass, count, count, mass, dropped=dropped)


def _penalty(sums: RunningSums, head: HeadSpec, settings: Settings, opened: OpenInputs) -> tuple[float, Tensor]:
    """Return l2, and each column's factor on it. They are those of `fit`, but for leaving outliers out."""
    variance, mean = fetch(sums.gram.diagonal(), sums.mean)
    varies = variance > (10 * torch.finfo(working_dtype(head.dtype, head.device)).eps * mean).square()
    factors = torch.where(varies & settings.standardize, variance, 1)
    spread = float(varies.sum()) if settings.standardize else row_spread(Moments(mean, variance), bias=True)
    l2 = default_l2(spread, sums.mass if head.counts_weights else sums.rows)
    l2 *= opened.features.last_map.l2_factor(False) if opened.features and opened.features.last_map else 1
    return settings.l2 if isinstance(settings.l2, float) else l2, send(factors, sums.mean.device)


def fit_more(
    head: HeadSpec, keywords: Keywords, options: FitOptions, known: LabelEncoding | None, packed: Tensor | None
) -> Fitted:
    """`known` and `packed` are what the earlier calls left."""
    group, settings = Group(options.process_group), Settings(keywords, head.bias, head.kernel is not None)
    check_incremental(settings, head.kernel is not None, known is not None and packed is None)
    if settings.standardize and not head.bias:
        raise ValueError("partial_fit cannot go on: without a bias it keeps no variances; leave out standardize")
    old = None if packed is None else RunningSums.unpacked(packed if traits(head.device).has_float64 else packed.cpu())
    if len(set(group.gather(None if old is None else old.rows))) > 1:
        raise ValueError("the ranks' heads have seen different rows; load the same head on every rank")
    with (
        surroundings(head, settings, False if group.rank else options.progress) as monitor,
        open_inputs(head, settings, options, group, monitor, known) as opened,
    ):
        with monitor.stage("prepare"), changing_hooks(head.features) as hooks:
            computed = FeatureBlocks(
                opened.source, opened.features, head.device, working_dtype(head.dtype, head.device)
            )
            computed.open(group, head.follows_data)
        width = computed.n_features
        if (expected := head.in_features if old is None else len(old.mean)) not in (None, width):
            raise ValueError(
                f"the head takes {expected} features, but these rows have {width}; give rows like the first"
            )
        with group.together():
            what, remedy = f"the sums of {width:,} features", "use fewer features, or fit on all rows at once"
            opened.budget.require(_BYTES * width**2, what, remedy)
        if head.bias:
            computed.find_offset(group)
        usual, raw = sizes(head.device), computed.first and computed.first[0]
        entries = width + (0 if raw is None else raw.numel() // raw.shape[0])
        room = min(usual.feature_bytes, int(opened.budget.on_device) // 8) // (4 * entries)
        computed.block_rows = min(max(room, 16), usual.feature_rows)
        with monitor.stage("gram"):
            products = ProductSums(width, _product_dtype(computed, old, settings, group), head.device, head.bias)
            with group.together():
                _pass(opened, computed, products, settings, monitor)
            warn_of_padding(opened.source, group)
            targets = _targets(opened, head, settings, known, group)
            sums, encoding = _new_sums(products, targets, computed.offset, head.bias, group), targets.encoding
            del products
            if old is not None and known is not None:
                places = (
                    np.arange(known.outputs) if known.classes is None else encoding.indices(np.array(known.classes))
                )
                sums = old.among(torch.from_numpy(places), encoding.outputs).joined_by(sums)
        with monitor.stage("solve"):
            l2, factors = _penalty(sums, head, settings, opened)
            found = sums.solve(l2, factors, head.bias, computed.dtype if head.follows_data else head.dtype)
        if not found.gap <= settings.tol:
            warnings.warn(
                f"rounding leaves a gap of {found.gap:.1e}, above tol={settings.tol:g}: use dtype=torch.float64 from "
                "the first call on, raise l2, or loosen tol",
                ConvergenceWarning,
                stacklevel=3,
            )
        if old is None:
            opened.watch.mark_maps(targets, group)
        report = FitReport(
            n_samples=int(sums.rows),
            n_ignored=targets.dropped,
            n_features=width,
            n_outputs=encoding.outputs,
            n_classes=len(encoding.classes) if encoding.classes else None,
            l2=l2,
            l2_by_output=(l2,) * encoding.outputs,
            passes=1,
            rounds=1,
            subspace_size=width,
            objective=found.objective,
            gap=found.gap,
            converged=found.gap <= settings.tol,
            seconds=monitor.seconds,
            history=(Round(l2, width, 1, found.objective, found.gap, 1, sum(monitor.seconds.values()), group.sent),),
            recovery=settings.recovery,
            cache="none",
            plan=Plan(
                route="direct",
                reason="the sums of all rows so far are solved exactly",
                memory=_BYTES * width**2,
                features_in="recomputed",
                block_rows=computed.block_rows,
            ),
            tol=settings.tol,
        )
        tensors = {"weight": found.weights, "bias": found.bias, "sums": sums.packed()}
        stored = {name: group.broadcast(send(tensor, head.device)) for name, tensor in tensors.items()}
        return Fitted(
            stored,
            opened.watch.described(replace(encoding, pooling=settings.pooling, hooks=hooks), group, known),
            report,
        )
