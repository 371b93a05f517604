"""A head's keywords and the arguments of `fit`, checked before any work."""

import difflib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from torchsketch.data.batches import Unpack
from torchsketch.data.targets import ClassWeight
from torchsketch.features.adapters import POOLINGS
from torchsketch.features.base import Calibration, on_usual_values
from torchsketch.features.kernels import Kernel
from torchsketch.losses import Loss, resolve_loss
from torchsketch.ops.checks import check_int, check_optional_int, one_of, positive
from torchsketch.ops.files import PathLike
from torchsketch.ops.memory import Memory
from torchsketch.solvers import Solver, resolve_solver
from torchsketch.spaces import SKETCHES, Sketch, resolve_sketch

DEFAULT_ROUNDS = 500
RECOVERIES = ("certified", "first_order", "zero_order", "iterative")
METRICS = ("accuracy", "balanced_accuracy", "loss", "roc_auc")
L2 = float | str | Sequence[float] | None
Metric = str | Callable[[torch.Tensor, torch.Tensor], float | torch.Tensor] | None


def _check_l2(l2: Any) -> float | str | tuple[float, ...] | None:
    if isinstance(l2, np.ndarray | torch.Tensor):
        l2 = l2.tolist()
    if l2 is None or isinstance(l2, str):
        return None if l2 is None else one_of("l2", l2, ("auto",))
    if not isinstance(l2, Iterable):
        return positive("l2", l2)
    values = tuple(positive("every l2", value) for value in l2)
    if not values:
        raise ValueError("l2 is an empty sequence; give at least one value")
    return values


def _check_smoothing(value: Any) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) <= 1):
        raise ValueError(f"label_smoothing must be from 0 to 1, not {value!r}")
    return float(value)


def _check_axis(axis: Any) -> int | None:
    if not isinstance(axis, Integral | None) or axis == 0:
        raise ValueError(f"feature_axis must be None or an axis other than 0, which counts the inputs; got {axis!r}")
    return None if axis is None else int(axis)


@dataclass(frozen=True, kw_only=True)
class Keywords:
    """The keywords that both heads take, as the user gave them."""

    loss: str | Loss = "cross_entropy"
    l2: L2 = None
    sketch: str | Sketch = "auto"
    sketch_size: int | None = None
    power_iterations: int = 0
    solver: str | Solver = "newton"
    recovery: str = "certified"
    tol: float = 1e-4
    max_rounds: int | None = None
    seed: int = 0
    class_weight: ClassWeight = None
    standardize: bool = False
    ignore_index: int | None = -100
    metric: Metric = None
    label_smoothing: float = 0.0
    feature_axis: int | None = None
    l2_per_output: bool = False
    missing_targets: str = "raise"
    pooling: str = "auto"
    calibrate_proba: bool = False


