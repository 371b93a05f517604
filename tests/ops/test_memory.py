"""The budget, the disk cache and checkpoints."""

from functools import partial
from itertools import pairwise

import pytest
import torch
from reference import assert_certified, problem
from torch.utils._python_dispatch import TorchDispatchMode

from torchsketch import RandomFourierFeatures, SketchedLinearHead
from torchsketch.ops import memory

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
    monkeypatch.setattr(memory, "container_room", partial(memory.container_room, tmp_path))
    assert memory.Budget(memory.HOST).on_device == pytest.approx(0.8 * 5e6)


def test_a_nested_version_one_limit_is_shared_by_the_tasks_of_srun(tmp_path, monkeypatch):
    job = tmp_path / "memory" / "slurm" / "job_7"
    (job / "step_0").mkdir(parents=True)
    for name, text in {
        "limit_in_bytes": "9000000",
        "usage_in_bytes": "2000000",
        "stat": "total_active_file 1000000",
    }.items():
        (job / f"memory.{name}").write_text(text)
    (tmp_path / "own").write_text("5:cpu:/\n4:memory:/slurm/job_7/step_0\n")
    monkeypatch.setattr(memory, "container_room", partial(memory.container_room, tmp_path, tmp_path / "own"))
    assert memory.Budget(memory.HOST, neighbours=2).on_device == pytest.approx(0.8 * 4e6)
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "4(x12),3")
    assert memory.Budget(memory.HOST).on_device == pytest.approx(0.8 * 2e6)


def test_sparse_batches_count_against_the_budget():
    batches = [(torch.ones(100, 300).to_sparse(), torch.arange(100) % 2)] * 40
    with pytest.raises(MemoryError, match="sparse batches outgrow"):
        SketchedLinearHead().fit(batches, memory="8MB")
