"""Counting what would make a GPU wait: the operators that a fit launches, and the values that it reads back."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode


class _Operators(TorchDispatchMode):
    count = views = scalars = 0

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count, self.views = self.count + 1, self.views + operator.is_view
        self.scalars += operator is torch.ops.aten._local_scalar_dense.default
        return operator(*args, **kwargs or {})


class _Lists(TorchFunctionMode):
    calls = values = 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.tolist:
            self.calls, self.values = self.calls + 1, self.values + args[0].numel()
        return function(*args, **kwargs or {})


def count_work(work: Callable[[], object]) -> dict[str, int]:
    """Return the operators of `work`, those of them that are only views, its reads, and the values in those."""
    with _Operators() as operators, _Lists() as lists:
        work()
    return {
        "operators": operators.count,
        "views": operators.views,
        "reads": operators.scalars + lists.calls,
        "values": operators.scalars + lists.values,
    }
