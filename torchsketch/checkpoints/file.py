"""A certified fit's progress on disk: the weights, the newest directions of the subspace, and the search for l2.

A checkpoint is only a warm start. The resumed fit reads the data again and proves its own gap.
"""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.backend.files import check_format, read_tensors, write_tensors
from torchsketch.backend.group import Group
from torchsketch.backend.monitor import Monitor
from torchsketch.checkpoints.migrations import upgraded
from torchsketch.results.report import Candidate
from torchsketch.selection.search import Search

_KIND, _VERSION = "torchsketch checkpoint", 7
_ROUNDS_KEPT = 16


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
