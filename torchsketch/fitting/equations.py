"""The pass that gathers a squared loss's normal equations."""

from dataclasses import replace
from typing import Any

import torch

from torchsketch.backend.matrix import Blocks
from torchsketch.backend.transfers import send, send_like
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.problem import Problem
from torchsketch.inputs.arrays import as_tensor
from torchsketch.inputs.recorded import recorded_targets
from torchsketch.planning.plan import fold_count
from torchsketch.solvers.normal_equations import NormalEquations, ProductSums

BLOCK_VECTORS = 64  # the number of vectors that blocks are sized for


def _few_rows_kept(data: TrainingData, blocks: Blocks, kept: list[Any]) -> Blocks:
    """Yield the blocks, and copy them into `kept` as long as they are few enough for leave-one-out."""
    wanted = data.settings.chooses_l2 and not data.rows.store.kept
    for which, block in blocks:
        wanted = wanted and fold_count(sum(len(part) for _, part in kept) + len(block)) > 1
        kept[:] = [*kept, (which, block.clone())] if wanted else []
        yield which, block


def gather_sums(data: TrainingData, dtype: torch.dtype | None = None) -> tuple[ProductSums, list[Any]]:
    """Accumulate the normal equations in one pass. It is the first pass, unless class weights need all labels first."""
    rows, settings, sum_dtype, kept = data.rows, data.settings, data.accumulation_dtype, []  # type: ignore[var-annotated]
    sums = ProductSums(rows.n_columns, dtype or rows.dtype, rows.device, settings.bias)
    task = settings.loss.task
    if data.labelled_early or rows.passes or settings.class_weight is not None or settings.label_smoothing:
        known = data.targets
        real = task == "regression"  # such targets are rows already
        targets = (
            send(known.truth.to(sum_dtype), rows.device) if real else known.for_loss(task, sum_dtype, rows.device).T
        )
        shares = send(known.sample_weight.to(sum_dtype), rows.device) * known.n_rows
        even = rows.group.size == 1 and bool((known.sample_weight == known.sample_weight[0]).all())
        for which, block in _few_rows_kept(data, rows.blocks(BLOCK_VECTORS), kept):
            sums.add(block, targets[which], None if even else shares[which])
        return sums, kept
    for which, block in _few_rows_kept(data, rows.blocks(BLOCK_VECTORS), kept):
        assert isinstance(which, slice)
        values, sample_weight = (
            recorded_targets(data.source, which),
            send(data.source.weights_of(which).to(sum_dtype), rows.device),
        )
        if task == "one_hot" and values.ndim == 1:
            sums.add_labelled(block, values, sample_weight)
        else:
            sums.add(
                block, send(as_tensor(values.reshape(len(values), -1), "y").to(sum_dtype), rows.device), sample_weight
            )
    return sums, kept


def normal_equations(problem: Problem, sums: ProductSums) -> NormalEquations:
    """Return the normal equations for the centred targets and the scaled columns."""
    data, scale = problem.data, problem.linear.design.scale
    found = sums.total(data.targets.encoding.outputs, data.targets.encoding.classes, data.rows.group)
    level = (found.target_mean - send_like(data.target_centre, found.target_mean)).to(found.mean.dtype)
    found = replace(found, target_mean=level)
    return found if scale is None else found.scaled(scale)
