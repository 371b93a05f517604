"""Values that a pass gathers block by block, such as one for each row."""

import torch.nn.functional as F
from torch import Tensor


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
