"""Features on disk: one memory-mapped file a block, named by a digest of all that it depends on.

A file is renamed into place once it is whole, and its name covers the input block's bytes, the feature
map and the storage type. So an interrupted run leaves only good blocks, and no other data can find them. A checksum
in the name shows if the file has been damaged since.
"""

import hashlib
import inspect
import zlib
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsketch.backbones.bundle import Inputs
from torchsketch.backbones.frozen import Frozen
from torchsketch.backend.files import atomic_write
from torchsketch.backend.matrix import Blocks
from torchsketch.backend.transfers import send
from torchsketch.inputs.matching import row_bytes
from torchsketch.stream.feature_blocks import FeatureBlocks
from torchsketch.stream.stores.base import Store, in_turn

_FORMAT = "torchsketch feature block 2"


def _is_sound(path: Path) -> bool:
    """Return whether a file still has the checksum that is in its name."""
    if not path.is_file() or not path.stat().st_size:
        return False
    return path.name.endswith(f".{zlib.crc32(np.memmap(path, np.uint8, 'r').data):08x}.features")


def _digest_tensor(digest: "hashlib._Hash", tensor: Tensor) -> None:
    digest.update(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
    if tensor.numel() and not tensor.is_meta:  # an offloaded model's weights show only in its first outputs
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


def _digest_map(features: Frozen | None, first: Tensor, stored: torch.dtype) -> "hashlib._Hash":
    """Cover the map's tensors, settings and code, and what it made of the first block."""
    digest = hashlib.sha256(f"{_FORMAT} {stored}".encode())
    _digest_tensor(digest, first)
    for part in () if features is None else features.module.modules():
        settings = {name: value for name, value in vars(part).items() if name != "training"}
        _digest_value(digest, [type(part).__qualname__, getattr(type(part), "forward", None), settings], 5)
    return digest


class DiskStore(Store):
    """Holds the features before any centring, as `stored` if that is given."""

    def __init__(self, computed: FeatureBlocks, folder: Path, stored: torch.dtype | None) -> None:
        self._computed, self._folder, self._stored = computed, folder, stored or computed.dtype
        self.name = "disk" if stored is None else f"disk ({str(stored).removeprefix('torch.')})"
        self.stored = stored
        self._files: list[tuple[Path, int, int]] = []  # with the rows of each, and when it was last written

    def _read(self, path: Path, count: int, written: int) -> Tensor:
        if not path.is_file() or (path.stat().st_mtime_ns != written and not _is_sound(path)):
            raise OSError(f"{path} was removed or cut short during the fit, or damaged; fit again to rebuild it")
        computed, content = self._computed, np.memmap(path, np.uint8, "c")
        mapped = torch.from_numpy(content).view(self._stored).view(count, computed.n_features)
        block = send(mapped, computed.device)
        return computed.centred(block if block.dtype == computed.dtype else computed.scratch(count).copy_(block))

    def add(self, raw: Inputs, start: int) -> Tensor:
        """Compute the block's features only if the folder lacks them."""
        if not start and self._computed.first is not None:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._found = {path.name.partition(".")[0]: path for path in self._folder.glob("*.features")}
            self._digest = _digest_map(self._computed.features, self._computed.first[1], self._stored)
        digest = self._digest.copy()
        if isinstance(raw, Tensor):
            _digest_tensor(digest, raw.to_dense())
        else:
            _digest_value(digest, [raw.numbers(), raw.tensors(), list(raw.rows), raw.constants], 4)
        key, count = digest.hexdigest()[:40], raw.shape[0]
        if (path := self._found.get(key)) is None or not _is_sound(path):
            stored = row_bytes(self._computed.uncentred(raw, start).to(self._stored))
            path = self._found[key] = self._folder / f"{key}.{zlib.crc32(stored.data):08x}.features"
            with atomic_write(path) as file:
                file.write(stored.data)
        self._files.append((path, count, path.stat().st_mtime_ns))
        return self._read(*self._files[-1])

    def blocks(self, vectors: int) -> Blocks:
        return in_turn(self._read(*file) for file in self._files)
