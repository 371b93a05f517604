"""What a route needs to know of a linear or a kernel model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsketch.data.kernel_rows import KernelRows
from torchsketch.data.moments import Moments
from torchsketch.data.rows import Rows
from torchsketch.features.kernel_learning import LEARNING_ROWS, CalibrationTargets, learn_kernel
from torchsketch.features.kernels import Kernel, check_gamma
from torchsketch.fit.data import TrainingData, row_spread
from torchsketch.fit.plan import Plan
from torchsketch.ops.devices import HOST
from torchsketch.ops.linalg import orthonormalise
from torchsketch.ops.matrix import Design, Promoted, RowBlocks, Sample
from torchsketch.ops.memory import Budget, allocate, allocate_on_disk
from torchsketch.ops.random import Random, Stream
from torchsketch.ops.transfers import send, send_like
from torchsketch.spaces.embeddings import draw_whole, take_sketch
from torchsketch.spaces.kernel import sketched_kernel
from torchsketch.spaces.linear import LinearSubspace, range_basis
from torchsketch.spaces.spectrum import SPECTRUM_ROWS, sampled_spectrum
from torchsketch.spaces.subspace import ColumnBudget, Subspace


@dataclass(frozen=True)
class Model(ABC):
    dtype: torch.dtype
    cache: str  # where A or the kernel is kept, as the report gives it
    mean_square: float  # the mean squared norm of the rows of A, before any centring
    row_norm: float = 0.0  # their root mean square as the solver sees them
    bounded: bool = False  # whether all rows of A have the same norm, as under a radial kernel

    @abstractmethod
    def spread(self) -> float:
        """Return the mean squared distance of A's rows from their centre, which sets the default l2."""

    @abstractmethod
    def subspace(self, plan: Plan, data: TrainingData, sketch: Tensor | None, start: Tensor | None) -> Subspace:
        """Return Q and AQ (Algorithm 1, steps 1 and 2). A `sketch` from the first pass is overwritten.

        Weights to `start` from may join Q at once, which saves a pass.
        """

    @abstractmethod
    def predictor(self, rows: Rows) -> Callable[[Tensor, Tensor], Tensor]:
        """Return the function from weights, and a bias in float64 on the host, to their logits on other `rows`."""

    @abstractmethod
    def tensors(self, weights: Tensor) -> dict[str, Tensor]:
        """Return what the head stores, but for the bias."""

    def tail_variances(self, random: Random) -> list[float]:
        return [0.0, 0.0]

    def offset_logits(self, weights: Tensor) -> Tensor:
        """Return what centring the features took off the logits, in float64 on the host."""
        return torch.zeros(len(weights), dtype=torch.float64, device="cpu")

    def from_head(self, weights: Tensor) -> Tensor:
        """Return a head's weights in the solver's coordinates."""
        return weights

    def constant_direction(self) -> Tensor | None:
        """Return weights whose logits are about 1 on every uncentred row, if the model has such."""
        return None

    def rounded(self, weights: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the weights as a head of `dtype` will hold them."""
        return weights.to(dtype).to(weights.dtype)


def column_budget(plan: Plan, dtype: torch.dtype, budget: Budget) -> ColumnBudget:
    def memory(extent: tuple[int, int]) -> Tensor:
        if plan.projection_in == "disk" and budget.folder is not None:
            return allocate_on_disk(extent, dtype, budget.folder)
        return allocate(extent, dtype, budget.device if plan.projection_in == "device" else HOST)

    return ColumnBudget(plan.capacity, memory)


# The linear model: A is the features, with their columns scaled if they are standardised.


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

    def subspace(self, plan: Plan, data: TrainingData, sketch: Tensor | None, start: Tensor | None) -> Subspace:
        design, matrix, settings = self.working_design(plan), self.rows.matrix, data.settings
        rows, kind, size = design.rows, settings.sketch, plan.sketch_size or 1
        columns = column_budget(plan, rows.dtype, data.reader.budget)
        with self.rows.monitor.stage("sketch"):
            basis = None if sketch is None else sketch[:size].to(rows.dtype)
            del sketch
            if basis is None or len(basis) < size:
                basis = take_sketch(kind, rows, size, data.random(Stream.SKETCH))
            if kind.adaptive and design.scale is not None:
                basis *= design.scale
            if plan.power_rows and matrix is not None:
                count = plan.power_rows * matrix.n_rows // sum(rows.group.gather(matrix.n_rows))
                sample = Sample(matrix, data.random(Stream.POWER_ITERATION).permutation(matrix.n_rows)[:count])
                basis = range_basis(basis, replace(design, rows=sample), 1)
            elif kind.whitened:
                basis = range_basis(basis, design, settings.power_iterations)
            if start is not None and len(basis) + len(start) <= columns.limit:
                basis = torch.cat([basis, orthonormalise(start.to(basis.dtype), basis, rows.group)])
        with self.rows.monitor.stage("project"):
            random, expensive = data.random(Stream.PREVIEW), not all(rows.group.gather(self.rows.store.kept))
            space = LinearSubspace(basis, design, columns, random, expensive=expensive, orthonormal=kind.whitened)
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


# The kernel model: A is implicit, and K = AAᵀ.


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

    def subspace(self, plan: Plan, data: TrainingData, sketch: Tensor | None, start: Tensor | None) -> Subspace:
        settings, columns = data.settings, column_budget(plan, self.dtype, data.reader.budget)
        with self.matrix.monitor.stage("sketch"):
            size, random = plan.sketch_size or 1, data.random(Stream.SKETCH)
            sketch = draw_whole(settings.sketch, len(self.points), size, self.dtype, random)
            return sketched_kernel(sketch, self.matrix, settings.power_iterations, columns)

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
