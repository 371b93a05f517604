import json
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings
from PIL import Image
from simulated_cuda import simulated_cuda
from threadpoolctl import threadpool_limits

from torchsketch.cli.main import main
from torchsketch.ops import devices

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
torch.set_num_threads(1)  # the problems are small


@pytest.fixture(autouse=True, scope="session")
def _one_thread_for_the_references():
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(command, fails=False, remarks=None):
        """`remarks` is a list to which the lines on standard error are added; without it there must be none."""
        try:
            code = main(command.split())
        except SystemExit as exit:
            code = exit.code
        out, err = capsys.readouterr()
        if remarks is not None:
            remarks += err.splitlines()
            err = err if code else ""
        assert bool(code) == fails and err.count("\n") == fails, err
        return err if fails else json.loads(out) if "--json" in command else out

    return call


@pytest.fixture
def pictures(tmp_path):
    generator = np.random.default_rng(0)
    for part in ("train", "test"):
        for name, step in (("007", (1, 0)), ("=stripes", (0, 1))):
            folder = tmp_path / "pictures" / part / name
            (folder / ".thumbnails").mkdir(parents=True)
            for hidden in (folder / "._0.png", folder / ".thumbnails" / "0.png", folder / "notes.txt"):
                hidden.write_text("not an image")
            for number in range(12):
                side, mode, suffix = [(16, "RGB", "JPG"), (16, "L", "png"), (20, "RGBA", "png")][number % 3]
                waves = np.add.outer(np.arange(side) * step[0], np.arange(side) * step[1]) // 2 % 2
                Image.fromarray((150 * waves + generator.integers(100, size=waves.shape)).astype(np.uint8)).convert(
                    mode
                ).save(folder / f"{number}.{suffix}")
    return tmp_path / "pictures"


@pytest.fixture
def cuda():
    """A real GPU if there is one, and else the simulated one."""
    with nullcontext() if torch.cuda.is_available() else simulated_cuda():
        yield


@pytest.fixture
def sizes_on_the_cpu(monkeypatch):
    """Give the CPU other sizes of blocks, so that a small problem has many."""

    def change(**sizes):
        monkeypatch.setitem(devices.TRAITS, "cpu", replace(devices.CPU, sizes=replace(devices.CPU.sizes, **sizes)))

    return change
