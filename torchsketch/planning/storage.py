"""Where A is kept, and in what blocks it is read."""

from torchsketch.backend.devices import Sizes
from torchsketch.backend.memory import CACHE_SHARE
from torchsketch.planning.plan import Limits, Storage

_FEWEST_BLOCK_ROWS, _SPARSE_BLOCK_ROWS = 512, 16384
_BLOCKS_IN_BUDGET = 16


def plan_storage(
    *,
    rows: int | None,
    row_bytes: int,
    input_bytes: int,
    sparse: bool,
    in_place: bool,
    keep: bool,
    limits: Limits,
    sizes: Sizes,
    on_host: bool = False,
    kept_bytes: int | None = None,
) -> Storage:
    """Choose this rank's store. `in_place` says that the inputs are A already, in one tensor on the device,
    and `on_host` that they are so on the host. A row takes `row_bytes` in a pass, and `kept_bytes` in a store.
    """
    size = max(row_bytes, input_bytes)
    wanted = min(max(sizes.feature_bytes // size, _FEWEST_BLOCK_ROWS), sizes.feature_rows)
    block = 1 << min(wanted, max(int(limits.device / _BLOCKS_IN_BUDGET / size), 1)).bit_length() - 1
    total = (rows or 0) * (kept_bytes or row_bytes)
    if sparse:
        return Storage("sparse", _SPARSE_BLOCK_ROWS)
    if limits.disk or in_place or (on_host and not (keep and total <= CACHE_SHARE * limits.device)):
        return Storage("disk" if limits.disk else "tensor", block)
    fits = total <= CACHE_SHARE * max(limits.device, limits.host or 0)
    return Storage("memory" if keep and fits else "recomputed", block)
