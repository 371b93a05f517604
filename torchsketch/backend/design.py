"""The design matrix A of a linear head."""

from dataclasses import dataclass

from torch import Tensor

from torchsketch.backend.matrix import RowBlocks


@dataclass(frozen=True)
class Design:
    """A is `rows` with its columns multiplied by `scale`, which standardises them.

    That product is never stored. The scale is applied to the few vectors that A multiplies, or that it gives.
    """

    rows: RowBlocks
    scale: Tensor | None = None  # (d,)
    row_norm: float = 0.0  # the root mean square of A's rows, which sizes the rounding errors

    def scaled(self, vectors: Tensor) -> Tensor:
        """Return `vectors` (c, d) times the scale. For weights on A, these are the weights on `rows`."""
        return vectors if self.scale is None else vectors * self.scale

    def unscaled(self, vectors: Tensor) -> Tensor:
        return vectors if self.scale is None else vectors / self.scale

    def matmul(self, vectors: Tensor) -> Tensor:
        """Return vectors @ Aᵀ, (c, n), in one pass."""
        return self.rows.matmul(self.scaled(vectors))

    def gram_matmul(self, vectors: Tensor) -> Tensor:
        """Return vectors @ AᵀA, (c, d), in one pass."""
        return self.scaled(self.rows.gram_matmul(self.scaled(vectors)))

    def gathered(self) -> Tensor:
        """Return a dense copy of this rank's rows of A."""
        values = self.rows.gathered()
        return values if self.scale is None else values.mul_(self.scale)
