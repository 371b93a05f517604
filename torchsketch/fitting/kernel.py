"""The kernel model: A is implicit, and K = AAᵀ."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsketch.backend.devices import HOST
from torchsketch.backend.matrix import RowBlocks
from torchsketch.backend.random import Random, Stream
from torchsketch.backend.transfers import send
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.default_l2 import row_spread
from torchsketch.fitting.model import Model, column_budget
from torchsketch.kernels.kernel import Kernel
from torchsketch.kernels.learning import LEARNING_ROWS, learn_kernel
from torchsketch.kernels.radial import check_gamma
from torchsketch.kernels.targets import CalibrationTargets
from torchsketch.planning.plan import Plan
from torchsketch.sketches.embeddings import draw_whole
from torchsketch.sketches.kernel import sketched_kernel
from torchsketch.sketches.subspace import Subspace
from torchsketch.stream.kernel_rows import KernelRows
from torchsketch.stream.moments import Moments
from torchsketch.stream.rows import Rows


@dataclass(frozen=True, kw_only=True)
class KernelModel(Model):
    """The kernel sees (features − `shift`)·`scale`; `points` are the training rows in that form."""

    kernel: Kernel
    matrix: KernelRows
    points: Tensor
    shift: Tensor
    scale: Tensor
    gamma: Tensor
    column_gammas: Tensor | None  # which `scale` holds already
    linear_spread: float | None  # the linear kernel's default l2 is the linear head's

    def spread(self) -> float:
        return self.mean_square if self.linear_spread is None else self.linear_spread

    def subspace(self, plan: Plan, data: TrainingData, sketches: list[Tensor], start: Tensor | None) -> Subspace:
        settings, capacity = data.settings, column_budget(plan, self.dtype, data.reader.budget)
        with self.matrix.monitor.stage("sketch"):
            size, random = plan.sketch_size or 1, data.random(Stream.SKETCH)
            sketch = draw_whole(settings.sketch, len(self.points), size, self.dtype, random)
            return sketched_kernel(sketch, self.matrix, settings.power_iterations, capacity)

    def tensors(self, weights: Tensor) -> dict[str, Tensor]:
        return {
            "weight": weights,
            "points": self.points,
            "shift": self.shift,
            "scale": self.scale,
            "fitted_gamma": self.gamma if self.column_gammas is None else self.column_gammas,
        }

    def predictor(self, rows: Rows) -> Callable[[Tensor, Tensor], Tensor]:
        points = rows.gathered().to(self.dtype).sub_(self.shift).mul_(self.scale)
        return lambda weights, bias: (self.kernel.expand(points, self.points, self.gamma, weights).cpu() + bias).T


def _column_gammas(kernel: Kernel, points: Tensor, data: TrainingData) -> Tensor:
    targets, settings = data.targets, data.settings
    if kernel.gamma != "learned":
        return points.new_tensor(check_gamma(kernel.gamma, points.shape[1]))
    order = Random(settings.seed, Stream.CALIBRATION).permutation(len(points))
    places = order[targets.sample_weight[order] > 0][:LEARNING_ROWS]
    some = targets.subset(places)
    values = some.for_loss("regression" if some.encoding.classes is None else "one_hot", torch.float64, HOST).T
    groups = None if data.group_count is None else data.keys[places]
    sample_targets = CalibrationTargets(values, some.sample_weight, groups, data.rows.monitor.start_learning)
    return learn_kernel(points[send(places, points.device)], sample_targets, str(kernel.kind), settings.seed).gamma


def kernel_model(kernel: Kernel, rows: RowBlocks, data: TrainingData, keep: bool) -> KernelModel:
    """Gather the points from `rows`, which are those of `data` in some type, and choose γ."""
    settings, budget, moments = data.settings, data.reader.budget, data.inliers.moments
    moments = Moments(send(moments.mean, rows.device), send(moments.variance, rows.device))
    sample_weight = data.targets.without(data.inliers.outliers).sample_weight
    sample_weight = send((sample_weight / sample_weight.sum()).to(rows.dtype), rows.device)
    standardize = bool(settings.standardize)
    centred = kernel.is_centred(settings.bias)
    scale = moments.scale().to(rows.dtype) if standardize else sample_weight.new_ones(rows.n_columns)
    shift = moments.mean.to(rows.dtype) * (centred or standardize)
    budget.require(
        rows.n_rows * rows.n_columns * rows.dtype.itemsize, "the kernel's points", "use fewer rows or features"
    )
    points = rows.gathered().sub_(shift).mul_(scale)
    by_column = _column_gammas(kernel, points, data) if kernel.by_column else None
    if by_column is not None:
        factors = by_column if kernel.kind == "laplacian" else by_column.sqrt()
        points, scale = points.mul_(factors), scale * factors
    moments = Moments((moments.mean - shift) * scale, moments.variance * scale.square())
    gamma = kernel.choose_gamma(points, sample_weight, moments.variance if centred else None, shift)
    matrix = KernelRows(
        points, kernel.with_outlier_radius(points, sample_weight), gamma, keep, budget, data.rows.monitor
    )
    return KernelModel(
        dtype=points.dtype,
        cache=matrix.cache,
        bounded=kernel.is_radial,
        kernel=kernel,
        matrix=matrix,
        points=points,
        shift=shift,
        scale=scale,
        gamma=gamma,
        column_gammas=by_column,
        mean_square=float(matrix.diagonal @ sample_weight),
        linear_spread=row_spread(moments, settings.bias) if kernel.kind == "linear" else None,
    )
