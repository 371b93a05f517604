"""A mode that records the operators and types of whole fits, and the installed torch's tables of GPU kernels."""

from functools import cache
from importlib.resources import files

import torch
import yaml
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

PRODUCTS = ("mm", "addmm", "addmm_", "addmv_", "bmm", "baddbmm", "baddbmm_")


@cache
def _declarations():
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    return {entry["func"].split("(")[0]: entry for entry in yaml.load(text, yaml.CSafeLoader)}


def has_kernel(name, backend):
    """Does the operator, such as "add.Tensor", have a kernel for "CUDA" or "MPS", or is it made of others?"""
    entry = _declarations()[name]
    keys = {key.strip() for keys in entry.get("dispatch", {}) for key in keys.split(",")}
    if backend in keys or any(key.startswith("Composite") for key in keys):
        return True
    if "structured_delegate" in entry:
        return has_kernel(entry["structured_delegate"], backend)
    return not keys or ("ufunc_inner_loop" in entry and backend == "CUDA")


class Recording(TorchDispatchMode):
    """Notes what runs on `device`: operators, their types and layouts, and products that write into a slice."""

    def __init__(self, device):
        super().__init__()
        self.device, self.operators, self.kinds, self.sliced = device, set(), set(), set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor)]
        there = [tensor for tensor in tensors if tensor.device.type == self.device]
        name = operator.name().removeprefix("aten::")
        if there and name in _declarations():
            self.operators.add(name)
            self.kinds |= {(name, kind) for tensor in there for kind in (tensor.dtype, tensor.layout)}
            if name.split(".")[0] in PRODUCTS and (result.storage_offset() or not result.is_contiguous()):
                self.sliced.add(name)
        return result


class Peak(TorchDispatchMode):
    """The most `bytes` that tensors other than `given` held at once, and the `largest` of those tensors."""

    def __init__(self, given):
        super().__init__()
        self._given, self._alive, self.bytes, self.largest = given.data_ptr(), {}, 0, 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **kwargs or {})
        for storage in (leaf.untyped_storage() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)):
            if storage.nbytes() > 50_000 and storage.data_ptr() != self._given:
                self._alive = {key: held for key, held in self._alive.items() if not held[0].expired()}
                self._alive[storage.data_ptr()] = StorageWeakRef(storage), storage.nbytes()
                self.bytes = max(self.bytes, sum(size for _, size in self._alive.values()))
                self.largest = max(self.largest, storage.nbytes())
        return result
