"""The L-BFGS inverse Hessian in the compact form of Byrd, Nocedal and Schnabel.

That form takes a fixed, small number of operators however long the history is, where the two-loop recursion takes four
for each pair.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsketch.ops.linalg import solve_triangular
from torchsketch.ops.memory import allocate


class LBFGSHistory:
    """A ring buffer of the last `memory` steps s and the changes y of the gradient. `like` has a gradient's shape."""

    def __init__(self, memory: int, like: Tensor) -> None:
        self._s, self._y = (allocate((memory, like.numel()), like.dtype, like.device) for _ in range(2))
        self._products = like.new_zeros(memory, memory)  # sᵢ·yⱼ, oldest first; only the upper triangle is used
        self._added = 0

    def __len__(self) -> int:
        return min(self._added, len(self._s))

    def clear(self) -> None:
        self._added = 0

    def _by_age(self, values: Tensor, sign: int = -1) -> Tensor:
        """Reorder rows from the buffer's order to oldest first, or with `sign` 1 the other way."""
        return values.roll(sign * self._added, 0) if self._added > len(self._s) else values

    def pairs(self) -> tuple[Tensor, Tensor]:
        """Return s and y, each (pairs, parameters), in the buffer's order."""
        return self._s[: len(self)], self._y[: len(self)]

    def add(self, s: Tensor, y: Tensor) -> None:
        if not len(self._s):
            return
        if self._added >= len(self._s):
            self._products = self._products.roll((-1, -1), (0, 1))
        slot, self._added = self._added % len(self._s), self._added + 1
        self._s[slot], self._y[slot] = s.view(-1), y.view(-1)
        self._newest_y = y
        self._products[: len(self), len(self) - 1] = self._by_age(self._s[: len(self)] @ y.view(-1))

    def solve(self, gradient: Tensor, base: Callable[[Tensor], Tensor]) -> Tensor:
        """Return H⁻¹·gradient. `base` applies the initial estimate of H⁻¹ to a stack of gradients."""
        if not (count := len(self)):
            return base(gradient[None])[0]
        s, y, products = self._s[:count], self._y[:count], self._products[:count, :count]
        flat, curvatures = gradient.view(-1, 1), products.diagonal()[:, None]
        alphas = solve_triangular(products, self._by_age(s @ flat), upper=True)
        rest = torch.addmm(flat.T, self._by_age(alphas, 1).T, y, alpha=-1)
        both = base(torch.stack([rest.view_as(gradient), self._newest_y])).reshape(2, -1)
        y_products = self._by_age(y @ both.T)
        scale = curvatures[-1] / y_products[-1, 1]  # the usual scaling, sᵀy / yᵀH₀⁻¹y for the newest pair
        corrections = solve_triangular(
            products.T, torch.addcmul(curvatures * alphas, y_products[:, :1], scale, value=-1), upper=False
        )
        return torch.addmm(both[:1] * scale, self._by_age(corrections, 1).T, s).view_as(gradient)
