"""A pickle names each of its classes and their modules, so the names that these once had must still resolve."""

import importlib
import sys

from torchsketch.data import targets

_MOVED = {
    "backbones.pretrained": "features.pretrained",
    "backend.checks": "ops.checks",
    "backend.matrix": "ops.matrix",
    "cli.readers.images": "data.images",
    "diagnostics": "heads.diagnostics",
    "head": "heads.linear",
    "inputs.targets": "data.targets",
    "kernel_head": "heads.kernel",
    "losses.pointwise": "losses.smooth",
    "losses.softmax": "losses.smooth",
    "planning.plan": "fit.plan",
    "recovery.report": "fit.report",
    "results.report": "fit.report",
    "sketches.embeddings": "spaces.embeddings",
    "sketches.hadamard": "spaces.embeddings",
    "stream.targets": "data.targets",
}


def keep_old_names() -> None:
    vars(targets)["Coding"] = targets.LabelEncoding
    for old, new in _MOVED.items():
        sys.modules[f"torchsketch.{old}"] = importlib.import_module(f"torchsketch.{new}")
