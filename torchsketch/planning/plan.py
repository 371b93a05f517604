"""What the planner takes, and what it gives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    """The bytes that are left. On a CPU the device is the host, and `host` is None."""

    device: float
    host: float | None = None
    disk: bool = False  # is there a cache folder?


@dataclass(frozen=True)
class Storage:
    """Where A lives: "tensor" (the user's), "memory", "disk", "sparse" or "recomputed"; and the rows in a block."""

    kind: str
    block_rows: int


@dataclass(frozen=True, kw_only=True)
class Shape:
    """A problem as the planner sees it. Before the first pass of a stream, `rows` and `outputs` are not known."""

    rows: int | None  # on all ranks
    width: int  # of a row of weights: the features, or for a kernel the rows
    outputs: int = 1
    itemsize: int = 4  # of the working type
    rank_rows: int | None = None  # on the rank that has most; by default, all
    ranks: int = 1
    storage: Storage = Storage("tensor", 0)
    kept: bool = True  # do later passes avoid the feature map?
    whole: bool = True  # is A one dense tensor?
    sparse: bool = False
    entries: int = 0  # stored in sparse rows, on the rank that has most
    on_device: bool = True  # is a dense A there, and not on the host?
    checkpointed: bool = False
    holds_out: bool = False  # is l2 chosen on training rows?
    resampled: bool = False  # does a sampler repeat items?
    kernel: bool = False
    pass_cost: float = 128  # of computing A again, in columns of AQ
    folds: int = 1
    rounding_gap: float = 0.0  # what the rounding of a float32 gradient alone would add to the gap
    has_float64: bool = True

    @property
    def local_rows(self) -> int:
        return (self.rows or 0) if self.rank_rows is None else self.rank_rows


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How a fit goes, and why.

    route: "estimator" (the paper's, from one sketch), "growth" (a subspace that grows until it is certified),
        "full" (the solver on A itself), "direct" or "row_gram" (a squared loss, by the Gram matrix of the columns, or
        of the rows or a kernel), or "sparse" (truncated Newton on a sparse A).
    sketch, sketch_size: None where nothing is sketched.
    power_rows: the sampled rows of the automatic sketch's power iteration, or 0.
    capacity: the most columns that the subspace may have.
    features_in, projection_in: where A and AQ live.
    memory: the bytes that the route is estimated to take, besides any cached features.
    """

    route: str
    reason: str
    features_in: str
    block_rows: int
    memory: int
    float64: bool = False  # are float32 features promoted?
    sketch: str | None = None
    sketch_size: int | None = None
    power_rows: int = 0
    capacity: int = 0
    projection_in: str | None = None

    def __str__(self) -> str:
        return f"{self.route}{' in float64' * self.float64}: {self.reason}"