class Settings:
    """The keywords, checked and resolved into objects. A fit makes one, and never changes it."""

    def __init__(self, given: Keywords, bias: bool, kernel: bool, robust_defaults: bool = True) -> None:
        self.loss = resolve_loss(given.loss)
        self.l2 = _check_l2(given.l2)
        self.sketch = resolve_sketch(given.sketch, "nystrom" if kernel else "sparse")
        self.sketch_name = next(
            (name for name, known in SKETCHES.items() if known is self.sketch), type(self.sketch).__name__
        )
        self.sketch_size = check_optional_int("sketch_size", given.sketch_size)
        self.power_iterations = check_int("power_iterations", given.power_iterations, 0)
        self.solver = resolve_solver(given.solver, self.loss)
        self.recovery = one_of("recovery", given.recovery, RECOVERIES)
        self.tol = positive("tol", given.tol)
        self.max_rounds = check_optional_int("max_rounds", given.max_rounds)
        self.rounds_allowed = self.max_rounds or DEFAULT_ROUNDS
        self.seed = check_int("seed", given.seed, 0)
        self.class_weight, self.standardize, self.bias = given.class_weight, given.standardize, bias
        if isinstance(given.ignore_index, bool) or not isinstance(given.ignore_index, Integral | None):
            raise ValueError(f"ignore_index must be an integer label or None, not {given.ignore_index!r}")
        self.ignore_index = None if self.loss.task == "regression" else given.ignore_index
        self.label_smoothing = _check_smoothing(given.label_smoothing)
        self.feature_axis = _check_axis(given.feature_axis)
        plain_metric = given.metric is None or callable(given.metric)
        self.metric = given.metric if plain_metric else one_of("metric", given.metric, METRICS)
        self.balances_classes = isinstance(given.class_weight, str)
        self.chooses_l2, self.l2_per_output = isinstance(self.l2, str | tuple), given.l2_per_output
        self.allows_missing = one_of("missing_targets", given.missing_targets, ("raise", "ignore")) == "ignore"
        self.pooling = one_of("pooling", given.pooling, POOLINGS)
        self.calibrate_proba = given.calibrate_proba
        self.grows = self.recovery == "certified"
        plain = given.sketch == "auto" and self.sketch_size is None and not self.power_iterations
        self.automatic_solver = given.solver == "newton"
        self.automatic_sketch = plain and self.grows
        for name in ("standardize", "l2_per_output", "calibrate_proba"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if isinstance(self.class_weight, str):
            one_of("class_weight", self.class_weight, ("balanced",))
        elif isinstance(self.class_weight, Mapping) and not self.class_weight:
            self.class_weight = None
        self.robust_defaults = robust_defaults
        self._check_combination(kernel)

    @property
    def metric_name(self) -> str:
        return str(
            getattr(self.metric, "__qualname__", type(self.metric).__name__) if callable(self.metric) else self.metric
        )

    def _check_combination(self, kernel: bool) -> None:
        adaptive = ", ".join(repr(name) for name, sketch in SKETCHES.items() if sketch.adaptive)
        if kernel and not self.sketch.adaptive:
            raise ValueError(f"a kernel has no features to sketch obliviously; choose from {adaptive}")
        if self.power_iterations and not self.sketch.adaptive:
            raise ValueError(f"power_iterations needs an adaptive sketch; choose from {adaptive}")
        if not self.sketch.whitened and self.recovery in ("certified", "iterative"):
            raise ValueError("with the unbiased sketch, choose recovery from 'first_order', 'zero_order'")
        if self.recovery == "iterative" and self.loss.is_non_smooth:
            raise ValueError(
                "Algorithm 2 needs a smooth loss; choose recovery from 'certified', 'first_order', 'zero_order'"
            )
        if self.chooses_l2 and not self.grows:
            raise ValueError("choosing l2 needs recovery='certified'; with another recovery, give one value")
        if self.calibrate_proba and (self.loss.task == "regression" or not self.grows):
            raise ValueError("calibrate_proba needs a classification loss, and recovery='certified'")
        if self.feature_axis is not None and self.pooling not in ("auto", "output"):
            raise ValueError("feature_axis keeps every position, so with it choose pooling from 'auto', 'output'")
        if self.l2_per_output and (self.loss.shift_invariant or not self.grows):
            raise ValueError(
                "l2_per_output needs recovery='certified' and a loss that is a sum over outputs, such as 'logistic'"
            )
        if self.allows_missing and (not self.grows or getattr(self.solver, "restricted", False)):
            raise ValueError(
                "missing_targets='ignore' needs recovery='certified', and a solver other than the restricted dual"
            )
        if self.metric in ("accuracy", "balanced_accuracy", "roc_auc") and self.loss.task == "regression":
            raise ValueError(f"metric={self.metric!r} needs a classification loss; choose from None, 'loss'")
        if self.label_smoothing and self.loss.task not in ("multiclass", "one_hot"):
            raise ValueError("with label_smoothing, choose loss from 'cross_entropy', 'one_hot_squared'")
        if self.class_weight is not None and self.loss.task == "regression":
            raise ValueError("class_weight needs a classification loss; use sample_weight instead")


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The arguments of `fit`."""

    data: Any
    y: Any = None
    sample_weight: Any = None
    groups: Any = None
    validation: Any = None
    cache: bool | PathLike = "auto"
    progress: Any = None
    unpack: Unpack | None = None
    cache_dtype: torch.dtype | None = None
    memory: Memory = None
    checkpoint: PathLike | None = None
    process_group: Any = None

    @property
    def folder(self) -> Path | None:
        return None if isinstance(self.cache, bool) or self.cache == "auto" else Path(self.cache)

    def check(self, settings: Settings, kernel: bool) -> None:
        if not isinstance(self.cache, bool | str | os.PathLike):
            raise ValueError(f"cache must be 'auto', False or a folder, not {self.cache!r}")
        word = self.cache.lower() if isinstance(self.cache, str) and self.cache != "auto" else None
        if word in ("", "true", "false", "none") or (word and difflib.get_close_matches(word, ["auto"], cutoff=0.75)):
            raise ValueError(f"unknown cache {self.cache!r}; choose from 'auto', False or a folder")
        if self.folder is not None and self.folder.is_file():
            raise ValueError(f"cache={str(self.cache)!r} is a file; give a folder")
        if self.cache_dtype not in (None, torch.float16, torch.bfloat16):
            raise ValueError(f"cache_dtype must be None, torch.float16 or torch.bfloat16, not {self.cache_dtype!r}")
        if self.cache_dtype is not None and self.folder is None:
            raise ValueError("cache_dtype applies to features on disk; pass cache=FOLDER as well")
        if self.checkpoint is not None and not settings.grows:
            raise ValueError("checkpoint needs recovery='certified'")
        if kernel and self.folder is not None:
            raise ValueError("the kernel head keeps nothing on disk; choose cache from 'auto', False")
        if self.process_group is not None and (kernel or settings.loss.is_non_smooth):
            what = "the kernel head" if kernel else f"the non-smooth loss {type(settings.loss).__name__}"
            raise ValueError(f"process_group does not cover {what}; it covers the linear head with a smooth loss")


@dataclass(frozen=True, kw_only=True)
class HeadSpec:
    """What a head tells the fit about itself."""

    features: nn.Module | None
    device: torch.device
    dtype: torch.dtype
    follows_data: bool  # whether float64 features make it a float64 head
    in_features: int | None = None
    out_features: int | None = None
    kernel: Kernel | None = None
    counts_weights: bool = False  # whether the default l2 counts a row of weight 2 as two rows
    bias: bool = True
    robust_defaults: bool = True  # whether the defaults exclude outliers and classes of zero weight
    drops_empty_classes: bool = True  # whether a softmax leaves classes without weight out of its problem
    calibrate: Calibration = on_usual_values
    legacy_sample: bool = False  # whether maps calibrate on a stream's first series, and without regard to the budget
    legacy_shuffle: bool = False  # whether they calibrate on a small loader's rows in a random order
    labelled: bool = True
    labels: Sequence[Any] = ()  # that are classes even if no row that counts has them
    warm: tuple[torch.Tensor, torch.Tensor, list[Any] | None] | None = None  # weights, bias and classes to start from
