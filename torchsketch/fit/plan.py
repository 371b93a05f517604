"""What the planner takes, and what it gives."""

import math
from dataclasses import dataclass, replace

from torchsketch.fit.settings import Settings
from torchsketch.ops.devices import CPU, Prices, Sizes, Traits
from torchsketch.ops.memory import CACHE_SHARE
from torchsketch.spaces.spectrum import SPECTRUM_ROWS

MOST_HELD_ROWS = 10_000  # about, in one fold
FOLD_PARTS = 5  # a fold holds out one row in so many
_ENOUGH_HELD_ROWS = 1000  # in all folds together, which gives an accuracy to about one point
_GROUP_ROWS = 10  # the most rows that one group counts for towards those

_FEWEST_BLOCK_ROWS, _SPARSE_BLOCK_ROWS = 512, 16384
_BLOCKS_IN_BUDGET = 16

_ROUNDING_SHARE = 0.1  # of tol, that rounding may take
_FLOAT32_TOL = 5e-7  # below this gap a float32 head cannot be certified, however it is fitted


def fold_count(rows: int, groups: int | None = None) -> int:
    """Return how many folds the search for l2 needs in order to score enough held-out rows."""
    rows = rows if groups is None else min(rows, _GROUP_ROWS * groups)
    return min(math.ceil(_ENOUGH_HELD_ROWS * FOLD_PARTS / max(rows, 1)), FOLD_PARTS, groups or FOLD_PARTS)


@dataclass(frozen=True)
class Limits:
    """The bytes that are left. On a CPU the device is the host, and `host` is None."""

    device: float
    host: float | None = None
    disk: bool = False  # whether there is a cache folder


@dataclass(frozen=True)
class Storage:
    """Where A lives: "tensor" (the user's), "memory", "disk", "sparse" or "recomputed"; and the rows in a block."""

    kind: str
    block_rows: int


@dataclass(frozen=True, kw_only=True)
class Shape:
    """A problem as the planner sees it. Before the first pass of a stream, `rows` and `outputs` are not known."""

    rows: int | None  # on all ranks
    n_features: int  # for a kernel head, the training points
    outputs: int = 1
    itemsize: int = 4  # of the working type
    rank_rows: int | None = None  # on the rank that has most; by default, all
    ranks: int = 1
    storage: Storage = Storage("tensor", 0)
    kept: bool = True  # whether later passes avoid the feature map
    is_one_tensor: bool = True  # and a dense one
    half: bool = False  # whether it is kept in half precision
    sparse: bool = False
    entries: int = 0  # stored in sparse rows, on the rank that has most
    checkpointed: bool = False
    allows_leave_one_out: bool = True  # whether leave-one-out is valid: there are no groups, and there is one rank
    kernel: bool = False
    quadratic: bool = False  # whether the loss is squared and no target is missing
    traits: Traits = CPU  # of the device
    fetch: float = 0  # the price of an entry of A that a pass has to bring from the host, or compute again
    tail_variances: tuple[float, float] = (0, 0)  # see `condition`
    folds: int = 1
    most_held_rows: int = MOST_HELD_ROWS
    has_outliers: bool = False  # rows that lie far beyond the others
    rounding_gap: float = 0.0  # what the rounding of a float32 gradient alone would add to the gap
    has_float64: bool = True

    @property
    def prices(self) -> Prices:
        return self.traits.prices

    @property
    def has_cheap_passes(self) -> bool:
        """Whether a GPU takes less time over a pass than the host takes to launch one step of a solver."""
        one_pass = self.prices.product(self.likely_rows / self.ranks, self.n_features, self.outputs)
        return self.traits.queues_work and not (self.fetch or self.kernel) and one_pass < self.prices.launch

    @property
    def local_rows(self) -> int:
        return (self.rows or 0) if self.rank_rows is None else self.rank_rows

    @property
    def needs_copy(self) -> bool:
        """Whether a solver that works on A as one tensor of the working type has to make that tensor."""
        return self.half or not self.is_one_tensor

    @property
    def is_wide(self) -> bool:
        """Whether one process has all rows, and they are fewer than the features. The optimum lies in their span."""
        return self.rows is not None and self.rows < self.n_features and self.ranks == 1

    @property
    def likely_rows(self) -> int:
        return self.rows or 10 * self.n_features  # a stream of unknown length is taken to be long

    @property
    def shows_spectrum(self) -> bool:
        """Whether a sample of rows can estimate `tail_variances`. Until the first pass ends they are zero."""
        return self.is_one_tensor and not self.kernel and min(self.n_features, self.local_rows) > 4 * SPECTRUM_ROWS // 3

    def condition(self, columns: int) -> float:
        """Return about the largest variance that a sketch of so many columns misses, over l2.

        A random sketch captures about half as many principal directions as it has columns. `tail_variances` are two
        of their variances over l2, from `sampled_spectrum`, and a power law goes through them.
        """
        earlier, later = self.tail_variances
        return later * (2 * columns / SPECTRUM_ROWS) ** -math.log2(max(earlier / later, 1)) if later > 0 else 0.0


