"""Tokens and pixels: every position along the other axes of an input's features is a row."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.backbones.bundle import Inputs
from torchsketch.backbones.frozen import Frozen
from torchsketch.backbones.outputs import features_last


def _moved(values: Any, source: int, destination: int) -> Any:
    return (torch.movedim if isinstance(values, Tensor) else np.moveaxis)(values, source, destination)  # type: ignore[operator]


@dataclass(frozen=True)
class Positions:
    """Runs the backbone batch by batch, so that a source can drop ignored positions before anything keeps them."""

    features: Frozen | None
    axis: int
    shapes: list[tuple[int, ...]] = field(default_factory=list)  # of each batch's positions, where there are no targets

    def rows(
        self, inputs: Inputs, targets: Any, sample_weight: Tensor | None, where: str
    ) -> tuple[Tensor, Any, Tensor | None]:
        if self.features is not None:
            inputs = self.features.block(inputs, len(inputs))
        assert isinstance(inputs, Tensor)
        features = features_last(inputs, self.axis)
        shape, rows = tuple(features.shape[:-1]), features.flatten(0, -2)
        if targets is None:
            self.shapes.append(shape)
        else:
            if targets.ndim == features.ndim:  # several outputs, along the same axis
                targets = _moved(targets, self.axis, -1)
            if tuple(targets.shape[: len(shape)]) != shape or targets.ndim > features.ndim:
                raise ValueError(
                    f"with feature_axis={self.axis}, {where} needs a target for each of {shape} positions, not "
                    f"{tuple(targets.shape)}"
                )
            targets = targets.reshape(len(rows), *targets.shape[len(shape) :])
        if sample_weight is not None:
            if sample_weight.ndim > 1 and tuple(sample_weight.shape) != shape:
                raise ValueError(
                    f"{where} needs a weight for each input or each of {shape} positions, not "
                    f"{tuple(sample_weight.shape)}"
                )
            by_input = sample_weight.view(*sample_weight.shape, *[1] * (len(shape) - sample_weight.ndim))
            sample_weight = by_input.expand(shape).reshape(-1)
        return rows, targets, sample_weight

    def restore(self, values: Any) -> Any:
        """Give results (rows, …) the inputs' shape again: a list with one for each input, if their sizes differ."""
        parts, start = [], 0
        for shape in self.shapes:
            stop = start + int(np.prod(shape))
            part, start = values[start:stop].reshape(*shape, *values.shape[1:]), stop
            parts.append(_moved(part, -1, self.axis) if values.ndim > 1 else part)
        if len({shape[1:] for shape in self.shapes}) > 1:
            return [part[row] for part in parts for row in range(len(part))]
        return (torch.cat if isinstance(values, Tensor) else np.concatenate)(parts or [values])  # type: ignore[operator,arg-type]
