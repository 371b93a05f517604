"""A certified fit's progress on disk: the weights, the newest directions of the subspace, and the search for l2.

A checkpoint is only a warm start. The resumed fit reads the data again and proves its own gap.
"""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from torchsketch.backend.files import check_format, read_tensors, write_tensors
from torchsketch.backend.group import Group
from torchsketch.recovery.growth import Growth, Progress
from torchsketch.results.report import Candidate
from torchsketch.selection.search import Search
from torchsketch.sketches.subspace import Subspace
from torchsketch.solvers.objective import Point

_KIND, _VERSION = "torchsketch checkpoint", 3
_ROUNDS_KEPT = 16


def open_checkpoint(path: Path, group: Group) -> "Checkpoint":
    """Rank 0 reads the file, if there is one yet."""
    saved = None
    with group.together():
        if group.rank == 0 and path.exists():
            saved = read_tensors(path)
            check_format(saved, _KIND, _VERSION, path)
        elif group.rank == 0 and not path.parent.is_dir():
            raise FileNotFoundError(f"the folder for the checkpoint {path} does not exist")
    return Checkpoint(path, group, group.gather(saved)[0])


class Checkpoint:
    """Rank 0 writes `path`. `saved` is what was found there, if anything."""

    def __init__(self, path: Path, group: Group, saved: dict[str, Any] | None) -> None:
        self._path, self._group, self.saved = path, group, saved
        self._problem: dict[str, Any] = {}
        self._choosers: dict[str, str] = {}
        # Versions 1 and 2 were written under other defaults. Their fits go on under those, and say so when they write.
        self.old_defaults = self.saved is not None and self.saved.get("old_defaults", True)

    def claim(self, problem: dict[str, Any], choosers: dict[str, str]) -> None:
        """Refuse to continue, or overwrite, the checkpoint of another `problem`.

        `choosers` identify what chooses l2: "validation" the user's rows, "split" the training rows held out
        otherwise, and "metric" the score and the targets.
        """
        self._problem, self._choosers = problem, choosers
        for name, old in self.saved["problem"].items() if self.saved else ():
            new = problem.get(name)
            if not (
                math.isclose(old, new, rel_tol=1e-4)
                if isinstance(old, float) and isinstance(new, float)
                else old == new
            ):
                raise ValueError(
                    f"{self._path} is the checkpoint of another fit: its {name} is {old!r}, not {new!r}; "
                    "delete it, or give another path"
                )

    def search(self) -> Search:
        """Return the search for l2 as far as it got, or a new one if other rows score it now."""
        search, saved = Search(), self.saved
        if saved is None:
            return search
        # Version 1 was written only once l2 was chosen, and did not say on which rows.
        state = saved.get("search", {"ended": True, "noises": [0.0] * len(saved["path"]), **self._choosers})
        same = {name: state.get(name, rows) == rows for name, rows in self._choosers.items()}
        if same["validation"] and same["metric"] and (same["split"] or state["ended"]):
            for entry, noise in zip(saved["path"], state["noises"], strict=True):
                search.add(Candidate(**entry), noise)
            search.chosen = saved["l2"] if state["ended"] else None
        return search

    def restore(self, growth: Growth, like: torch.Tensor) -> Point:
        """Put the saved directions back into the subspace, and return the saved point."""
        assert self.saved is not None
        weights, directions = (self.saved[name].to(like.dtype).to(like.device) for name in ("weights", "directions"))
        return growth.start_from(weights, self.saved["bias"].double(), directions.flip(0))

    def write(self, growth: Growth, fit: Progress, search: Search) -> None:
        with growth.run.monitor.stage("checkpoint"), self._group.together():
            if self._group.rank:
                return
            space = growth.run.space
            weights = space.weights(fit.point.coef)
            grown = (
                space.basis[space.seeds :][-_ROUNDS_KEPT * len(weights) :]
                if isinstance(space, Subspace)
                else weights[:0]
            )
            bias = fit.point.bias.cpu().double() + growth.run.bias_offset(weights)
            tensors = {"weights": weights, "bias": bias, "directions": grown}
            content = {name: tensor.to("cpu", copy=True) for name, tensor in tensors.items()}
            noises = [found.noise for found in search.scores]
            facts = {
                "problem": self._problem,
                "old_defaults": self.old_defaults,
                "l2": fit.objective.l2,
                "path": [asdict(entry) for entry in search.path],
                "search": {"ended": search.chosen is not None, "noises": noises, **self._choosers},
            }
            write_tensors({"format": _KIND, "version": _VERSION, **facts, **content}, self._path)
