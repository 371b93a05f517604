"""No small problem may take thousands of passes, whatever its loss, shape, container, offsets, scales and l2."""

import os
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from reference import LABELS, NON_SMOOTH, SMOOTH

from torchsketch import SketchedLinearHead


def random_problem(seed):
    rng = np.random.default_rng(seed)
    loss, n, d = rng.choice([*SMOOTH, *NON_SMOOTH]).item(), rng.choice([40, 120, 400]), rng.choice([5, 48, 300])
    container, k = rng.choice(["array", "batches", "sparse"]).item(), rng.choice([1, 1, 3])
    x = rng.normal(size=(n, d)) * (rng.uniform(size=(n, d)) < (0.1 if container == "sparse" else 1))
    signal = x @ rng.normal(size=(d, k)) / np.sqrt((x * x).sum(1).mean()) + rng.choice([0.1, 0.7]) * rng.normal(
        size=(n, k)
    )
    decades, offset, unit = rng.choice([0, 0, 2, 4]), rng.choice([0, 0, 20, 2000]), rng.choice([1, 1, 100, 1e5])
    x[:, 0] = offset + (rng.normal(size=n) if offset else x[:, 0])
    x = (x * 10 ** rng.uniform(0, decades, d)).astype(rng.choice(["float32", "float64"]))
    y = (signal[:, 0] > 0 if k == 1 else signal.argmax(1)) if loss in LABELS else unit * (signal + 3).clip(0)
    with warnings.catch_warnings(action="ignore"):
        default = SketchedLinearHead(loss=loss, tol=1e9, max_rounds=1).fit(x, y).report.l2
    data = {"array": (x, y), "batches": ([(x[:9], y[:9]), (x[9:], y[9:])],), "sparse": (scipy.sparse.csr_matrix(x), y)}
    strength = rng.choice([100, 1, 1, 0.01, 1e-4])
    facts = f"{loss}, {n} × {d}, {k}, {container}, {x.dtype}, {decades=!s}, {offset=!s}, {unit=!s}, {strength=!s}"
    return SketchedLinearHead(loss=loss, l2=strength * default), data[container], facts


@pytest.mark.parametrize("seed", range(24 * int(os.environ.get("EXAMPLES_FACTOR", 1))))
def test_a_random_small_problem(seed):
    head, data, facts = random_problem(seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        report = head.fit(*data).report
    assert report.passes <= 2000, facts
    assert report.converged or any("rounding the weights" in str(warning.message) for warning in caught), facts


@pytest.mark.parametrize("loss", ["huber", "squared_hinge", "max", "cvar"])
def test_sharp_losses_take_tens_of_steps(loss):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(120, 300 if loss in LABELS else 48))
    y = x[:, :9].sum(1) + rng.normal(size=120)
    x, y = (x * np.logspace(0, 4, 300), y > 0) if loss in LABELS else (x, 1e5 * y)
    report = SketchedLinearHead(loss=loss, l2=1e-3 if loss in LABELS else None).fit(x, y).report
    assert report.converged and report.passes < 400


def test_a_year_column_costs_sparse_rows_nothing():
    rng = np.random.default_rng(0)
    hot, year = np.eye(100)[rng.integers(100, size=(600, 3))].reshape(600, 300), rng.integers(1990, 2021, 600)
    y = hot @ rng.normal(size=300) + (year - 2005) / 10 + rng.normal(size=600) > 0
    rows = [scipy.sparse.csr_matrix(np.c_[hot, year - origin]) for origin in (0, 2005)]
    moved, centred = (SketchedLinearHead(loss="logistic", tol=1e-8).fit(a, y) for a in rows)
    assert moved.report.plan.route == "sparse" and moved.report.passes < 2 * centred.report.passes
    torch.testing.assert_close(moved(rows[0]), centred(rows[1]), atol=5e-3, rtol=0)
