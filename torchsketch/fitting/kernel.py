"""Building the space in which a kernel head is fitted."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsketch.features.kernels import Kernel
from torchsketch.fitting.defaults import row_spread
from torchsketch.fitting.model import Model, track_count
from torchsketch.fitting.plan import ONE_SHOT, Shape, plan_subspace
from torchsketch.fitting.session import Session
from torchsketch.sketches.embeddings import draw_whole
from torchsketch.sketches.kernel import KernelSubspace
from torchsketch.stream.kernel_rows import KernelRows
from torchsketch.stream.moments import Moments
from torchsketch.stream.rows import Rows


class KernelModel(Model):
    """The kernel sees (features − `shift`)·`scale`; `points` are the training rows in that form."""

    def __init__(self, session: Session, kernel: Kernel, promoted: bool = False) -> None:
        settings, rows, budget, monitor = (
            session.settings,
            session.rows,
            session.reading.budget,
            session.reading.monitor,
        )
        self._kernel, self._session, self.dtype = kernel, session, torch.float64 if promoted else rows.dtype
        with monitor.stage("prepare"):
            moments, weights = session.moments, session.weights
            centred = (
                kernel.kind in ("gaussian", "laplacian") if session.old_defaults else kernel.is_centred(settings.bias)
            )
            self.scale = moments.scale().to(rows.dtype) if settings.standardize else weights.new_ones(rows.width)
            self.shift = moments.mean.to(rows.dtype) * (centred or bool(settings.standardize))
            budget.require(
                rows.count * rows.width * self.dtype.itemsize, "the kernel's points", "use fewer rows or features"
            )
            self.points = rows.gathered().sub_(self.shift).mul_(self.scale)
            self._moments = Moments((moments.mean - self.shift) * self.scale, moments.variance * self.scale.square())
            if session.old_defaults and kernel.kind == "gaussian":
                self.gamma = kernel.choose_gamma(self.points + self.shift * (not settings.standardize), weights, None)
            else:
                variances = self._moments.variance if centred and not session.old_defaults else None
                self.gamma = kernel.choose_gamma(self.points, weights, variances)
            self.points, self.gamma = self.points.to(self.dtype), self.gamma.to(self.dtype)
            self._rows = KernelRows(
                self.points, kernel, self.gamma, session.request.cache is not False, budget, monitor
            )
            self.mean_square = float(self._rows.diagonal @ weights.to(self.dtype))
        with monitor.stage("sketch"):
            shape = Shape(
                rows.count,
                rows.count,
                session.targets.coding.outputs,
                track_count(settings, True, session.folds),
                self.dtype,
            )
            size, fixed = min(settings.sketch_size or ONE_SHOT, rows.count), settings.sketch_size is not None
            size, room = plan_subspace(shape, budget, rows.group, size, fixed, settings.grows)
            sketch = draw_whole(settings.sketch, rows.count, size, self.dtype, session.random(1))
            self.space = KernelSubspace(sketch, self._rows, settings.power_iterations, room)

    @property
    def cache(self) -> str:
        return self._rows.cache

    def spread(self) -> float:
        return (
            row_spread(self._moments, self._session.settings.bias)
            if self._kernel.kind == "linear"
            else self.mean_square
        )

    def predictor(self, rows: Rows) -> Callable[[Tensor], Tensor]:
        points = rows.gathered().sub_(self.shift).mul_(self.scale)
        known, gamma = self.points.to(points.dtype), self.gamma.to(points.dtype)
        return lambda weights: self._kernel.expand(points, known, gamma, weights.to(points.dtype)).T.cpu().double()
