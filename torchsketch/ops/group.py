"""The ranks of a distributed fit. A single process is a group of one, so that there is only one code path."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor

from torchsketch.ops.transfers import Later, fetch

T = TypeVar("T")

_PATIENCE = timedelta(days=1)
_patient_groups: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


@contextmanager
def ranks_of_torchrun(device: torch.device) -> Iterator[Any]:
    """Yield the process group under torchrun, else None."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield None
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield dist.group.WORLD
    finally:
        dist.destroy_process_group()


def _patient_group(handle: Any) -> Any:
    """Return a gloo group of the same ranks, with a long timeout.

    In an NCCL group, a rank that waits for a download or a slow shard would time out. All ranks must join in making a
    group, so a fit on only some of them keeps its own.
    """
    world = dist.group.WORLD
    everyone = dist.get_process_group_ranks(handle) == list(range(dist.get_world_size()))
    if dist.get_backend(handle) == "gloo" or not (dist.is_gloo_available() and everyone):
        return handle
    if world not in _patient_groups:
        _patient_groups[world] = dist.new_group(timeout=_PATIENCE, backend="gloo")
    return _patient_groups[world]


class Group:
    """The collective operations of a fit. `sent` counts the bytes of the tensors that this rank has handed over."""

    def __init__(self, handle: Any = None) -> None:
        if handle is not None and not (dist.is_available() and isinstance(handle, dist.ProcessGroup)):
            raise TypeError(f"process_group must be a torch.distributed group with this rank, not {handle!r}")
        self._handle: Any = handle
        self.rank = 0 if handle is None else dist.get_rank(handle)
        self.size = 1 if handle is None else dist.get_world_size(handle)
        self.sent = 0

    def all_reduce(self, tensor: Tensor) -> Tensor:
        """Return the sum over ranks; `tensor` may be overwritten."""
        if self.size > 1:
            tensor = tensor.contiguous()
            self.sent += tensor.nbytes
            dist.all_reduce(tensor, group=self._handle)
        return tensor

    def broadcast(self, tensor: Tensor) -> Tensor:
        """Return rank 0's tensor. Different hosts may round differently, or give an eigenvector another sign."""
        if self.size > 1:
            tensor = tensor.contiguous()
            self.sent += tensor.nbytes
            dist.broadcast(tensor, dist.get_global_rank(self._handle, 0), group=self._handle)
        return tensor

    def read(self, *scalars: Tensor) -> list[float]:
        """Return scalars, or one vector, as Python floats, with one synchronisation of the device.

        Every rank gets rank 0's values, so all of them take the same branch.
        """
        values = self.later(scalars[0] if len(scalars) == 1 else torch.stack(scalars)).get().tolist()
        return values if isinstance(values, list) else [values]

    def later(self, tensor: Tensor) -> Later:
        """Ask for rank 0's `tensor` on the host, with the next read."""
        return Later(self.broadcast(tensor))

    def fetch(self, *tensors: Tensor) -> list[Tensor]:
        """Return rank 0's tensors on the host, from one read."""
        return fetch(*map(self.broadcast, tensors))

    def gather(self, value: T) -> list[T]:
        """Return every rank's small Python value. Ranks that are early wait here, on the host."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=_patient_group(self._handle))
        return values

    def gather_given(self, value: T | None) -> list[T]:
        """Gather `value` from all ranks, and leave out those that are None."""
        return [part for part in self.gather(value) if part is not None]

    def host_all_reduce(self, tensor: Tensor) -> Tensor:
        """Return the sum over ranks of a small tensor on the host, whatever device the backend works on."""
        return torch.stack(self.gather(tensor)).sum(0)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank if the body, which must not communicate, raises on any."""
        if self.size > 1:
            _patient_group(self._handle)  # making it is a collective too, so not after a long body
        try:
            yield
        except Exception as error:
            kind = next(kind for kind in type(error).__mro__ if kind.__module__ == "builtins")
            self.gather((RuntimeError if kind is Exception else kind, f"{type(error).__name__}: {error}"))
            raise
        failures: list[Any] = self.gather(None)
        for rank, failure in enumerate(failures):
            if failure is not None:
                kind = ValueError if issubclass(failure[0], UnicodeError) else failure[0]
                raise kind(f"rank {rank} failed with {failure[1]}")


ALONE = Group()
