"""The budget, the disk cache and checkpoints."""

from itertools import pairwise

import pytest
import torch
from reference import assert_certified, problem
from torch.utils._python_dispatch import TorchDispatchMode

from torchsketch import RandomFourierFeatures, SketchedLinearHead
from torchsketch.backend import memory

X, Y, _ = problem()


def head(**keywords):
    return SketchedLinearHead(**{"l2": 1e-2, "sketch_size": 8, "dtype": torch.float64, **keywords})


def test_without_a_cache_nothing_the_size_of_a_exists():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            result = operator(*args, **kwargs or {})
            self.size = max(self.size, result.nbytes if isinstance(result, torch.Tensor) else 0)
            return result

    x, y, _ = problem(n=6000, d=5, dtype=torch.float32)
    with Largest() as largest:
        fitted = SketchedLinearHead(features=RandomFourierFeatures(5, 2000), l2=1e-3).fit(x, y, memory="20MB")
    assert fitted.report.cache == "none" and fitted.report.converged
    assert largest.size < 8e6  # A has 48 MB


def test_a_subspace_at_its_cap_is_compressed_and_still_converges():
    x, y, _ = problem(n=400, d=300)
    x = x + 0.05 * torch.randn_like(x)
    fitted = head(l2=1e-3, tol=1e-7).fit(x, y, memory="600kB")
    sizes = [entry.subspace_size for entry in fitted.report.history]
    assert any(after < before for before, after in pairwise(sizes))
    assert_certified(fitted, x, y)


def test_a_container_limit_bounds_the_budget(tmp_path, monkeypatch):
    for name, text in {
        "memory.max": "9000000",
        "memory.current": "5000000",
        "memory.stat": "anon 5\ninactive_file 1000000",
    }.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_CGROUP", tmp_path)
    assert memory.Budget(memory.HOST).on_device == pytest.approx(0.8 * 5e6)
