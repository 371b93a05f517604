"""A certified fit's progress on disk: the weights, the newest directions of the subspace, and the search for l2.

A checkpoint is only a warm start. The resumed fit reads the data again and proves its own gap.
"""

import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.data.arrays import as_tensor
from torchsketch.features.base import FeatureMap, on_inliers
from torchsketch.features.convolution import RandomConvFeatures
from torchsketch.features.kernels import Kernel, pooled_gamma, rows_for_gamma
from torchsketch.fit.problem import Problem
from torchsketch.fit.report import Candidate
from torchsketch.fit.search import Search
from torchsketch.fit.settings import FitOptions, HeadSpec, Keywords
from torchsketch.ops.files import check_format, read_tensors, write_tensors
from torchsketch.ops.group import Group
from torchsketch.ops.monitor import Monitor
from torchsketch.ops.transfers import send_like

_WEIGHTLESS = 1e-200  # keeps a row in the fit, without a say in it
_STRONGEST = 1e4  # times the default, at which l2="auto" began

_KIND, _VERSION = "torchsketch checkpoint", 7
_ROUNDS_KEPT = 16


# Checkpoints of earlier versions. Each is translated once, on opening, into today's file and today's settings.
# A fit must go on with the problem that it began, though the defaults that posed it have changed since:
#
# - Before version 7, fill values counted as data, a map's sample was a stream's first series and took any memory, and
#   the command line had other defaults for arrays of images and for a folder's size.
# - Before version 6, `RandomConvFeatures` drew its random numbers on its own device, classes without rows stayed in the
#   problem, and the command line had other defaults for images.
# - Before version 5, a map saw its inputs in its own type, and learnt its kernel from one start, without regard to
#   replicates or groups.
# - Before version 4, outlier rows and classes of no weight had a say in the defaults, and a model always ran whole.
# - Before version 3, no row was dropped, nothing was centred for the default l2 or gamma, one fold chose l2, and a
#   map's sample from a loader was always shuffled.