@dataclass(frozen=True, kw_only=True)
class Request:
    """The planner's question: a problem, and what the fit has done and learnt so far."""

    shape: Shape
    settings: Settings
    limits: Limits
    sketched: int = 0  # the columns of a sketch that has been taken already
    has_gram: bool = False  # whether a pass has gathered AᵀA already
    float64: bool = False  # whether float32 features are promoted
    l2_is_chosen: bool = False  # whether the search for l2 has ended
    stalled: frozenset[str] = frozenset()  # the routes that have failed on this problem, and get no second try
    grown: int = 0  # the columns of the subspace, in mid-fit
    power_rows: int = 0  # of the sketch that it grew from
    rounds_done: int = 0
    rounds_left: float | None = None  # extrapolated from the gaps so far

    @property
    def searches(self) -> bool:
        """Whether a search for l2 is still to come."""
        return self.settings.chooses_l2 and not self.l2_is_chosen


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How a fit goes, and why.

    route: the name of a `Route`.
    sketch, sketch_size: None where nothing is sketched.
    power_rows: the sampled rows of the automatic sketch's power iteration, or 0.
    capacity: the most columns that the subspace may have; on the fused route, the number of principal axes.
    features_in, projection_in: where A and AQ live.
    memory: the bytes that the route is estimated to take, besides any cached features.
    """

    route: str
    reason: str
    features_in: str
    block_rows: int
    memory: int
    float64: bool = False  # whether float32 features are promoted
    sketch: str | None = None
    sketch_size: int | None = None
    power_rows: int = 0
    capacity: int = 0
    projection_in: str | None = None

    def __str__(self) -> str:
        return f"{self.route}{' in float64' if self.float64 else ''}: {self.reason}"


# Where A is kept, and in what blocks it is read.


def plan_storage(
    *,
    rows: int | None,
    row_bytes: int,
    input_bytes: int,
    sparse: bool,
    in_place: bool,
    keep: bool,
    limits: Limits,
    sizes: Sizes,
    on_host: bool = False,
    kept_bytes: int | None = None,
) -> Storage:
    """Choose this rank's store. `in_place` says that the inputs are A already, in one tensor on the device,
    and `on_host` that they are so on the host. A row takes `row_bytes` in a pass, and `kept_bytes` in a store.
    """
    size = max(row_bytes, input_bytes)
    wanted = min(max(sizes.feature_bytes // size, _FEWEST_BLOCK_ROWS), sizes.feature_rows)
    block = 1 << min(wanted, max(int(limits.device / _BLOCKS_IN_BUDGET / size), 1)).bit_length() - 1
    total = (rows or 0) * (kept_bytes or row_bytes)
    if sparse:
        return Storage("sparse", _SPARSE_BLOCK_ROWS)
    if limits.disk or in_place or (on_host and not (keep and total <= CACHE_SHARE * limits.device)):
        return Storage("disk" if limits.disk else "tensor", block)
    fits = total <= CACHE_SHARE * max(limits.device, limits.host or 0)
    return Storage("memory" if keep and fits else "recomputed", block)


# When float32 features are promoted to float64.
# A fit is promoted from the start if rounding alone would use up much of `tol`, or later, once, if it overflows or
# stalls in float32. `Plan.float64` then gives a route its rows and its objective in that type. The interior route asks
# for it itself.


def rounding_matters(rounding_gap: float, tol: float) -> bool:
    """Return whether the part of the gap that is due to float32 rounding calls for float64 from the start."""
    return rounding_gap > _ROUNDING_SHARE * tol


def in_float64(request: Request) -> Request:
    return replace(request, shape=replace(request.shape, itemsize=8), float64=True)


def promoted(request: Request) -> Request | None:
    """Return the request in float64, or None if that cannot certify anything that float32 cannot.

    A kernel head is never promoted in mid-fit, because it would compute its logits in float32 and lose the gain.
    """
    shape, settings = request.shape, request.settings
    is_possible = shape.itemsize == 4 and shape.has_float64 and not shape.kernel
    return in_float64(request) if is_possible and settings.grows and settings.tol > _FLOAT32_TOL else None
