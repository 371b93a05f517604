"""The memory budget of a fit, and where large tensors are put."""

import math
import os
import re
import tempfile
from collections.abc import Mapping
from numbers import Real
from pathlib import Path

import numpy as np
import psutil
import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.ops import cuda
from torchsketch.ops.checks import one_of
from torchsketch.ops.devices import HOST, traits
from torchsketch.ops.files import disk_errors

Memory = int | float | str | Mapping[str, int | float | str] | None

CACHE_SHARE = 0.75  # of the budget, that cached features may take; the rest is for the subspace
_FREE_SHARE = 0.8  # of what is free when the fit starts
_MEMORY_CONTROLLER = r"^\d+:(?:\w+,)*memory(?:,\w+)*:/(.*)$"


def allocate(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return uninitialised memory. NumPy asks Linux for huge pages, which makes first use far cheaper."""
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or size < 1 << 22:
        return torch.empty(shape, dtype=dtype, device=device)
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64  # BLAS results depend on alignment
    return torch.from_numpy(raw[start : start + size]).view(dtype).view(shape)


def allocate_on_disk(shape: tuple[int, ...], dtype: torch.dtype, folder: Path) -> Tensor:
    """Return a tensor mapped onto a nameless file, which vanishes with the tensor or the process."""
    size = max(math.prod(shape) * dtype.itemsize, 8)
    with disk_errors(folder, size), tempfile.TemporaryFile(dir=folder) as file:
        if hasattr(os, "posix_fallocate"):  # a sparse file would meet a full disk as SIGBUS
            os.posix_fallocate(file.fileno(), 0, size)
        mapped = np.memmap(file, np.uint8, "r+", shape=(size,))
    return torch.from_numpy(mapped).view(dtype)[: math.prod(shape)].view(shape)


def parse_size(size: int | float | str) -> int:
    """Return bytes from a number or from text such as "2GB" or "512 MiB"."""
    count = float(size) if isinstance(size, Real) else math.nan
    if isinstance(size, str) and (match := re.fullmatch(r"(\d+\.?\d*) *(?:([KMGT])(I)?)?B?", size.upper())):
        count = float(match[1]) * (1024 if match[3] else 1000) ** " KMGT".index(match[2] or " ")
    if not 1 <= count < math.inf:
        raise ValueError(f"memory must be a number of bytes or a size such as '2GB', not {size!r}")
    return int(count)


def show_size(size: float) -> str:
    power = min(int(math.log10(max(size, 1)) // 3), 4)
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def container_room(mount: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> float:
    """Return what the tightest cgroup limit leaves, counting reclaimable file pages as free."""
    own, room = membership.read_text() if membership.exists() else "", math.inf
    second = mount, r"^0::/(.*)$", "memory.max", "memory.current", ""
    first = mount / "memory", _MEMORY_CONTROLLER, "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
    for root, line, limit, usage, prefix in (second, first):  # the two versions of cgroups
        nested = re.search(line, own, re.M)
        leaf = Path(nested[1] if nested else "")
        for folder in (root / part for part in (leaf, *leaf.parents)):
            try:
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                files = re.findall(rf"^{prefix}(?:in)?active_file (\d+)", (folder / "memory.stat").read_text(), re.M)
            except (OSError, ValueError):  # no such controller, or the limit is "max"
                continue
            room = min(room, left + sum(map(int, files)))
    return room


def _launched_here() -> int:
    """Return how many processes torchrun, srun or mpirun has put on this host. Slurm writes "4(x2),3"."""
    names = ("LOCAL_WORLD_SIZE", "SLURM_STEP_TASKS_PER_NODE", "OMPI_COMM_WORLD_LOCAL_SIZE")
    text = ",".join(os.environ.get(name, "") for name in names)
    return max(map(int, re.findall(r"(?:^|,)(\d+)", text)), default=1)


def _free(device: torch.device, neighbours: int) -> float:
    if device.type == "cuda":
        return cuda.free_bytes(device)
    shared_by = max(_launched_here(), neighbours) * (2 if traits(device).shares_host_memory else 1)
    return min(psutil.virtual_memory().available, container_room()) / shared_by


class Budget:
    """A ledger of the bytes that a fit may still take. On a CPU, the device and the host are one pool."""

    def __init__(
        self, device: torch.device, memory: Memory = None, folder: Path | None = None, neighbours: int = 1
    ) -> None:
        """`neighbours` ranks of the fit, this one included, share the host."""
        limits = memory if isinstance(memory, Mapping) else {"device": memory, "host": memory}
        self.device, self.folder = device, folder
        self.left = {place: _FREE_SHARE * _free(place, neighbours) for place in {device, HOST}}
        for name, limit in limits.items():
            place = HOST if one_of("memory key", name, ("device", "host")) == "host" else device
            if limit is not None:
                self.left[place] = min(self.left[place], parse_size(limit))

    @property
    def on_device(self) -> float:
        return self.left[self.device]

    def place(self, size: float, share: float) -> torch.device | None:
        """Reserve `size` bytes on the device, or else the host, if that is within `share` of what is left."""
        for place in (self.device, HOST):
            if size <= share * self.left[place]:
                self.left[place] -= size
                return place
        return None

    def release(self, size: float, place: torch.device) -> None:
        self.left[place] += size

    def check(self, size: float, what: str, remedy: str) -> None:
        if size > self.on_device:
            raise MemoryError(
                f"{what} would take about {show_size(size)}, and the memory budget leaves "
                f"{show_size(self.on_device)} on {self.device}; {remedy}, or raise memory="
            )

    def require(self, size: float, what: str, remedy: str) -> None:
        """Reserve `size` bytes on the device, or refuse with the estimate."""
        self.check(size, what, remedy)
        self.left[self.device] -= size


# Values that a pass gathers block by block, such as one for each row.


class GrowingBuffer:
    """Concatenates tensors along their last dimension, in storage that doubles when it is full.

    A list of small tensors would fragment the heap. Each lands in the space that a block has just freed, which is then
    too small for the next block, so that a pass can take as much memory as all of its blocks together.
    """

    def __init__(self, empty: Tensor) -> None:
        """`empty` has the type and the device of the values, and a last dimension of length zero."""
        self._storage, self._length = empty, 0

    def append(self, part: Tensor) -> None:
        start, self._length = self._length, self._length + part.shape[-1]
        if self._length > self._storage.shape[-1]:
            self._storage = F.pad(self._storage, (0, self._length))
        self._storage[..., start : self._length] = part

    @property
    def values(self) -> Tensor:
        return self._storage[..., : self._length]
