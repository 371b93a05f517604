"""Factorisations that fail without raising, as some LAPACK builds do, are noticed and redone."""

from unittest import mock

import numpy as np
import pytest
import torch
from reference import assert_certified, problem

from torchsketch import RandomConvFeatures, SketchedKernelHead, SketchedLinearHead, diagnose
from torchsketch.ops import linalg

X, Y, _ = problem(n=30, d=90, dtype=torch.float32)
FAULTS = {
    "nan": lambda result: result.index_fill(-1, torch.tensor([0]), torch.nan),
    "infinity": lambda result: result.index_fill(-1, torch.tensor([0]), torch.inf),
    "zero": torch.zeros_like,
}


@pytest.fixture(params=FAULTS.values(), ids=FAULTS)
def fault(request):
    return request.param


def spoil(monkeypatch, name, part, fault, dtypes):
    real = getattr(torch.linalg, name)

    def faulty(matrix):
        results = list(real(matrix))
        results[part] = fault(results[part]) if matrix.dtype in dtypes else results[part]
        return results

    monkeypatch.setattr(torch.linalg, name, faulty)


@pytest.mark.parametrize("dtypes", [[torch.float32], [torch.float32, torch.float64]], ids=["float32", "both"])
@pytest.mark.parametrize(("name", "part"), [("eigh", 0), ("eigh", 1), ("cholesky_ex", 0)])
def test_every_user_of_a_factorisation_survives(name, part, fault, dtypes, monkeypatch):
    images = X.view(30, 1, 9, 10)

    def others():
        kernel = SketchedKernelHead(l2=0.01, sketch_size=10).fit(X, Y).report.objective
        conv = RandomConvFeatures(1, 3, patch_size=3).calibrate(images)(images)
        return torch.tensor(kernel), conv, diagnose(X, sketch_size=8).singular_values

    expected = others()
    spoil(monkeypatch, name, part, fault, dtypes)
    assert_certified(SketchedLinearHead(l2=0.01, sketch_size=40).fit(X, Y), X, Y)
    torch.testing.assert_close(others(), expected, atol=2e-2, rtol=1e-2)


def test_when_every_routine_fails_the_fit_ends_with_an_error(fault, monkeypatch):
    spoil(monkeypatch, "eigh", 0, fault, [torch.float32, torch.float64])
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: (matrix[0, :0], matrix[:, :0]))
    with pytest.raises(FloatingPointError, match="eigendecomposition"):
        SketchedLinearHead(sketch_size=8).fit(X, Y)


def test_a_singular_matrix_gets_a_factor():
    singular = torch.ones(1, 5, 5)
    factor = linalg.cholesky(singular)
    torch.testing.assert_close(factor @ factor.mT, singular)
    assert (factor.diagonal(0, 1, 2) > 0).all()


def test_a_strided_view_with_an_offset_is_copied_before_a_triangular_solve():
    factor, right = torch.eye(5) * 2, torch.ones(5, 9)[:, 3:]
    with mock.patch("torch.linalg.solve_triangular", wraps=torch.linalg.solve_triangular) as solve:
        assert torch.equal(linalg.solve_triangular(factor, right, upper=False), right / 2)
    assert solve.call_args.args[1].is_contiguous()


def test_factorisations_that_a_device_lacks_run_on_the_host(monkeypatch):
    for name in ("cholesky_ex", "eigh"):
        real, calls = getattr(torch.linalg, name), iter(range(10**6))

        def missing_on_the_device(matrix, real=real, calls=calls):
            if next(calls) % 2 == 0:
                raise NotImplementedError
            return real(matrix)

        monkeypatch.setattr(torch.linalg, name, missing_on_the_device)
    assert SketchedLinearHead(sketch_size=5).fit(*problem()[:2]).report.converged
