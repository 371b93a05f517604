"""Solvers, which minimise a regularised loss over the rows of a matrix."""

from torchsketch.losses import Loss
from torchsketch.ops.checks import one_of
from torchsketch.solvers.dual import Dual
from torchsketch.solvers.newton import Newton
from torchsketch.solvers.objective import Solver
from torchsketch.solvers.stochastic import SGD, SVRG

SOLVERS: dict[str, Solver] = {
    "newton": Newton(),
    "svrg": SVRG(),
    "sgd": SGD(),
    "dual": Dual(),
    "restricted_dual": Dual(restricted=True),
}


def resolve_solver(solver: str | Solver, loss: Loss) -> Solver:
    """Return the solver for `loss`. For a non-smooth one, Newton works inside the plain dual."""
    chosen = solver if isinstance(solver, Solver) else SOLVERS[one_of("solver", solver, SOLVERS)]
    non_smooth = loss.is_non_smooth
    if non_smooth and isinstance(chosen, Newton):
        return Dual(newton=chosen)
    if non_smooth != isinstance(chosen, Dual):
        valid = "'newton', 'dual', 'restricted_dual'" if non_smooth else "'newton', 'svrg', 'sgd'"
        raise ValueError(
            f"solver={solver!r} does not suit the {'non-smooth' if non_smooth else 'smooth'} loss "
            f"{type(loss).__name__}; choose from {valid}"
        )
    return chosen
