"""Building the space in which a linear head is fitted."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsketch.backend.matrix import Matrix, Promoted, Sample
from torchsketch.fitting.defaults import row_spread
from torchsketch.fitting.model import Model, track_count
from torchsketch.fitting.plan import (
    Shape,
    automatic_size,
    plan_subspace,
    sharpened,
    whole_hessian_is_cheap,
    whole_is_cheaper,
)
from torchsketch.fitting.session import Session
from torchsketch.sketches.embeddings import take_sketch
from torchsketch.sketches.linear import FullSpace, LinearSubspace, range_basis
from torchsketch.sketches.subspace import Room, Space
from torchsketch.solvers.newton import Newton
from torchsketch.stream.rows import Rows

_SPARSE_WIDTH = 256  # up to which a sparse A is no larger dense than AQ would be


class LinearModel(Model):
    def __init__(self, session: Session, promoted: bool = False) -> None:
        self._session, self.scale = session, None
        self._rows = work = Promoted(session.rows) if promoted else session.rows
        self.dtype, self._promoted = work.dtype, promoted
        settings, rows, monitor = session.settings, session.rows, session.reading.monitor
        size = settings.sketch_size or automatic_size(
            settings, session.front.features, rows.width, rows.kept, rows.sparse
        )
        lengths = rows.group.gather(session.source.length)
        outputs = session.targets.coding.outputs if session.labelled_early else session.front.out_features or 1
        if settings.sketch.whitened:  # more columns than this add nothing, but leave room for collisions
            size = min(size, 2 * rows.width, *([] if None in lengths else [2 * sum(filter(None, lengths))]))
        may_skip = settings.grows and settings.sketch_size is None
        sketch = None
        with monitor.stage("sketch"):
            if not (may_skip and self._is_narrow(size, outputs)):
                size, _ = self._plan(size, session.source.length or 0, outputs)
                sketch = take_sketch(settings.sketch, work, size, session.random(1))
            rows.survey()
            outputs = session.targets.coding.outputs
            squares = torch.stack([rows.raw_norms, rows.norms]).square() @ session.weights
            self.mean_square, centred_square = rows.group.sum(squares).tolist()
            if settings.standardize:
                moments = session.moments
                self.scale = moments.scale().to(rows.dtype).to(work.dtype)
                varying, mean = (moments.variance > 0).sum(), moments.mean * self.scale
                self.mean_square = float(varying + (0 if settings.bias else mean.square().sum()))
                centred_square = float(
                    varying + (mean if rows.offset is None else mean - rows.offset * self.scale).square().sum()
                )
            self.row_norm = centred_square**0.5
            whole = self._whole(outputs) if may_skip and self._is_narrow(size, outputs) else None
            if whole is not None:
                self.space = whole
                return
            size, sample = self._sharpening(size, outputs)
            size, room = self._plan(size, rows.count, outputs)
            basis = take_sketch(settings.sketch, work, size, session.random(1)) if sketch is None else sketch[:size]
            del sketch
            if settings.sketch.adaptive and self.scale is not None:
                basis *= self.scale
            if sample is not None:
                basis = range_basis(basis, sample, 1, self.scale)
            elif settings.sketch.whitened:
                basis = range_basis(basis, work, settings.power_iterations, self.scale)
        with monitor.stage("project"):
            self.space = LinearSubspace(
                basis,
                work,
                room,
                session.random(2),
                costly=not rows.kept,
                scale=self.scale,
                orthonormal=settings.sketch.whitened,
            )
            self.space.row_norm = self.row_norm

    def _shape(self, count: int, outputs: int) -> Shape:
        rows = self._session.rows
        return Shape(
            count,
            rows.width,
            outputs,
            track_count(self._session.settings, not rows.kept, self._session.folds if rows.passes else 1),
            self.dtype,
        )

    def _plan(self, size: int, count: int, outputs: int) -> tuple[int, Room]:
        settings, reading = self._session.settings, self._session.reading
        fixed = settings.sketch_size is not None
        return plan_subspace(self._shape(count, outputs), reading.budget, reading.group, size, fixed, settings.grows)

    def _sharpening(self, size: int, outputs: int) -> tuple[int, Sample | None]:
        """Return the sketch's size, and the rows for a cheap power iteration if one pays."""
        session, matrix = self._session, None if self._promoted else self._session.rows.matrix
        count = session.targets.count
        smaller, wanted = sharpened(session.settings, size, count, outputs)
        if not all(session.rows.group.gather(wanted > 0 and matrix is not None)) or matrix is None:
            return size, None
        return smaller, Sample(matrix, session.random(6).permutation(matrix.count)[: wanted * matrix.count // count])

    def _is_narrow(self, size: int, outputs: int) -> bool:
        rows = self._session.rows
        if rows.sparse:
            return rows.width <= _SPARSE_WIDTH
        return whole_is_cheaper(size, outputs, rows.width) if rows.kept else rows.width <= size

    def _whole(self, outputs: int) -> Space | None:
        """Return the full space, if A is or can be one tensor and its solver fits."""
        rows, budget = self._session.rows, self._session.reading.budget
        shape, matrix = (
            self._shape(rows.count, outputs),
            rows.matrix if self.scale is None and not self._promoted else None,
        )
        copy = 0 if matrix is not None else rows.count * rows.width * self.dtype.itemsize
        fits = copy + shape.logits_bytes() + shape.solver_bytes(rows.width) <= budget.on_device
        ranks = rows.group.gather((fits, matrix is None))
        if not all(fit for fit, _ in ranks):
            return None
        if matrix is None or any(lacks for _, lacks in ranks):
            values = self._rows.gathered()
            matrix = Matrix(values if self.scale is None else values.mul_(self.scale), group=rows.group)
        space = FullSpace(matrix, rows.passes)
        space.row_norm = self.row_norm
        return space

    def whole_space(self, size: int, far: bool) -> Space | None:
        rows, settings, targets = self._session.rows, self._session.settings, self._session.targets
        free = settings.sketch_size is None and settings.solver == Newton() and rows.kept
        quicker = far and free and whole_hessian_is_cheap(targets.count, targets.coding.outputs, rows.width)
        worth = quicker or (size >= 0.6 * rows.width if rows.kept else size >= rows.width and not settings.sketch_size)
        return self._whole(targets.coding.outputs) if worth and not rows.sparse else None

    @property
    def cache(self) -> str:
        return self._session.rows.cache

    def unscaled(self, weights: Tensor) -> Tensor:
        """Fold the standardisation into the weights. Its centring needs nothing: the bias has absorbed it."""
        return weights if self.scale is None else weights * self.scale

    def rounded(self, weights: Tensor, dtype: torch.dtype) -> Tensor:
        stored = self.unscaled(weights).to(dtype).to(weights.dtype)
        return stored if self.scale is None else stored / self.scale

    def spread(self) -> float:
        session = self._session
        return self.mean_square if self.scale is not None else row_spread(session.moments, session.settings.bias)

    def offset_logits(self, weights: Tensor) -> Tensor:
        return self._session.rows.offset_logits(self.unscaled(weights))

    def mean_row(self) -> Tensor:
        mean = self._session.moments.mean.to(self.dtype)
        return mean if self.scale is None else mean * self.scale

    def predictor(self, rows: Rows) -> Callable[[Tensor], Tensor]:
        def predict(weights: Tensor) -> Tensor:
            weights = self.unscaled(weights).to(rows.dtype)
            return rows.times(weights).cpu().double() + rows.offset_logits(weights)[:, None]

        return predict
