"""From the labels and weights that a source recorded to the tensors that a loss takes."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.data.arrays import as_tensor
from torchsketch.data.recorded import read_targets, read_weights
from torchsketch.data.sources import NO_ROWS_COUNT, Source
from torchsketch.ops.checks import one_of
from torchsketch.ops.group import ALONE, Group
from torchsketch.ops.products import pieces
from torchsketch.ops.transfers import send

ClassWeight = str | Mapping[Any, float] | Sequence[float] | None
_FEW_ROWS = 20  # up to which a class for nearly every row is no sign of a mistake


@dataclass(frozen=True)
class LabelEncoding:
    """How outputs relate to targets. `kind` is "classes", "multilabel", "values" or "value" (shape (n,))."""

    kind: str
    outputs: int
    classes: list[Any] | None = None
    input_names: list[str] | None = None  # of the columns of a frame that the fit was given
    target_names: list[str] | None = None
    row_shape: list[int] | None = None  # of one input, which tells a list of rows from a list of batches
    pooling: str | None = None  # that the fit used; None if it was saved before there was a choice
    hooks: list[str] | None = None  # the parts of the feature map whose output a hook changed
    input_scale: int | None = None  # the typical size of the inputs, as a power of two
    sizes_vary: bool = False  # whether the fit saw inputs of several sizes

    def decide(self, logits: Tensor) -> Tensor:
        """Return class indices (n,), or what the targets themselves look like, for logits (n, k)."""
        if self.kind == "classes":
            return (logits[:, 0] > 0).long() if self.outputs < len(self.classes or ()) else logits.argmax(1)
        if self.kind == "multilabel":
            return (logits > 0).long()
        return logits[:, 0] if self.kind == "value" else logits

    def labels(self, choices: Tensor) -> Tensor | np.ndarray:
        """Return what `decide` gave, with classes as their original labels."""
        if self.kind != "classes":
            return choices
        labels = np.array(self.classes)
        if labels.dtype.kind not in "bif":
            return labels[choices.cpu().numpy()]
        return send(torch.from_numpy(labels), choices.device)[choices]

    def indices(self, labels: np.ndarray) -> np.ndarray:
        """Return each label's place in `classes`, or −1."""
        known = np.array(self.classes)
        if len(labels) and (known.dtype.kind == "U") != (labels.dtype.kind == "U"):
            raise ValueError(f"the labels are like {labels[0].item()!r}, but the classes like {known[0].item()!r}")
        places = known.searchsorted(labels).clip(max=len(known) - 1)
        return np.where(known[places] == labels, places, -1)

    def truth(self, values: np.ndarray) -> Tensor:
        """Return targets in the form that `decide` gives, to score against. A missing one is NaN, or as a label −1."""
        if self.kind == "classes" and values.shape[1:] == (len(self.classes or ()),):  # probabilities
            return torch.from_numpy(values.argmax(1))
        wanted = () if self.kind == "classes" else (self.outputs,)
        table = values[:, None] if values.ndim == 1 and wanted else values
        if len(values) and table.shape[1:] != wanted:
            raise ValueError(f"the targets have shape {values.shape}, but the head has {self.outputs} outputs")
        if self.kind == "classes":
            return torch.from_numpy(self.indices(values))
        tensor = as_tensor(table.reshape(len(values), self.outputs), "y")
        if self.kind == "multilabel":
            return (tensor > 0).to(torch.int8).masked_fill_(tensor.isnan(), -1)
        return tensor.double()


def numbered(task: str, outputs: int) -> LabelEncoding:
    """Return the encoding of weights that come without one: classes count from 0."""
    if task == "regression":
        return LabelEncoding("value" if outputs == 1 else "values", outputs)
    return LabelEncoding("classes", outputs, list(range(max(outputs, 2))))