def upgraded(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the content of a checkpoint as version 4 and later ones have it."""
    if saved["version"] >= 4:
        return saved
    conventions = 2 if saved.get("old_defaults", True) else 3
    first, l2 = saved["path"][0]["l2"] if saved["path"] else saved["l2"], saved["problem"]["l2"]
    # Version 1 was written only once l2 was chosen, and did not say on which rows.
    search = saved.get("search", {"ended": True, "noises": [0.0] * len(saved["path"])})
    scores = [
        [[entry["score"]], [noise], [entry["loss"]]]
        for entry, noise in zip(saved["path"], search["noises"], strict=True)
    ]
    search_fingerprint = {name: search[name] for name in ("validation", "split") if name in search}
    if "metric" in search:
        search_fingerprint["metric"], search_fingerprint["targets"] = search["metric"].rsplit(", ", 1)
    return saved | {
        "conventions": conventions,
        "default_l2": [first / _STRONGEST] if l2 == "auto" else [saved["l2"]] if l2 is None else None,
        "folds": 1 if conventions == 2 else None,
        "choosers": search_fingerprint,
        "scores": torch.tensor(scores, dtype=torch.float64),
        "chosen": [saved["l2"]] if search["ended"] and saved["path"] else None,
    }


@dataclass(frozen=True)
class _UncentredKernel(Kernel):
    standardized: bool = False

    def is_centred(self, bias: bool) -> bool:
        return self.is_radial

    def choose_gamma(self, points: Tensor, weights: Tensor, variances: Tensor | None, shift: Tensor) -> Tensor:
        if self.kind == "laplacian":  # the weights had no say in its centre or its spread
            sample = points[rows_for_gamma(points)]
            evenly = sample.new_full((len(sample),), 1 / len(sample))
            return super().choose_gamma(sample - sample.mean(0), evenly, None, shift)
        points = points + shift if self.kind == "gaussian" and not self.standardized else points
        return super().choose_gamma(points, torch.ones_like(weights), None, shift)


def _basic(part: FeatureMap, sample: Tensor, targets: Any) -> tuple[Tensor, Any]:
    return send_like(sample, part.centre), targets and replace(targets, groups=None, legacy_single_start=True)


def _calibrate_from_one_start(part: FeatureMap, sample: Tensor, targets: Any) -> None:
    on_inliers(part, *_basic(part, sample, targets))


def _calibrate_on_all_rows(part: FeatureMap, sample: Tensor, targets: Any) -> None:
    part._calibrate(*_basic(part, sample, targets))


def _calibrate_uncentred(part: FeatureMap, sample: Tensor, targets: Any) -> None:
    if isinstance(part, RandomConvFeatures):
        part._choose_filters(part._checked(send_like(sample, part.centre)))
    else:
        part.gamma = pooled_gamma(send_like(sample.flatten(1), part.centre))


def _keeping_every_row(options: FitOptions) -> FitOptions:
    def kept(weights: Any) -> Tensor | None:
        if weights is None:
            return None
        weights = as_tensor(weights, "sample_weight").double()
        return weights.masked_fill(weights == 0, _WEIGHTLESS)

    def unpack(batch: Any) -> tuple[Any, ...]:
        inputs, targets, *weights = options.unpack(batch)  # type: ignore[misc]
        return inputs, targets, *map(kept, weights)

    return replace(
        options, sample_weight=kept(options.sample_weight), unpack=None if options.unpack is None else unpack
    )


def with_legacy_defaults(
    conventions: int, head: HeadSpec, keywords: Keywords, options: FitOptions
) -> tuple[HeadSpec, Keywords, FitOptions]:
    """Return arguments that pose the problem which these posed under the `conventions` of an earlier version."""
    for part in head.features.modules() if head.features is not None else ():
        if isinstance(part, RandomConvFeatures):
            part._legacy_draws = conventions < 6
    head = replace(head, drops_empty_classes=conventions >= 6)
    if conventions < 7:
        head = replace(head, calibrate=on_inliers, legacy_sample=True)
    if conventions >= 5:
        return head, keywords, options
    if conventions == 4:
        return replace(head, calibrate=_calibrate_from_one_start), keywords, options
    head = replace(head, robust_defaults=False)
    keywords = replace(keywords, pooling="output" if keywords.pooling == "auto" else keywords.pooling)
    if conventions == 3:
        return replace(head, calibrate=_calibrate_on_all_rows), keywords, options
    kernel = head.kernel and _UncentredKernel(**vars(head.kernel), standardized=keywords.standardize)
    head = replace(head, calibrate=_calibrate_uncentred, kernel=kernel, legacy_shuffle=True)
    return head, replace(keywords, ignore_index=None), _keeping_every_row(options)


def open_checkpoint(path: Path, group: Group) -> "Checkpoint":
    """Rank 0 reads the file, if there is one yet."""
    saved = None
    with group.together():
        if group.rank == 0 and path.exists():
            saved = read_tensors(path)
            check_format(saved, _KIND, _VERSION, path)
            saved = upgraded(saved)
        elif group.rank == 0 and not path.parent.is_dir():
            raise FileNotFoundError(f"the folder for the checkpoint {path} does not exist")
    return Checkpoint(path, group, group.gather(saved)[0])


class Checkpoint:
    """Rank 0 writes `path`. `saved` is what was found there, if anything."""

    def __init__(self, path: Path, group: Group, saved: dict[str, Any] | None) -> None:
        self._path, self._group, self.saved = path, group, saved
        self.conventions = _VERSION if saved is None else saved["conventions"]  # the version that began the fit
        self._facts: dict[str, Any] = {}

    def began_with(self, targets: str) -> dict[str, Any]:
        """Return the "default_l2" and the "folds" of the saved fit; nothing if that was on other `targets`."""
        if self.saved is None or self.saved["choosers"].get("targets", targets) != targets:
            return {}
        return {name: self.saved[name] for name in ("default_l2", "folds")}

    def claim(self, problem: dict[str, Any], search_fingerprint: dict[str, str], resolved: dict[str, Any]) -> None:
        """Refuse to continue, or overwrite, the checkpoint of another `problem`.

        The `search_fingerprint` identifies what chooses l2: the user's "validation" rows, the "split" and the "groups"
        of the training rows, the "metric" and the "targets".
        """
        self._facts = {"problem": problem, "choosers": search_fingerprint, "conventions": self.conventions, **resolved}
        for name, old in self.saved["problem"].items() if self.saved else ():
            new: Any = problem.get(name)
            numbers = isinstance(old, float) and isinstance(new, float)
            if not (math.isclose(old, new, rel_tol=1e-4) if numbers else old == new):
                raise ValueError(
                    f"{self._path} is the checkpoint of another fit: its {name} is {old!r}, not {new!r}; "
                    "delete it, or give another path"
                )

    def search(self) -> Search:
        """Return the search for l2 as far as it got, or a new one if other rows score it now."""
        if self.saved is None:
            return Search()
        saved, search_fingerprint = self.saved, self._facts["choosers"]
        before = {"groups": "", "outputs": "together"} | saved["choosers"]
        changed = {name for name, now in search_fingerprint.items() if before.get(name, now) != now}
        if changed - ({"split"} if saved["chosen"] else set()):
            return Search()
        path = tuple(Candidate(**entry) for entry in saved["path"])
        return Search(path, list(saved["scores"].numpy()), saved["chosen"] and tuple(saved["chosen"]))

    def point(self) -> tuple[Tensor, Tensor] | None:
        """Return the saved weights and the uncentred bias in float64, on the host; None if the fit is new."""
        return None if self.saved is None else (self.saved["weights"], self.saved["bias"].double())

    def directions(self) -> Tensor:
        """Return the saved directions of the subspace, newest first."""
        assert self.saved is not None
        return self.saved["directions"].flip(0)  # type: ignore[no-any-return]

    def write(self, weights: Tensor, bias: Tensor, grown: Tensor | None, search: Search, monitor: Monitor) -> None:
        """`grown` are the directions that the subspace has gained, oldest first."""
        with monitor.stage("checkpoint"), self._group.together():
            if self._group.rank:
                return
            directions = weights[:0] if grown is None else grown[-_ROUNDS_KEPT * len(weights) :]
            tensors = {"weights": weights, "bias": bias, "directions": directions}
            content = {
                **{name: tensor.to("cpu", copy=True) for name, tensor in tensors.items()},
                "path": [asdict(entry) for entry in search.path],
                "scores": torch.from_numpy(np.array(search.scores)),
                "chosen": search.chosen,
            }
            write_tensors({"format": _KIND, "version": _VERSION, **self._facts, **content}, self._path)


# What identifies a problem, so that a checkpoint is never resumed on another one.


def resumed_search(problem: Problem, checkpoint: Checkpoint) -> Search:
    """Make sure that the checkpoint is this problem's, and return its search for l2."""
    settings, data, validation = problem.settings, problem.data, problem.validation
    facts = {
        "number of rows": data.targets.n_rows,
        "number of features": data.rows.n_columns,
        "number of outputs": data.targets.encoding.outputs,
        "head": "kernel" if problem.shape.kernel else "linear",
        "loss": type(settings.loss).__name__,
        "label smoothing": settings.label_smoothing,
        "bias": settings.bias,
        "l2": settings.l2,
        "mean squared row norm": problem.model.mean_square,
    }
    groups = ""
    if data.groups is not None:
        mine = (data.keys % 997).double() @ data.rows.raw_norms.double()
        groups = f"{float(data.rows.group.host_all_reduce(mine)):.5g}"
    search_fingerprint = {
        "validation": "" if validation is None else validation.summary,
        "split": f"seed {settings.seed}, {data.rows.group.size} ranks" if validation is None else "",
        "groups": groups,
        "metric": settings.metric_name,
        "outputs": "apart" if settings.l2_per_output else "together",
        "targets": data.targets_summary,
    }
    checkpoint.claim(facts, search_fingerprint, {"default_l2": list(problem.l2), "folds": problem.shape.folds})
    return checkpoint.search()
