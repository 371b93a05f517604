"""Holding a module in eval mode, for any number of threads and heads at once."""

import threading
from dataclasses import dataclass

import torch
from torch import nn

_lock = threading.Lock()
_holders: dict[int, int] = {}  # by the id of a module that was training: the calls that are inside it


@dataclass
class Evaluating:
    """The last call to leave puts `parts` back in train mode. A class, as torch 2.6 cannot trace a generator."""

    parts: list[nn.Module]

    def __enter__(self) -> None:
        if torch.compiler.is_compiling():  # the mode is read while tracing, and is no part of the graph
            self._held = [part for part in self.parts if part.training]
            for part in self._held:
                part.training = False
            return
        with _lock:
            self._held = [part for part in self.parts if part.training or id(part) in _holders]
            for part in self._held:
                _holders[id(part)], part.training = _holders.get(id(part), 0) + 1, False

    def __exit__(self, *error: object) -> None:
        if torch.compiler.is_compiling():
            for part in self._held:
                part.training = True
            return
        with _lock:
            for part in self._held:
                _holders[id(part)] -= 1
                if not _holders[id(part)]:
                    del _holders[id(part)]
                    part.training = True