def _class_encoding(found: list[list[Any]], task: str, outputs: int | None, fewest: int) -> LabelEncoding:
    labels = {label for part in found for label in part}
    if len({isinstance(label, str) for label in labels}) > 1:
        raise TypeError("some ranks have text labels and others numbers, or some calls of partial_fit do")
    classes = sorted(labels)
    if len(classes) < fewest:
        raise ValueError(f"the labels hold only one class ({classes[0]!r}); a classifier needs at least two")
    least = 1 if task == "one_vs_all" and len(classes) == 2 else len(classes)
    if outputs in (None, least, len(classes)):
        return LabelEncoding("classes", outputs or least, classes)
    if outputs is not None and not isinstance(classes[0], str) and classes[0] >= 0 and classes[-1] < outputs:
        return LabelEncoding("classes", outputs, list(range(outputs)))
    raise ValueError(
        f"out_features={outputs}, but the labels hold {len(classes)} classes, from {classes[0]!r} to "
        f"{classes[-1]!r}; leave out_features out, or label the rows 0 to {(outputs or 0) - 1}"
    )


def _class_factors(class_weight: ClassWeight, classes: list[Any], totals: np.ndarray) -> np.ndarray:
    if isinstance(class_weight, str):
        one_of("class_weight", class_weight, ("balanced",))
        return np.divide(totals.sum() / np.count_nonzero(totals), totals, np.ones_like(totals), where=totals > 0)
    if hasattr(class_weight, "to_dict"):  # a series, which names its classes
        class_weight = class_weight.to_dict()  # type: ignore[union-attr]
    if isinstance(class_weight, Mapping):
        unknown = [label for label in class_weight if label not in classes]
        if unknown and any(label not in class_weight for label in classes):
            raise ValueError(f"class_weight names {unknown}, which the classes {classes} do not hold")
        class_weight = [class_weight.get(label, 1.0) for label in classes]
    factors = as_tensor(class_weight, "class_weight").double().cpu().numpy()
    if factors.shape != totals.shape or not (np.isfinite(factors) & (factors >= 0)).all():
        raise ValueError(f"class_weight needs a finite weight of at least 0 for each of {len(classes)} classes")
    return factors


def weightless_labels(class_weight: ClassWeight, seen: list[Any]) -> list[Any]:
    """Return the labels whose class has no weight, as far as the sorted labels `seen` so far can tell."""
    if class_weight is None or isinstance(class_weight, str):
        return []
    if hasattr(class_weight, "items"):
        return [label for label, weight in class_weight.items() if weight == 0]
    factors = as_tensor(class_weight, "class_weight").flatten().tolist()
    classes = seen if len(seen) == len(factors) else range(len(factors))
    return [label for label, factor in zip(classes, factors, strict=True) if factor == 0]


