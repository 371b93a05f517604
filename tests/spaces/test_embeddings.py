import pytest
import scipy.linalg
import torch

from torchsketch.ops.matrix import Matrix
from torchsketch.ops.random import Random
from torchsketch.spaces import SKETCHES
from torchsketch.spaces.embeddings import take_sketch, transformed


@pytest.mark.parametrize("count", [1, 2, 16, 32, 512])
def test_walsh_hadamard_is_scipys(count):
    values = torch.randn(count, 3).double()
    torch.testing.assert_close(transformed(values), torch.tensor(scipy.linalg.hadamard(count)).double() @ values)


@pytest.mark.parametrize("name", ["gaussian", "sparse", "srht"])
def test_embeddings_are_isotropic(name):
    identity = Matrix(torch.eye(11))
    draws = [take_sketch(SKETCHES[name], identity, 6, Random(seed)) for seed in range(400)]
    torch.testing.assert_close(sum(s.T @ s for s in draws) / 400, torch.eye(11), atol=0.12, rtol=0)
    torch.testing.assert_close(draws[0], SKETCHES[name].draw(11, 6, Random(0).generator).T)


def test_nystrom_draws_distinct_rows_evenly():
    class InBlocks(Matrix):
        def blocks(self, vectors=1):
            return ((None, block) for block in self.values.split(3))

    counts = torch.stack(
        [take_sketch(SKETCHES["nystrom"], InBlocks(torch.eye(10)), 4, Random(seed)).sum(0) for seed in range(400)]
    )
    assert counts.max() == 1 and (counts.sum(1) == 4).all()
    torch.testing.assert_close(counts.mean(0), torch.full((10,), 0.4), atol=0.09, rtol=0)
