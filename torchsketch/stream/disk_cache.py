"""Features on disk: one memory-mapped file a block, named by a digest of all that it depends on.

A file is renamed into place once it is whole, and its name covers the input block's bytes, the feature
map and the storage type. So an interrupted run leaves only good blocks, and no other data can find them.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torchsketch.backend.files import atomic_write
from torchsketch.backend.memory import send
from torchsketch.stream.matching import row_bytes

_FORMAT = "torchsketch feature block 1"


def _digest_tensor(digest: "hashlib._Hash", tensor: Tensor) -> None:
    digest.update(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
    if tensor.numel():
        digest.update(row_bytes(tensor.detach().reshape(1, -1)).data)


def _digest_value(digest: "hashlib._Hash", value: object, depth: int = 3) -> None:
    if isinstance(value, Tensor):
        _digest_tensor(digest, value.dequantize() if value.is_quantized else value.to_dense())
    elif isinstance(value, np.ndarray | np.generic):
        digest.update(value.tobytes())
    elif isinstance(value, bool | int | float | str | bytes | None):
        digest.update(repr(value).encode())
    elif depth and isinstance(value, list | tuple | dict):
        for item in value.items() if isinstance(value, dict) else value:
            _digest_value(digest, item, depth - 1)
    elif depth and inspect.isfunction(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        code = value.__code__
        _digest_value(digest, [code.co_code, code.co_consts, code.co_names, value.__defaults__, cells], depth - 1)
    else:
        digest.update(type(value).__qualname__.encode())


def _digest_map(features: nn.Module | None, first: Tensor, stored: torch.dtype) -> "hashlib._Hash":
    """Cover the map's tensors, settings and code, and what it made of the first block."""
    digest = hashlib.sha256(f"{_FORMAT} {stored}".encode())
    _digest_tensor(digest, first)
    for part in () if features is None else features.modules():
        settings = {name: value for name, value in vars(part).items() if name != "training"}
        _digest_value(digest, [type(part).__qualname__, getattr(type(part), "forward", None), settings], 5)
    return digest


class DiskCache:
    def __init__(self, folder: Path, features: nn.Module | None, first: Tensor, stored: torch.dtype) -> None:
        self._folder, self._stored, self._width = folder, stored, first.shape[1]
        self._device, self._dtype = first.device, first.dtype
        self._digest = _digest_map(features, first, stored)
        self._files: list[tuple[Path, int]] = []

    def _is_whole(self, path: Path, count: int) -> bool:
        return path.is_file() and path.stat().st_size == count * self._width * self._stored.itemsize

    def _read(self, path: Path, count: int, out: Tensor) -> Tensor:
        if not self._is_whole(path, count):
            raise OSError(f"{path} was removed or cut short during the fit; fit again to rebuild it")
        mapped = torch.from_numpy(np.memmap(path, np.uint8, "c")).view(self._stored).view(count, self._width)
        block = send(mapped, self._device)
        return block if block.dtype == self._dtype else out.copy_(block)

    def add(self, inputs: Tensor, compute: Callable[[], Tensor], out: Tensor) -> Tensor:
        """Return the block's features as stored, computing them only if the folder lacks them."""
        digest = self._digest.copy()
        _digest_tensor(digest, inputs.to_dense())
        path, count = self._folder / f"{digest.hexdigest()[:40]}.features", inputs.shape[0]
        if not self._is_whole(path, count):
            stored = row_bytes(compute().to(self._stored))
            with atomic_write(path) as file:
                file.write(stored.data)
        self._files.append((path, count))
        return self._read(path, count, out)

    def blocks(self, buffer: Callable[[int], Tensor]) -> Iterator[Tensor]:
        for path, count in self._files:
            yield self._read(path, count, buffer(count))
