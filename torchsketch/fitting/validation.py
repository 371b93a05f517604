"""The rows of `validation=`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsketch.backend.precision import accumulation_dtype
from torchsketch.backend.products import matmul, pieces
from torchsketch.backend.random import Random, Stream
from torchsketch.backend.sparse import shifted
from torchsketch.backend.transfers import send
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.model import Model
from torchsketch.inputs.arrays import is_array
from torchsketch.inputs.containers import is_batch
from torchsketch.inputs.loaders import open_source
from torchsketch.inputs.targets import Targets, encode_like
from torchsketch.stream.rows import Rows


def _summary(rows: Rows) -> str:
    """Take the first pass, and return a checksum of the rows that depends on neither their order nor the ranks."""
    probe = send(Random(Stream.VALIDATION_SUMMARY).normal(1, rows.n_columns, dtype=rows.dtype), rows.device)
    total, offset = probe.new_zeros(1, dtype=accumulation_dtype(rows.device)), rows.computed.offset
    for _, block in rows.blocks():
        total += matmul(block if offset is None else shifted(block, offset), probe).to(total.dtype).square().sum()
    return f"{rows.group.read(rows.group.all_reduce(total)[0])[0]:.6g}"


@dataclass(frozen=True)
class Validation:
    """`summary` identifies the rows for a checkpoint, and `centre` is what was taken off real targets."""

    predict: Callable[[Tensor, Tensor], Tensor]
    targets: Targets
    centre: Tensor
    summary: str

    def logits(self, models: list[tuple[Tensor, Tensor]]) -> list[Tensor]:
        """Return the logits for the centred targets of each (weights, uncentred bias on the host), from one pass."""
        weights, biases = zip(*models, strict=True)
        logits = self.predict(torch.cat(weights), torch.cat([bias - self.centre for bias in biases]))
        return pieces(logits, len(self.centre))


def open_validation(given: Any, data: TrainingData, model: Model, summarised: bool) -> Validation:
    """Read the rows once, before any solving, so that a fault in them shows early."""
    encoding, factors = data.declared_targets.encoding, data.declared_targets.class_factors
    settings, group = data.settings, data.rows.group
    form = replace(
        data.source.form, input_names=encoding.input_names, target_names=encoding.target_names, group_count=None
    )
    with group.together():
        if isinstance(given, tuple | list) and len(given) in (2, 3) and not is_batch(given[1]):
            source = open_source(given[0], given[1], given[2] if len(given) > 2 else None, replace(form, unpack=None))
        else:
            source = open_source(given, None, None, replace(form, unpack=None) if is_array(given) else form, group)
    rows = data.reader.open(source, data.rows.dtype, follows_data=False)[0]
    if rows.n_columns != data.rows.n_columns:
        raise ValueError(
            f"the validation rows have {rows.n_columns} features, and the training rows {data.rows.n_columns}"
        )
    summary = _summary(rows) if summarised else ""
    rows.survey()
    targets = encode_like(source, encoding, settings.loss.task, group)
    if settings.chooses_l2:
        targets = targets.without(rows.outliers_by_norm(targets.sample_weight))
    if factors is not None:  # a class that training never saw keeps its weight
        by_row = targets.sample_weight.new_tensor([*factors, 1])[targets.truth]
        targets = replace(targets, sample_weight=targets.sample_weight * by_row)
    if data.empty_classes is not None:
        targets = data.empty_classes.left_out_of(targets, stand_in=-1)
    return Validation(model.predictor(rows), targets, data.target_centre, summary)
