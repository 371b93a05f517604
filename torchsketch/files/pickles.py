"""A pickle names each of its classes and their modules, so the names that these once had must still resolve."""

import importlib
import sys

from torchsketch.inputs import targets

_MOVED = {
    "head": "heads.linear",
    "kernel_head": "heads.kernel",
    "recovery.report": "results.report",
    "stream.targets": "inputs.targets",
}


def keep_old_names() -> None:
    vars(targets)["Coding"] = targets.LabelEncoding
    for old, new in _MOVED.items():
        sys.modules[f"torchsketch.{old}"] = importlib.import_module(f"torchsketch.{new}")
