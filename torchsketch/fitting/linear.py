"""The linear model: A is the features, with their columns scaled if they are standardised."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsketch.backend.design import Design
from torchsketch.backend.linalg import orthonormalise
from torchsketch.backend.matrix import Promoted, Sample
from torchsketch.backend.random import Random, Stream
from torchsketch.backend.transfers import send, send_like
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.default_l2 import row_spread
from torchsketch.fitting.model import Model, column_budget
from torchsketch.planning.plan import Plan
from torchsketch.sketches.embeddings import take_sketch
from torchsketch.sketches.linear import LinearSubspace, range_basis
from torchsketch.sketches.spectrum import SPECTRUM_ROWS, sampled_spectrum
from torchsketch.sketches.subspace import Subspace
from torchsketch.stream.rows import Rows


@dataclass(frozen=True, kw_only=True)
class LinearModel(Model):
    rows: Rows
    design: Design  # the same rows, with their scale
    data: TrainingData

    def working_design(self, plan: Plan) -> Design:
        """Return A in the type that the plan computes in."""
        return replace(self.design, rows=Promoted(self.rows)) if plan.float64 else self.design

    def spread(self) -> float:
        if self.design.scale is not None:
            return self.mean_square
        return row_spread(self.data.inliers.moments, self.data.settings.bias)

    def tail_variances(self, random: Random) -> list[float]:
        """Return `sampled_spectrum`, as the first rank with enough rows finds it."""
        matrix, found = self.rows.matrix, None
        if matrix is not None and matrix.n_rows > SPECTRUM_ROWS:
            found = sampled_spectrum(self.design.scaled(matrix.take(random.permutation(matrix.n_rows)[:SPECTRUM_ROWS])))
        return next(iter(self.rows.group.gather_given(found)), [0.0, 0.0])

    def subspace(self, plan: Plan, data: TrainingData, sketches: list[Tensor], start: Tensor | None) -> Subspace:
        design, matrix, settings = self.working_design(plan), self.rows.matrix, data.settings
        rows, sketch, size = design.rows, settings.sketch, plan.sketch_size or 1
        capacity = column_budget(plan, rows.dtype, data.reader.budget)
        with self.rows.monitor.stage("sketch"):
            basis = sketches.pop()[:size].to(rows.dtype) if sketches else None
            if basis is None or len(basis) < size:
                basis = take_sketch(sketch, rows, size, data.random(Stream.SKETCH))
            if sketch.adaptive and design.scale is not None:
                basis *= design.scale
            if plan.power_rows and matrix is not None:
                count = plan.power_rows * matrix.n_rows // sum(rows.group.gather(matrix.n_rows))
                sample = Sample(matrix, data.random(Stream.POWER_ITERATION).permutation(matrix.n_rows)[:count])
                basis = range_basis(basis, replace(design, rows=sample), 1)
            elif sketch.whitened:
                basis = range_basis(basis, design, settings.power_iterations)
            if start is not None and len(basis) + len(start) <= capacity.limit:
                basis = torch.cat([basis, orthonormalise(start.to(basis.dtype), basis, rows.group)])
        with self.rows.monitor.stage("project"):
            random, expensive = data.random(Stream.PREVIEW), not all(rows.group.gather(self.rows.store.kept))
            space = LinearSubspace(basis, design, capacity, random, expensive=expensive, orthonormal=sketch.whitened)
            space.project()
        return space

    def from_head(self, weights: Tensor) -> Tensor:
        return self.design.unscaled(weights)

    def tensors(self, weights: Tensor) -> dict[str, Tensor]:
        """Fold the standardisation into the weights. Its centring needs nothing, as the bias has absorbed it."""
        return {"weight": self.design.scaled(weights)}

    def rounded(self, weights: Tensor, dtype: torch.dtype) -> Tensor:
        return self.design.unscaled(self.design.scaled(weights).to(dtype).to(weights.dtype))

    def offset_logits(self, weights: Tensor) -> Tensor:
        return self.rows.offset_logits(self.design.scaled(weights))

    def constant_direction(self) -> Tensor:
        """Return the multiple (d,) of the mean row whose logits are nearest to 1. That takes a pass."""
        rows, mean = self.rows, self.design.scaled(send(self.data.moments.mean, self.rows.device))
        sample_weight = send_like(self.data.targets.sample_weight, mean)
        logits = rows.matmul(self.design.scaled(mean).to(rows.dtype)[None])[0].to(mean.dtype)
        logits += mean @ mean - rows.group.all_reduce((logits @ sample_weight)[None])  # as if the rows were not centred
        first, second = rows.group.read(rows.group.all_reduce(torch.stack([logits, logits.square()]) @ sample_weight))
        return mean * (first / second if second else 0)

    def predictor(self, rows: Rows) -> Callable[[Tensor, Tensor], Tensor]:
        def predict(weights: Tensor, bias: Tensor) -> Tensor:
            weights = self.design.scaled(weights).to(rows.dtype)
            bias = send((bias + rows.offset_logits(weights)).to(rows.dtype), rows.device)
            return rows.matmul(weights).add_(bias[:, None])

        return predict


def linear_model(data: TrainingData) -> LinearModel:
    """Describe rows whose first pass has been taken."""
    rows, sample_weight, scale, offset = data.rows, data.targets.sample_weight, None, data.rows.computed.offset
    squares = torch.stack([rows.raw_norms, rows.norms]).square() @ sample_weight.to(rows.dtype)
    mean_square, centred_square = rows.group.host_all_reduce(squares).tolist()
    if data.settings.standardize:
        usual, found = data.inliers.moments, data.moments
        scale, varying = usual.scale().to(rows.dtype), (usual.variance > 0).sum()
        mean_square = float(varying + (0 if data.settings.bias else (usual.mean * scale).square().sum()))
        mean = found.mean if offset is None else found.mean - offset.cpu()
        centred_square = float(((found.variance + mean.square()) * scale.square()).sum())
    design = Design(rows, None if scale is None else send(scale, rows.device), centred_square**0.5)
    return LinearModel(rows.dtype, rows.store.name, mean_square, design.row_norm, rows=rows, design=design, data=data)
