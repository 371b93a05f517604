"""Counting a fit's work, so that noise in a clock does not decide between two ways of doing it."""

import math

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# In operations of a large float32 product, as on the benchmark's CPU: moving four bytes, and launching an operator.
ENTRY, LAUNCH = 36, 1e6
CUBES = {"linalg_cholesky_ex": 0.7, "_linalg_eigh": 12}
PRODUCTS = {"mm", "addmm", "addmm_", "bmm", "baddbmm", "baddbmm_", "_linear_pointwise", "linalg_solve_triangular"}
GATHERS = {"index", "index_select", "gather"}
FREE = {"empty", "new_empty", "empty_like", "lift_fresh"}


def _entries(tensor):
    return tensor.numel() if tensor.layout == torch.strided else 4 * tensor._nnz()


class Work(TorchDispatchMode):
    """Each operator costs its arithmetic or its traffic, whichever is more, and its launch."""

    def __init__(self, limit=math.inf):
        super().__init__()
        self.total, self._limit = 0.0, limit

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result, name = operator(*args, **kwargs or {}), operator.overloadpacket.__name__
        inputs, outputs = ([part for part in tree_leaves(side) if torch.is_tensor(part)] for side in (args, result))
        if operator.is_view or name in FREE or not outputs:
            return result
        moved, arithmetic = sum(map(_entries, outputs * 2 if name in GATHERS else inputs + outputs)), 0
        if name in CUBES:
            arithmetic = CUBES[name] * inputs[0].numel() * inputs[0].shape[-1]
        elif name in PRODUCTS:
            left = inputs[1 if "add" in name else 0]
            share = _entries(left) / max(left.numel(), 1)
            arithmetic = 2 * outputs[0].numel() * left.shape[-1] * share
        wide = max(part.element_size() for part in inputs + outputs) / 4 if outputs[0].is_floating_point() else 1
        self.total += LAUNCH + wide * max(arithmetic, ENTRY * moved)
        if self.total > self._limit:
            self._limit = math.inf
            raise TimeoutError
        return result
