"""What Newton's steps and Hessians cost on a matrix of some size, and so which kind of Hessian it gets."""

from dataclasses import dataclass

from torchsketch.backend.prices import Prices
from torchsketch.solvers.fused.preconditioner import MOST_FACTOR_ENTRIES, hessian_price, leading_size, rough_size
from torchsketch.solvers.fused.projection import axes_price

_ROWS_A_COLUMN, _FEWEST_ROWS = 4, 1000  # that Newton samples for a Hessian
_MOST_ROWS_A_COLUMN = 12  # which it takes while their arithmetic costs less than launching a step
MOST_BLOCKS = 64
USUAL_STEPS = 14  # that a fit is expected to take


def block_count(outputs: int, n_columns: int) -> int:
    """Return how many factors a Hessian of this shape has at most."""
    return outputs if outputs <= MOST_BLOCKS and outputs * n_columns**2 <= MOST_FACTOR_ENTRIES else 1


@dataclass(frozen=True)
class Work:
    """The price of Newton's steps and Hessians on a matrix of this size. The solver and the planner both use it."""

    prices: Prices
    n_rows: int
    outputs: int
    n_columns: int
    quadratic: bool
    reused: bool  # whether later solves will keep the Hessian

    @property
    def blocks(self) -> int:
        """One for each output, unless they are too many. With a column for each row they are also far too dear."""
        is_dear = self.n_rows <= self.n_columns and self.outputs * self._block(self.n_rows) > USUAL_STEPS * self.step
        return 1 if self.quadratic or is_dear else block_count(self.outputs, self.n_columns)

    def _block(self, rows: int) -> float:
        prices, ranking = self.prices, self.prices.logit * self.n_rows / 2
        return prices.gram(min(rows, self.n_rows), self.n_columns) + prices.cholesky * self.n_columns**3 + ranking

    @property
    def leading(self) -> int:
        """The principal axes on which each output has a block of its own, if whole blocks are too many; else 0."""
        shared = self.blocks < self.outputs and not self.quadratic
        size = leading_size(self.n_rows, self.n_columns, self.outputs) if shared else 0
        return rough_size(size) if self.reused else size

    @property
    def step(self) -> float:
        prices = self.prices
        products = 2 * prices.product(self.n_rows, self.n_columns, self.outputs)
        return products + prices.logit * self.n_rows * self.outputs + prices.launch

    def hessian(self, rows: int) -> float:
        prices, n_rows, n_columns = self.prices, self.n_rows, self.n_columns
        if self.leading:
            preparing = axes_price(prices, n_rows, n_columns, self.leading)
            return preparing + hessian_price(prices, n_rows, n_columns, self.outputs, self.leading)
        return self.blocks * self._block(rows) + prices.launch

    @property
    def hessian_rows(self) -> int:
        """The rows to sample.

        A quadratic loss whose Hessian is kept takes all, and is then solved in one step a round.
        """
        if self.quadratic and self.reused:
            return self.n_rows
        cheap = int(self.prices.launch / (self.blocks * self.prices.gram(1, self.n_columns)))
        usual = _ROWS_A_COLUMN * self.n_columns * (2 if self.blocks == 1 else 1)
        return max(usual, min(cheap, _MOST_ROWS_A_COLUMN * self.n_columns), _FEWEST_ROWS)
