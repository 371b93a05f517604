"""Tensors from tensors, arrays and sparse matrices, without ever writing to the user's memory."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.backbones.bundle import Bundle
from torchsketch.backend.checks import silenced
from torchsketch.backend.missing import unmasked
from torchsketch.backend.sparse import SPARSE_NOTICES, csr, with_values
from torchsketch.backend.transfers import send


def is_scipy_sparse(data: Any) -> bool:
    return hasattr(data, "tocsr") and hasattr(data, "nnz")


def is_mapping(data: Any) -> bool:
    """SciPy's DOK matrix is a dict too."""
    return isinstance(data, Mapping) and not is_scipy_sparse(data)


def is_sparse(data: Any) -> bool:
    return is_scipy_sparse(data) or (isinstance(data, Tensor) and data.layout != torch.strided)


def is_array(data: Any) -> bool:
    return hasattr(data, "__array__") or is_sparse(data)


def as_tensor(data: Any, name: str = "inputs") -> Tensor:
    """Return a dense or CSR tensor, sharing memory with `data` where torch can. A masked cell becomes NaN."""
    if is_scipy_sparse(data):
        data = data.tocsr()
        if not data.has_canonical_format:
            data = data.tocsc()  # transposing twice sorts faster than sorting does
            data.sum_duplicates()
            data = data.tocsr()
        indices = (as_tensor(part).long() for part in (data.indptr, data.indices))
        return csr(next(indices), next(indices), as_tensor(data.data, name), data.shape)
    if not isinstance(data, Tensor):
        try:
            array = np.asarray(unmasked(data))
            if array.dtype.kind == "O" or array.dtype == np.longdouble:
                array = array.astype(np.float64)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers, padded if need be: {error}") from None
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must be numbers, not {array.dtype}")
        if array.dtype.kind == "u" and array.itemsize > 1:
            array = array.astype(np.int64 if array.itemsize < 8 else np.float64)
        if not array.dtype.isnative or any(step < 0 or step % array.itemsize for step in array.strides):
            array = np.array(array, array.dtype.newbyteorder("="), order="C")
        with nullcontext() if array.flags.writeable else silenced("The given NumPy array is not writable"):
            data = torch.from_numpy(array)
    if data.is_floating_point() and data.element_size() == 1:  # few operators take float8
        data = data.float()
    if data.is_complex():
        raise TypeError(f"{name} must be real, not {data.dtype}")
    if data.layout in (torch.strided, torch.sparse_csr):
        return data.detach()
    return as_sparse(data.detach())


def as_sparse(block: Tensor) -> Tensor:
    with silenced(SPARSE_NOTICES):
        return block.to_sparse_csr()


def row_slice(data: Any, start: int, stop: int) -> Any:
    """Return rows of a NumPy array or of what `as_tensor` gave."""
    if not is_sparse(data):
        return data[start:stop] if isinstance(data, Bundle) else as_tensor(data[start:stop])
    starts = data.crow_indices()[start : stop + 1]
    first, last = starts[[0, -1]].tolist()
    parts = data.col_indices()[first:last], data.values()[first:last]
    return csr(starts - first, *parts, (len(starts) - 1, data.shape[1]))


def squared_entries(block: Tensor) -> Tensor:
    return with_values(block, block.values().square()) if is_sparse(block) else block.square()


def row_norms(block: Tensor) -> Tensor:
    if is_sparse(block):
        ones = torch.ones(block.shape[1], 1, dtype=block.dtype, device=block.device)
        return (squared_entries(block) @ ones)[:, 0].sqrt()
    return torch.linalg.vector_norm(block, dim=1)


def take_rows(data: Any, places: Tensor) -> Any:
    """Return a copy of the rows at `places`, which are on the host, of what `row_slice` takes."""
    if isinstance(data, Bundle):
        return data[places]
    if not isinstance(data, Tensor):
        return as_tensor(data[places.numpy()])
    places = send(places, data.device)
    if not is_sparse(data):
        return data[places]
    firsts = data.crow_indices()[places]
    lengths = data.crow_indices()[places + 1] - firsts
    starts = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)]).to(firsts.dtype)
    entries = (firsts - starts[:-1]).repeat_interleave(lengths)
    entries += torch.arange(len(entries), device=entries.device)
    return csr(starts, data.col_indices()[entries], data.values()[entries], (len(places), data.shape[1]))
