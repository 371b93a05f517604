"""Checkpoints of earlier versions. Each is translated once, on opening, into today's file and today's settings.

A fit must go on with the problem that it began, though the defaults that posed it have changed since:

- Before version 7, fill values counted as data, a map's sample was a stream's first series and took any memory, and the
  command line had other defaults for arrays of images and for a folder's size.
- Before version 6, `RandomConvFeatures` drew its random numbers on its own device, classes without rows stayed in the
  problem, and the command line had other defaults for images.
- Before version 5, a map saw its inputs in its own type, and learnt its kernel from one start, without regard to
  replicates or groups.
- Before version 4, outlier rows and classes of no weight had a say in the defaults, and a model always ran whole.
- Before version 3, no row was dropped, nothing was centred for the default l2 or gamma, and one fold chose l2.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsketch.backend.transfers import send_like
from torchsketch.features.base import FeatureMap, on_inliers
from torchsketch.features.convolution import RandomConvFeatures
from torchsketch.inputs.arrays import as_tensor
from torchsketch.kernels.kernel import Kernel
from torchsketch.kernels.radial import pooled_gamma
from torchsketch.planning.settings import FitOptions, HeadSpec, Keywords

_WEIGHTLESS = 1e-200  # keeps a row in the fit, without a say in it
_STRONGEST = 1e4  # times the default, at which l2="auto" began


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
        if self.kind == "laplacian":
            return super().choose_gamma(points, weights, None, shift)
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
    head = replace(head, calibrate=_calibrate_uncentred, kernel=kernel)
    return head, replace(keywords, ignore_index=None), _keeping_every_row(options)