@dataclass(frozen=True)
class Targets:
    """This rank's targets, on the host. `truth` is as `LabelEncoding.truth` gives it."""

    encoding: LabelEncoding
    truth: Tensor
    sample_weight: Tensor  # float64, summing to one over all ranks
    n_rows: int  # rows on all ranks
    weighted_count: int  # those of positive weight
    total_weight: float  # as the user gave it
    class_factors: np.ndarray | None = None  # what `class_weight` came to
    dropped: int = 0  # rows on all ranks that were left out
    soft: Tensor | None = None  # probabilities (n, k) as the user gave them; `truth` is then the likeliest class
    smoothing: float = 0.0  # applied in `probabilities`, so that smoothed labels take no n × k memory
    soft_factors: Tensor | None = None  # (k,) class weights that tilt the probabilities, as in torch's cross_entropy

    @property
    def is_soft(self) -> bool:
        return self.soft is not None or self.smoothing > 0

    def probabilities(self, dtype: torch.dtype) -> Tensor:
        """Return soft or smoothed labels as (k, n)."""
        outputs = self.encoding.outputs
        if self.soft is None:
            table = (self.truth == torch.arange(outputs, device=self.truth.device)[:, None]).to(dtype)
        else:
            table = self.soft.T.to(dtype, copy=True, memory_format=torch.contiguous_format)
        if self.smoothing:
            table.mul_(1 - self.smoothing).add_(self.smoothing / outputs)
        if self.soft_factors is None:
            return table
        tilted = table * self.soft_factors.to(dtype)[:, None]
        totals = tilted.sum(0)
        return torch.where(totals > 0, tilted / totals, table)

    @cached_property
    def known(self) -> Tensor | None:
        """Which targets (n, k) are not missing; None if all of this rank's are there."""
        if self.encoding.kind == "classes":
            return None
        missing = self.truth < 0 if self.encoding.kind == "multilabel" else self.truth.isnan()
        return ~missing if missing.any() else None

    def shares(self) -> Tensor:
        """Return the weight (k,) of this rank's rows that have each label, or each class's share of soft labels."""
        outputs = self.encoding.outputs
        if self.truth.ndim == 1 and self.soft is None:
            shares = torch.bincount(self.truth, self.sample_weight, outputs).double()
        else:
            table = self.truth if self.soft is None else self.soft
            step = max((1 << 20) // outputs, 1)
            parts = zip(pieces(self.sample_weight, step), pieces(table, step), strict=True)
            shares = torch.stack([weights @ rows.clamp_min(0).double() for weights, rows in parts]).sum(0)
        return (1 - self.smoothing) * shares + self.smoothing / outputs * self.sample_weight.sum()

    def output(self, place: int) -> "Targets":
        """Return one output's targets. A class becomes a label that each row has or lacks."""
        if self.encoding.kind == "classes":
            truth = (self.truth == place + (self.encoding.outputs == 1)).to(torch.int8)[:, None]
        else:
            truth = self.truth[:, place : place + 1]
        encoding = LabelEncoding("values", 1) if self.encoding.classes is None else LabelEncoding("multilabel", 1, [0])
        sample_weight = self.sample_weight if self.known is None else self.sample_weight * self.known[:, place]
        soft = self.probabilities(torch.float64)[place, :, None].clone() if self.is_soft else None
        return replace(self, encoding=encoding, truth=truth, sample_weight=sample_weight, soft=soft, smoothing=0.0)

    def without(self, outliers: Tensor | None) -> "Targets":
        """Return the targets with zero weight on the rows of this mask."""
        return self if outliers is None else replace(self, sample_weight=self.sample_weight * ~outliers)

    def subset(self, rows: Tensor | slice) -> "Targets":
        soft = None if self.soft is None else self.soft[rows]
        return replace(self, truth=self.truth[rows], sample_weight=self.sample_weight[rows], soft=soft)

    def for_loss(self, task: str, dtype: torch.dtype, device: torch.device) -> Tensor:
        """Return the targets as `losses.base` describes them."""
        if self.is_soft:
            return send(self.probabilities(dtype), device)
        if task == "multiclass":
            return send(self.truth, device)
        if task == "regression":
            return send(self.truth.T.to(dtype).contiguous(), device)
        if self.encoding.kind == "multilabel":
            hits = self.truth.T.contiguous() > 0
        else:
            classes = torch.arange(self.encoding.outputs, device=self.truth.device) + (self.encoding.outputs == 1)
            hits = self.truth == classes[:, None]
        ones = send(hits, device).to(dtype)
        signs = ones if task == "one_hot" else ones.mul_(2).sub_(1)
        return signs if self.known is None else signs.masked_fill_(~send(self.known.T, device), torch.nan)

    def by_block(self, task: str, dtype: torch.dtype, device: torch.device) -> Callable[[Tensor | slice], Tensor]:
        """Return a function that gives `for_loss` of some rows. Labels move to the device; (n, k) tables stay here."""
        there, are_labels = self, self.truth.ndim == 1 and self.soft is None
        if are_labels:
            factors = None if self.soft_factors is None else send(self.soft_factors, device)
            there = replace(self, truth=send(self.truth, device), soft_factors=factors)

        def of_rows(rows: Tensor | slice) -> Tensor:
            rows = rows if isinstance(rows, slice) else send(rows, there.truth.device)
            some = replace(there, truth=there.truth[rows]) if are_labels else self.subset(rows)
            return some.for_loss(task, dtype, device)

        return of_rows


def agreed_encoding(
    source: Source,
    values: np.ndarray,
    task: str,
    outputs: int | None,
    classes: list[Any],
    group: Group,
    fewest: int = 2,
) -> tuple[LabelEncoding, bool]:
    """Return the encoding of all ranks' targets, and whether those are a table (n, k)."""
    labels = np.unique(values).tolist() if task != "regression" and values.ndim == 1 else []
    flat = all(part.ndim == 1 for part in source.targets)
    if not (seen := group.gather_given((values.shape[1:], flat, labels) if len(values) else None)):
        raise ValueError(NO_ROWS_COUNT if any(group.gather(source.dropped)) else "the data holds no targets")
    if len({part[0] for part in seen}) > 1:
        raise ValueError("the ranks' targets differ in shape")
    shape, flat, _ = seen[0]
    if task != "regression" and not shape:
        encoding = _class_encoding([classes, *(part[2] for part in seen)], task, outputs, fewest)
    elif task == "regression":
        encoding = LabelEncoding("value" if flat else "values", shape[0] if shape else 1)
    else:
        encoding = LabelEncoding("multilabel" if task == "one_vs_all" else "classes", shape[0], list(range(shape[0])))
    if outputs not in (None, encoding.outputs):
        raise ValueError(f"out_features={outputs}, but the targets have {encoding.outputs} columns")
    names = [part for part in group.gather((source.input_names, source.target_names)) if any(part)]
    if any(part != names[0] for part in names):
        raise ValueError("the ranks' columns differ in their names or order")
    encoding = replace(encoding, input_names=names[0][0], target_names=names[0][1]) if names else encoding
    return replace(encoding, row_shape=next(iter(group.gather_given(source.row_shape or None)), None)), bool(shape)


def encode_targets(
    source: Source,
    task: str,
    outputs: int | None,
    classes: list[Any],
    class_weight: ClassWeight,
    smoothing: float,
    group: Group,
) -> Targets:
    """Agree on the classes with the other ranks, and encode a fully recorded source. `classes` need no rows."""
    with group.together():
        values = read_targets(source, task)
        sample_weight = read_weights(source, len(values))
    encoding, is_table = agreed_encoding(source, values, task, outputs, classes, group)
    truth = encoding.truth(values)
    if source.form.allows_missing and is_table:
        counts = np.sum(group.gather((values == values).reshape(len(values), encoding.outputs).sum(0)), 0)
        if not counts.all():
            raise ValueError(f"every target of output {int(counts.argmin())} is missing; leave that column out")
    soft, factors, soft_factors, found = None, None, None, 0
    if encoding.kind == "classes" and encoding.classes is not None:
        soft = values.reshape(len(values), encoding.outputs).astype(np.float64) if is_table else None
        own = np.bincount(truth.numpy(), sample_weight, len(encoding.classes)) if soft is None else sample_weight @ soft
        totals: Any = np.sum(group.gather(own), 0, np.float64)
        if class_weight is not None and totals.any():
            factors = _class_factors(class_weight, encoding.classes, totals)
            totals = totals * factors
            by_row = factors[truth.numpy()] if soft is None else soft @ factors
            sample_weight = sample_weight * ((1 - smoothing) * by_row + smoothing * factors.mean())
            if task == "multiclass" and (smoothing or soft is not None):
                soft_factors = torch.from_numpy(factors)
        if (found := int(np.count_nonzero(totals))) == 1:
            raise ValueError("only one class has rows of positive weight; a classifier needs at least two classes")
    elif class_weight is not None:
        raise ValueError("class_weight needs one class label a row; use sample_weight instead")
    mine = len(sample_weight), int(np.count_nonzero(sample_weight)), float(sample_weight.sum()), source.dropped
    count, weighted, total, dropped = map(sum, zip(*group.gather(mine), strict=True))
    if not 0 < total < np.inf:
        raise ValueError("the sample weights are all zero, or their sum overflows")
    if not is_table and count > _FEW_ROWS and found > count / 2:
        warnings.warn(
            f"the {count:,} rows have {found:,} different labels, so most classes have a single row. Are they "
            "an id column, or real targets, which need a loss such as 'squared'?",
            stacklevel=2,
        )
    shares, table = torch.from_numpy(sample_weight / total), None if soft is None else torch.from_numpy(soft)
    return Targets(encoding, truth, shares, count, weighted, total, factors, dropped, table, smoothing, soft_factors)


def encode_like(source: Source, encoding: LabelEncoding, task: str, group: Group = ALONE) -> Targets:
    """Encode a recorded source with a known `encoding`. A label outside its classes becomes −1."""
    with group.together():
        values = read_targets(source, task)
        truth = encoding.truth(values)
        sample_weight = torch.from_numpy(read_weights(source, len(values)))
    count, total = map(sum, zip(*group.gather((len(sample_weight), float(sample_weight.sum()))), strict=True))
    if not total > 0:
        raise ValueError("there are no rows of positive weight to score")
    soft = encoding.kind == "classes" and any(group.gather(values.ndim == 2))
    probabilities = torch.from_numpy(values).double().view(len(values), encoding.outputs) if soft else None
    return Targets(encoding, truth, sample_weight / total, int(count), int(count), total, soft=probabilities)


# Classes without rows, or without weight, which a softmax with a bias would drive to a bias of −∞.
# Their weights are zero at that limit, and the other classes' are those of the problem without them. So they are left
# out of the fit, and come back afterwards with a bias that is just low enough not to matter.


@dataclass(frozen=True)
class EmptyClasses:
    declared: LabelEncoding  # with all classes
    kept: Tensor  # the places of those that have weight, on the host

    @property
    def count(self) -> int:
        return self.declared.outputs - len(self.kept)

    def left_out_of(self, targets: Targets, stand_in: int) -> Targets:
        """Return the targets of the smaller problem, in which a row of an empty class has the label `stand_in`."""
        places = self.kept.new_full((self.declared.outputs + 1,), stand_in)  # the last is for a label of −1
        places[self.kept] = torch.arange(len(self.kept))
        classes = [(self.declared.classes or [])[place] for place in self.kept.tolist()]
        return replace(
            targets,
            encoding=replace(self.declared, outputs=len(classes), classes=classes),
            truth=places[targets.truth],
            class_factors=None if targets.class_factors is None else targets.class_factors[self.kept.numpy()],
            soft=None if targets.soft is None else targets.soft[:, self.kept],
            soft_factors=None if targets.soft_factors is None else targets.soft_factors[self.kept],
        )

    def put_back(self, values: Tensor, below: float = 0) -> Tensor:
        """Return `values` (kept, …) with a row for each empty class, which lies so far `below` their mean."""
        whole = (values.mean(0) - below).expand(self.declared.outputs, *values.shape[1:]).clone()
        whole[send(self.kept, values.device)] = values
        return whole

    def depth(self, cost: float) -> float:
        """Return how far below the mean logit the empty classes must lie, to add at most `cost` to each row's loss.

        By Jensen's inequality, the others' exponentials sum to at least their number times that of their mean.
        """
        return math.log(self.count / (len(self.kept) * cost))


def find_empty_classes(targets: Targets, group: Group) -> EmptyClasses | None:
    shares = group.host_all_reduce(targets.shares())
    if targets.soft_factors is not None:
        shares = shares * targets.soft_factors
    return None if shares.all() else EmptyClasses(targets.encoding, shares.nonzero()[:, 0])
