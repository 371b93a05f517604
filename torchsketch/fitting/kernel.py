"""Building the space in which a kernel head is fitted."""

from collections.abc import Callable

from torch import Tensor

from torchsketch.features.kernels import Kernel
from torchsketch.fitting.model import Model, standardiser, track_count
from torchsketch.fitting.plan import ONE_SHOT, Shape, plan_subspace
from torchsketch.fitting.session import Session
from torchsketch.sketches.embeddings import draw_whole
from torchsketch.sketches.kernel import KernelSubspace
from torchsketch.stream.kernel_rows import KernelRows
from torchsketch.stream.rows import Rows


class KernelModel(Model):
    """The kernel sees (features − `shift`)·`scale`; `points` are the training rows in that form."""

    def __init__(self, session: Session, kernel: Kernel) -> None:
        settings, rows, budget, monitor = (
            session.settings,
            session.rows,
            session.reading.budget,
            session.reading.monitor,
        )
        self._kernel = kernel
        with monitor.stage("prepare"):
            rows.survey()
            self.shift, self.scale = (session.weights.new_zeros(rows.width), session.weights.new_ones(rows.width))
            if settings.standardize:
                self.shift, self.scale, _ = standardiser(rows, session.weights)
            budget.require(
                rows.count * rows.width * rows.dtype.itemsize, "the kernel's points", "use fewer rows or features"
            )
            self.points = rows.gathered().sub_(self.shift).mul_(self.scale)
            self.gamma, origin = kernel.choose_gamma(self.points), kernel.origin(self.points)
            self.points -= origin
            self.shift = self.shift + origin / self.scale
            self._rows = KernelRows(
                self.points, kernel, self.gamma, session.request.cache is not False, budget, monitor
            )
            self.mean_square = float(self._rows.diagonal @ session.weights)
        with monitor.stage("sketch"):
            shape = Shape(
                rows.count, rows.count, session.targets.coding.outputs, track_count(settings, True), rows.dtype
            )
            size, fixed = min(settings.sketch_size or ONE_SHOT, rows.count), settings.sketch_size is not None
            size, room = plan_subspace(shape, budget, rows.group, size, fixed, settings.grows)
            sketch = draw_whole(settings.sketch, rows.count, size, rows.dtype, session.random(1))
            self.space = KernelSubspace(sketch, self._rows, settings.power_iterations, room)

    @property
    def cache(self) -> str:
        return self._rows.cache

    def predictor(self, rows: Rows) -> Callable[[Tensor], Tensor]:
        points = rows.gathered().sub_(self.shift).mul_(self.scale)
        return lambda weights: self._kernel.expand(points, self.points, self.gamma, weights).T
