"""The paper's estimators for many m and λ at once, from the library's own parts.

The first m columns of a sketch are a sketch of size m, and AQ does not depend on λ. So one subspace, grown
through the sizes, gives what a head would compute from scratch for each pair, at a fraction of the cost.
"""

import torch

from torchsketch import Newton
from torchsketch.fit.rounds import History
from torchsketch.fit.run import Run
from torchsketch.losses import LOSSES
from torchsketch.ops.group import ALONE
from torchsketch.ops.matrix import Design, Matrix
from torchsketch.ops.memory import allocate
from torchsketch.ops.monitor import Monitor
from torchsketch.ops.random import Random
from torchsketch.solvers.objective import Objective
from torchsketch.spaces import SKETCHES
from torchsketch.spaces.embeddings import take_sketch
from torchsketch.spaces.linear import LinearSubspace, range_basis
from torchsketch.spaces.subspace import ColumnBudget


def one_vs_all(a, signs, l2):
    """Return the logistic objective, without a bias, for `signs` (k, n)."""
    return Objective(
        loss=LOSSES["logistic"],
        targets=signs.to(a),
        sample_weight=a.new_full((len(a),), 1 / len(a)),
        outputs=len(signs),
        n_rows=len(a),
        l2=l2,
        bias=False,
    )


def draw(a, name, size, seed):
    random = Random(seed, device=a.device)
    return take_sketch(SKETCHES[name], Matrix(a), size, random)[random.permutation(size)]


def run_on(a, basis, orthonormal=True):
    random, room = Random(0, device=a.device), ColumnBudget(4096, lambda shape: allocate(shape, a.dtype, a.device))
    space = LinearSubspace(basis, Design(Matrix(a)), room, random, expensive=False, orthonormal=orthonormal)
    space.project()
    return Run(space, Newton(), random, History(Monitor(), ALONE))


def growing(a, sketch, sizes):
    """Yield (m, a run on the span of the sketch's first m rows)."""
    run = run_on(a, range_basis(sketch[: sizes[0]].clone(), Design(Matrix(a)), 0))
    for before, size in zip((None, *sizes), sizes, strict=False):
        if before:
            run.space.extend(sketch[before:size])
        yield size, run


def power_step(a, sketch):
    """Multiply by AᵀA. QR keeps every leading set of rows spanning what it should."""
    return Matrix(a).gram_matmul(torch.linalg.qr(sketch.T).Q.T.contiguous())
