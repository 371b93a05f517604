"""The problem that a route is asked to solve: its data, its objective, and its description for the planner."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsketch.backend.precision import accumulation_dtype
from torchsketch.backend.transfers import send
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.linear import LinearModel
from torchsketch.fitting.model import Model
from torchsketch.fitting.reader import limits_of
from torchsketch.fitting.validation import Validation
from torchsketch.inputs.targets import Targets
from torchsketch.losses import Loss
from torchsketch.losses.masked import Masked
from torchsketch.planning.plan import Limits, Plan, Request, Shape
from torchsketch.planning.settings import Settings
from torchsketch.solvers.fused.passes import FusedLoss
from torchsketch.solvers.objective import Objective, typical_l2


@dataclass(frozen=True, kw_only=True)
class Problem:
    """What a route is asked to solve. `l2` is the one that was given, or else the default: one, or one an output."""

    settings: Settings
    data: TrainingData
    model: Model
    shape: Shape
    l2: tuple[float, ...]
    stored_dtype: torch.dtype
    validation: Validation | None
    _objectives: dict[torch.dtype, Objective] = field(default_factory=dict, init=False)

    @cached_property
    def _limits(self) -> Limits:
        return limits_of(self.data.reader.budget, self.data.rows.group)

    def request(self, chosen: Sequence[float] | None = None) -> Request:
        """Return the question for the planner. `chosen` is the result of the search for l2, if that has ended."""
        shape = self.shape
        if chosen is not None:
            earlier, later = (tail * hardest_l2(self.settings, self.l2) / min(chosen) for tail in shape.tail_variances)
            shape = replace(shape, tail_variances=(earlier, later))
        return Request(shape=shape, settings=self.settings, limits=self._limits, l2_is_chosen=chosen is not None)

    @property
    def linear(self) -> LinearModel:
        """The model, for a route that serves only linear heads."""
        assert isinstance(self.model, LinearModel)
        return self.model

    def parts(self, l2: Sequence[float]) -> list[tuple[float, Tensor | None]]:
        """Return sets of outputs that are solved together, with their l2. Their units are alike, so one tol suits."""
        if len(l2) == 1:
            return [(l2[0], None)]
        units, alike = [0] * len(l2), defaultdict(list)
        if self.settings.loss.task == "regression":
            units = self.data.target_spreads[self.data.l2_source_output].clamp_min(1e-300).log10().round().tolist()
        for output, key in enumerate(zip(l2, units, strict=True)):
            alike[key].append(output)
        return [(value, send(torch.tensor(outputs), self.data.rows.device)) for (value, _), outputs in alike.items()]

    def dtype(self, plan: Plan) -> torch.dtype:
        return torch.float64 if plan.float64 else self.model.dtype

    def objective(self, plan: Plan) -> Objective:
        if (dtype := self.dtype(plan)) not in self._objectives:
            self._objectives[dtype] = self._objective(dtype)
        return self._objectives[dtype]

    @property
    def _loss(self) -> Loss:
        return Masked(self.settings.loss) if self.data.lacks_targets else self.settings.loss

    def _centred_targets(self) -> Targets:
        targets = self.data.targets
        is_real = self.settings.loss.task == "regression"
        return replace(targets, truth=targets.truth - self.data.target_centre) if is_real else targets

    def _objective(self, dtype: torch.dtype) -> Objective:
        task, targets, rows = self.settings.loss.task, self._centred_targets(), self.data.rows
        precise = None
        if task == "regression" or targets.is_soft:
            precise = targets.for_loss(task, accumulation_dtype(rows.device), rows.device)
        return Objective(
            loss=self._loss,
            targets=targets.for_loss(task, dtype, rows.device) if precise is None else precise.to(dtype),
            precise_targets=precise,
            sample_weight=send(targets.sample_weight.to(dtype), rows.device),
            outputs=targets.encoding.outputs,
            n_rows=targets.n_rows,
            l2=typical_l2(self.l2),
            bias=self.settings.bias,
            group=rows.group,
        )

    def fused_loss(self, plan: Plan) -> FusedLoss:
        """Return the data term in the form that holds no n × k array."""
        targets, dtype, device = self._centred_targets(), self.dtype(plan), self.data.rows.device
        return FusedLoss(
            loss=self._loss,
            design=self.linear.working_design(plan),
            targets=targets.by_block(self.settings.loss.task, dtype, device),
            sample_weight=send(targets.sample_weight.to(dtype), device),
            outputs=targets.encoding.outputs,
            n_rows=targets.n_rows,
            bias=self.settings.bias,
        )

    def bias_offset(self, weights: Tensor) -> Tensor:
        """Return what centring the features and the targets took off the bias, in float64 on the host."""
        return self.data.target_centre - self.model.offset_logits(weights)

    def warm_point(self, weights: Tensor, bias: Tensor, classes: list[Any] | None) -> tuple[Tensor, Tensor] | None:
        """Return a head's weights and bias as a route starts from them; None if they are of another problem."""
        encoding, rows = self.data.declared_targets.encoding, self.data.rows
        fits = weights.shape == (encoding.outputs, self.shape.n_features) and classes in (None, encoding.classes)
        if not all(rows.group.gather(fits and bool(weights.isfinite().all() and bias.isfinite().all()))):
            return None
        if (empty := self.data.empty_classes) is not None:
            weights, bias = (part[send(empty.kept, part.device)] for part in (weights, bias))
        weights = rows.group.broadcast(self.model.from_head(weights.to(self.model.dtype, copy=True)))
        return weights, rows.group.gather(bias.cpu().double())[0]


def hardest_l2(settings: Settings, l2: Sequence[float]) -> float:
    """Return the weakest l2 that the fit is likely to meet.

    A search for real targets seldom ends less than a decade below the default. A classifier's often ends at the
    default, and growth can still hand over to another route if it does not.
    """
    return min(l2) / (10 if settings.l2 == "auto" and not settings.loss.saturates else 1)
