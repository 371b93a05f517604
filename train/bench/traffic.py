"""What a pass of the fused route would cost a GPU, counted on meta tensors at ImageNet's shape."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchsketch.losses.smooth import CrossEntropy
from torchsketch.ops.matrix import Design, Matrix
from torchsketch.ops.random import Random
from torchsketch.solvers.fused_certificate import Certificate
from torchsketch.solvers.fused_passes import CurvatureSums, FusedLoss
from torchsketch.solvers.fused_preconditioner import Projection

_INDEXED = ("gather", "scatter_", "index", "index_select", "index_put_")  # which touch only as much as they move
_ALLOCATING = ("empty", "new_empty", "empty_like")


class _Traffic(TorchDispatchMode):
    launches = bytes = 0

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = operator(*args, **kwargs or {}), operator.overloadpacket.__name__
        if not operator.is_view and name not in _ALLOCATING:
            read = {id(part): part for part in tree_leaves(args[name in _INDEXED :])}.values()
            written = tree_leaves(args[1:] if name in _INDEXED and name.endswith("_") else result)
            self.launches += 1
            self.bytes += sum(part.nbytes for part in (*read, *written) if isinstance(part, Tensor))
        return result


def count_traffic(work: Callable[[], object]) -> tuple[int, int]:
    """Return the kernels that `work` launches, and the bytes that they read and write. It may run on meta tensors."""
    with _Traffic() as traffic:
        work()
    return traffic.launches, traffic.bytes


def fused_passes(rows=1_281_167, columns=512, classes=1000):
    """Return the launches and the gigabytes of each kind of pass over float16 features."""
    labels, weights = torch.empty(rows, dtype=torch.long, device="meta"), torch.empty(rows, device="meta")
    data = FusedLoss(
        loss=CrossEntropy(),
        design=Design(Matrix(weights.new_empty(rows, columns, dtype=torch.float16))),
        targets=lambda which: labels[which],
        sample_weight=weights,
        outputs=classes,
        n_rows=rows,
        bias=True,
    )
    at = weights.new_empty(classes, columns + 1)
    curvature = CurvatureSums(data.loss, at[:, 0], columns, 512, rows, Random(0, device=at.device))
    passes = {
        "float16 operands": ([], True),
        "the same, gathering curvature": ([curvature], True),
        "exact": ([], False),
        "the certificate": ([Certificate(data, Projection(None, weights, weights), at)], False),
    }
    counts = {name: count_traffic(lambda how=how: data.evaluate(at, *how)) for name, how in passes.items()}
    return {name: (launches, size / 1e9) for name, (launches, size) in counts.items()}
