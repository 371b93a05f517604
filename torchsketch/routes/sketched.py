"""What the routes that take a sketch share: its size, where AQ is kept, and the subspace."""

import bisect
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torchsketch.backend.random import Stream
from torchsketch.fitting.data import TrainingData
from torchsketch.fitting.problem import Problem
from torchsketch.planning import costs
from torchsketch.planning.plan import Plan
from torchsketch.recovery.run import Run
from torchsketch.routes.base import Route, Start, start_run
from torchsketch.sketches.embeddings import take_sketch

# Sizes of a sketch, in columns.
SMALLEST_SKETCH = 64  # for sparse rows, which are small beside a dense basis; the budget may force half of it
KEPT_SKETCH = 256  # if passes only read A
LARGEST_SKETCH = 1280  # if they compute it again
ONE_SHOT_SKETCH = 1024  # for the paper's estimators, and for a kernel

SUBSPACE_COLUMNS = 4096  # beyond this size, compressing a subspace is better than growing it
POWER_ROWS = 2048  # sampled for a power iteration, after which half the columns are as good as all
_STEPS_PER_ROUND, _STEPS_PER_HASTY_ROUND = 3, 1.5


@dataclass(frozen=True)
class _Layout:
    size: int  # of the sketch
    capacity: int  # the most columns that the subspace may have
    place: str  # of AQ


class SketchedRoute(Route):
    def _time_with(self, size: int, worth: int = 1) -> float:
        """Return the work from a sketch of `size` columns, each as good as `worth` columns of a plain sketch."""
        request, shape = self.request, self.shape
        rounds = request.rounds_left
        if rounds is None:
            rounds = max(costs.expected_rounds(request, worth * size) - request.rounds_done, 1)
        columns = int(min(size + rounds * shape.outputs / 2, shape.n_features))
        sketching = 0 if request.grown else costs.one_pass(shape, size) + 4 * shape.prices.gram(shape.n_features, size)
        passes = rounds * 2 * (costs.one_pass(shape, shape.outputs) + shape.prices.launch)
        steps = rounds * (_STEPS_PER_HASTY_ROUND if shape.has_cheap_passes else _STEPS_PER_ROUND)
        solves = costs.newton(request, columns, steps, reused=True)
        return sketching + costs.fits(request) * (passes + solves)

    @cached_property
    def _wanted(self) -> tuple[int, int]:
        """The sketch's columns if memory is ample, and the rows of its power iteration."""
        shape, settings, draft = self.shape, self.settings, self.request.draft
        if settings.sketch_size or shape.kernel or not settings.grows:
            size = settings.sketch_size or ONE_SHOT_SKETCH
        elif shape.sparse:
            size = SMALLEST_SKETCH
        elif not shape.kept:  # the projection may cost as much as three passes, since a larger sketch saves rounds
            size = max(min(int(1.5 * shape.fetch) // 64 * 64, LARGEST_SKETCH, shape.n_features // 4), KEPT_SKETCH)
        else:
            size = min((KEPT_SKETCH, 2 * KEPT_SKETCH, 4 * KEPT_SKETCH), key=self._time_with)
        if settings.sketch.whitened:  # more columns than this add nothing to the range, but leave room for collisions
            size = min(size, shape.n_features if shape.kernel else 2 * min(shape.n_features, shape.rows or size))
        if draft is not None and draft.sketch_size and not shape.is_one_tensor:  # another sketch would cost a pass
            size = draft.sketch_size
        can_sample = settings.automatic_sketch and shape.is_one_tensor and not (shape.kernel or self.request.float64)
        if can_sample and (shape.rows or 0) >= 4 * POWER_ROWS:
            # On its way to the weakest l2, a search grows the subspace by as much as a larger sketch would give it.
            return min(size, KEPT_SKETCH if self.request.searches else max(size, KEPT_SKETCH) // 2), POWER_ROWS
        return size, 0

    @property
    def _room(self) -> int:
        """The fewest columns that the subspace needs in order to grow."""
        return 4 * self.shape.outputs * self.footprint.solutions if self.settings.grows else 0

    @property
    def _fewest_columns(self) -> int:
        size = self._wanted[0]
        fewest = (size if self.settings.sketch_size else min(size, SMALLEST_SKETCH // 2)) + self._room
        return min(fewest, max(self.shape.n_features, size) + self._room // 2)

    def _fits_beside_projection(self, columns: int) -> bool:
        return self.footprint.subspace(columns) - self.footprint.projection(columns) <= self.request.limits.device

    def _fits(self, columns: int, place: str) -> bool:
        """Return whether so many columns fit with AQ on the "device", the "host" or the "disk"."""
        limits = self.request.limits
        if place == "device":
            return self.footprint.subspace(columns) <= limits.device
        has_room = limits.disk if place == "disk" else self.footprint.projection(columns) <= (limits.host or -1)
        return has_room and self._fits_beside_projection(columns)

    @cached_property
    def _layout(self) -> _Layout:
        """AQ goes to the nearest place that holds it. The sketch shrinks to the budget, unless the user sized it."""
        size, room = self._wanted[0], self._room
        place = next((place for place in ("device", "host", "disk") if self._fits(self._fewest_columns, place)), None)
        if place is None:
            return _Layout(self._fewest_columns, self._fewest_columns, "nowhere")
        sizes = range(1, 1 + (max(size + 8 * room, SUBSPACE_COLUMNS) if self.settings.grows else size))
        capacity = bisect.bisect(sizes, False, key=lambda columns: not self._fits(columns, place))
        if self.settings.sketch_size is None:
            size = max(min(size, capacity - min(3 * room, capacity // 2), capacity - room), 1)
        return _Layout(size, capacity, place)

    def time(self) -> float:
        request = self.request
        power_rows = request.draft.power_rows if request.grown and request.draft else self._wanted[1]
        return self._time_with(request.grown or self._layout.size, 2 if power_rows else 1)

    def memory(self) -> int:
        return self.footprint.subspace(min(self._layout.size + 3 * self._room, self._layout.capacity))

    def fits_in_memory(self) -> bool:
        return self._layout.place != "nowhere"

    def ways_to_save_memory(self) -> list[str]:
        ways = ["lower sketch_size"] if self.settings.sketch_size else []
        may_spill = not (self.shape.kernel or self.shape.sparse or self.request.limits.disk)
        if may_spill and self._fits_beside_projection(self._fewest_columns):
            ways.append("pass cache=FOLDER to keep AQ on disk")
        return ways

    def plan(self) -> Plan:
        return replace(
            super().plan(),
            sketch=self.settings.sketch_name,
            sketch_size=self._layout.size,
            power_rows=self._wanted[1],
            capacity=self._layout.capacity,
            projection_in=self._layout.place,
        )

    @staticmethod
    def first_pass(data: TrainingData, plan: Plan) -> list[Any]:
        return [take_sketch(data.settings.sketch, data.rows, plan.sketch_size or 1, data.random(Stream.SKETCH))]


def sketched_run(problem: Problem, plan: Plan, start: Start) -> Run:
    """Form Q and AQ (Algorithm 1, steps 1 and 2), and return a run in their subspace."""
    space = problem.model.subspace(plan, problem.data, start.gathered, None if start.point is None else start.point[0])
    space.cheap = problem.shape.has_cheap_passes
    return start_run(problem, space, start)
