"""Every operator and type that whole fits use must exist on CUDA and on MPS."""

import pytest
import torch
from recording import Recording, has_kernel

from torchsketch.cli.check import cases

# Those that the library tries, and does on the host if they are missing.
WITH_FALLBACK = {"linalg_cholesky_ex", "_linalg_eigh"}


def test_the_tables_can_say_no():
    assert has_kernel("add.Tensor", "MPS") and has_kernel("mm", "CUDA")
    assert not has_kernel("mkldnn_linear", "CUDA") and not has_kernel("geqrf", "XLA")


@pytest.fixture(scope="module")
def recorded():
    dense = [case for case in cases(96) if case[0] != "sparse rows"]
    with Recording("cpu") as recording:
        for _, build, x, y in dense:
            build(device="cpu").fit(x, y).score(x, y)
    return recording


@pytest.mark.parametrize("backend", ["CUDA", "MPS"])
def test_every_operator_has_a_kernel(recorded, backend):
    assert len(recorded.operators) > 80
    assert {name for name in recorded.operators if not has_kernel(name, backend)} <= WITH_FALLBACK


def test_sparse_operators_have_cuda_kernels():
    (_, build, x, y), *_ = (case for case in cases(96) if case[0] == "sparse rows")
    with Recording("cpu") as recording:
        build(device="cpu").fit(x, y)
    used = {name for name, kind in recording.kinds if kind == torch.sparse_csr}
    assert used and all(has_kernel(name, "SparseCsrCUDA") or has_kernel(name, "CUDA") for name in used)
