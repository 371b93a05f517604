"""A pickle names the module of each of its classes, so the names that such modules once had must still import."""

import importlib
import sys

_MOVED = {
    "head": "heads.linear",
    "kernel_head": "heads.kernel",
    "recovery.report": "results.report",
    "stream.targets": "inputs.targets",
}


def keep_old_module_names() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"torchsketch.{old}"] = importlib.import_module(f"torchsketch.{new}")
