import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_certified, problem, standard_optimum
from torch import nn

from torchsketch import SketchedLinearHead

X, Y, WEIGHTS = problem()


@given(
    dtype=st.sampled_from(
        [torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.int64, torch.uint8, torch.bool]
    ),
    images=st.booleans(),
    mapped=st.booleans(),
)
def test_input_types(dtype, images, mapped):
    x = (X * 4).clamp_min(0).to(dtype).view((120, 2, 4, 5) if images else (120, 40))
    head = SketchedLinearHead(l2=0.1, features=nn.Flatten() if mapped else None).fit(x, Y)
    assert head.weight.dtype == (torch.float64 if dtype == torch.float64 and not mapped else torch.float32)
    assert_certified(head, x.to(head.weight.dtype), Y)
    assert torch.equal(head(x).argmax(1), head.predict(x))


@pytest.mark.parametrize("sketch", ["auto", "gaussian", "srht", "nystrom"])
@pytest.mark.parametrize(
    "form", [scipy.sparse.csr_matrix, scipy.sparse.coo_array, lambda x: torch.tensor(x).to_sparse()]
)
def test_sparse_input_stays_sparse(form, sketch, monkeypatch):
    x = torch.randn(120, 400).double() * (torch.rand(120, 400) < 0.05)
    monkeypatch.setattr(torch.Tensor, "to_dense", None)
    head = SketchedLinearHead(l2=1e-2, sketch=sketch).fit(form(x.numpy()), Y)
    assert_certified(head, x, Y)
    torch.testing.assert_close(head(form(x.numpy())), head(x))
    assert head.score(form(x.numpy()), Y) == head.score(x, Y)


@pytest.mark.parametrize("layout", [np.asfortranarray, lambda x: x.astype(">f8"), lambda x: x[::-1].copy()[::-1]])
@pytest.mark.parametrize("mapped", [None, "r"])
def test_array_layouts(layout, mapped, tmp_path):
    x = layout(X.numpy().copy())
    np.save(tmp_path / "x.npy", x)
    x = np.load(tmp_path / "x.npy", mmap_mode=mapped) if mapped else x
    x.flags.writeable = False
    head = SketchedLinearHead(l2=1e-2, sketch_size=8).fit(x, Y.numpy().astype(">i2"), cache=False)
    assert_certified(head, X, Y, standard_optimum("cross_entropy"))
    np.testing.assert_array_equal(x, X)


def test_unsorted_and_repeated_sparse_entries_add_up_and_are_left_as_they_were():
    columns, values = np.random.default_rng(0).integers(40, size=120 * 9), np.random.default_rng(1).normal(size=120 * 9)
    x = scipy.sparse.csr_array((values.copy(), columns.copy(), 9 * np.arange(121)), shape=(120, 40))
    assert_certified(SketchedLinearHead(l2=1e-2).fit(x, Y), torch.tensor(x.toarray()), Y)
    assert np.array_equal(x.indices, columns) and np.array_equal(x.data, values)


@pytest.mark.parametrize("dtype", [np.uint16, np.uint32, np.uint64, np.longdouble, object])
def test_numpy_types_that_torch_lacks(dtype):
    x = (X * 4).clamp_min(0).round()
    assert_certified(SketchedLinearHead(l2=0.1).fit(x.numpy().astype(dtype), Y), x, Y)
