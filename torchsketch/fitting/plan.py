"""Sizes from the problem's shape, the cost of a pass and the memory budget; never from a clock."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchsketch.backend.group import Group
from torchsketch.backend.memory import HOST, Budget, allocate, allocate_on_disk, show_size
from torchsketch.features.fourier import RandomFourierFeatures
from torchsketch.fitting.settings import Settings
from torchsketch.sketches.subspace import Room
from torchsketch.solvers.hessian import ROWS_A_COLUMN, block_count, hessian_price

_SMALLEST, _KEPT, _LARGEST = 32, 256, 1280
ONE_SHOT = 1024  # columns for the paper's estimators, and for a kernel
_SHARPENING_ROWS = 2048
_ROUNDS = 12  # a typical fit's


def _pass_cost(features: nn.Module | None) -> float:
    """Return what computing A again costs, in columns of AQ."""
    if features is None:
        return 128
    return features.in_features / 2 + 128 if type(features) is RandomFourierFeatures else _LARGEST


def automatic_size(settings: Settings, features: nn.Module | None, width: int, kept: bool, sparse: bool) -> int:
    """A larger sketch saves rounds, so it is worth about three passes, if growth can make up for its lack."""
    if not settings.grows:
        return ONE_SHOT
    if sparse:
        return 2 * _SMALLEST
    return _KEPT if kept else max(min(int(3 * _pass_cost(features)) // 64 * 64, _LARGEST, width // 4), _KEPT)


def sharpened(settings: Settings, size: int, count: int, outputs: int) -> tuple[int, int]:
    """Return the size of an automatic sketch of kept rows, and the rows to sample for a power iteration (or 0).

    That iteration makes half the columns as good as all. Where rounds are many or wide, all are still worth having.
    """
    if not settings.automatic_sketch or count < 4 * _SHARPENING_ROWS:
        return size, 0
    return size if settings.chooses_l2 or outputs > 32 else min(size, _KEPT // 2), _SHARPENING_ROWS


def whole_is_cheaper(size: int, outputs: int, width: int) -> bool:
    """Would a subspace that starts with `size` columns end at more than half of the width?"""
    return 2 * (size + _ROUNDS * outputs) >= width


def whole_hessian_is_cheap(count: int, outputs: int, width: int) -> bool:
    """Does a Hessian of A itself cost less than the rounds that it saves?"""
    return hessian_price(count, outputs, width, block_count(outputs, width), ROWS_A_COLUMN * width) <= 1.5 * _ROUNDS


@dataclass(frozen=True)
class Shape:
    """`count` rows on this rank; vectors of `width` entries; `outputs` of them for each of `tracks` values of l2."""

    count: int
    width: int
    outputs: int
    tracks: int
    dtype: torch.dtype

    def logits_bytes(self) -> int:
        return self.count * (self.outputs * (2 + 2 * self.tracks) + 16) * self.dtype.itemsize

    def solver_bytes(self, size: int) -> int:
        """The Hessian's factors while they are replaced, the L-BFGS pairs, and the weights."""
        factors = 4 * block_count(self.outputs, size) * size**2
        return (factors + self.outputs * (50 * size + 6 * self.tracks * self.width)) * self.dtype.itemsize

    def basis_bytes(self, size: int) -> int:
        return int(3.25 * size * self.width) * self.dtype.itemsize  # while it is orthonormalised or moved

    def images_bytes(self, size: int) -> int:
        return int(1.5 * size * self.count) * self.dtype.itemsize  # with room to grow


def _fits(shape: Shape, budget: Budget, size: int, place: str) -> bool:
    rest = budget.on_device - shape.logits_bytes() - shape.solver_bytes(size) - shape.basis_bytes(size)
    if place == "device":
        return shape.images_bytes(size) <= rest
    if place == "host":
        return rest >= 0 and budget.device != HOST and shape.images_bytes(size) <= budget.left[HOST]
    return rest >= 0 and budget.folder is not None


def _most(shape: Shape, budget: Budget, place: str, ceiling: int) -> int:
    low, high = 0, ceiling
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if _fits(shape, budget, middle, place) else (low, middle - 1)
    return low


def plan_subspace(shape: Shape, budget: Budget, group: Group, size: int, fixed: bool, grows: bool) -> tuple[int, Room]:
    """Return the sketch's size, smaller than `size` unless that is `fixed`, and the room for the subspace.

    AQ goes to the device if it fits there, else to the host, else to the cache's folder.
    """
    growth = 4 * shape.outputs * shape.tracks if grows else 0
    least = min((size if fixed else min(size, _SMALLEST)) + growth, max(shape.width, size) + growth // 2)
    ceiling = max(size + 8 * growth, 4096) if grows else size
    with group.together():
        place = next((place for place in ("device", "host", "disk") if _fits(shape, budget, least, place)), None)
        if place is None:
            need = (
                shape.logits_bytes() + shape.solver_bytes(least) + shape.basis_bytes(least) + shape.images_bytes(least)
            )
            raise MemoryError(
                f"a subspace of {least:,} columns for {shape.count:,} rows, {shape.width:,} features and "
                f"{shape.outputs:,} outputs would take about {show_size(need)}, and the memory budget leaves "
                f"{show_size(budget.on_device)}; {'lower sketch_size, ' * fixed}raise memory=, pass cache=FOLDER to "
                "keep AQ on disk, or share the rows among ranks"
            )
    limit = min(group.gather(_most(shape, budget, place, ceiling)))
    if not fixed:
        size = max(min(size, limit - min(3 * growth, limit // 2), limit - growth), 1)

    def memory(extent: tuple[int, int]) -> Tensor:
        if place == "disk" and budget.folder is not None:
            return allocate_on_disk(extent, shape.dtype, budget.folder)
        return allocate(extent, shape.dtype, budget.device if place == "device" else HOST)

    return size, Room(limit, memory)
