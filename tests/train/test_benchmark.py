import json
import pkgutil
import sys
from argparse import Namespace

import pytest
import torch
from reference import minimise, problem

import benchmark
from bench import gpu
from bench.race import Problem
from bench.suite import HEURISTICS


def test_the_benchmark_holds_everyone_to_the_true_optimum(tmp_path):
    x, y, _ = problem(n=600, dtype=torch.float32)
    only = ["svrg certified", "torch-lbfgs", "sklearn-lbfgs", "sklearn-newton-cg", "full-svrg"]
    args = Namespace(out=tmp_path, only=only, steps=None, patience=1000, after=1000, device="cpu")
    results = benchmark.run_workload(args, "tiny", Problem(x, y, x, y, 0.1), {"operations": 1e11, "bytes": 1e10})
    assert [result["arrived"] and -1e-6 < result["excess"] <= 1e-4 for result in results] == [True] * 6
    assert all(
        point["excess"] > 1e-4
        for result in results[2:]
        for point in result["curve"]
        if point["seconds"] < result["seconds"]
    )
    assert json.loads((tmp_path / "tiny.json").read_text())["optimum"] == pytest.approx(
        minimise("cross_entropy", x, y, 0.1, 3)[0], rel=1e-6
    )


def test_the_gpu_command_keeps_a_failed_row_and_goes_on(tmp_path, monkeypatch, cuda):
    def fit(*data, **keywords):
        raise RuntimeError("an illegal memory access")

    tiny = {"rows": 200, "width": 40, "probe": 540, "images": 40, "filters": 8, "peer": 0.01}
    monkeypatch.setattr(gpu, "SIZES", {False: tiny})
    monkeypatch.setattr(gpu, "REPEATS", 1)
    wanted = {"wide: torchsketch", "wide: L-BFGS", "stream from the host", "mnist.py", "cifar10.py"}
    monkeypatch.setattr(gpu, "rows", lambda *args, rows=gpu.rows: (row for row in rows(*args) if row[0] in wanted))
    monkeypatch.setattr(gpu.mnist, "fit", fit)
    monkeypatch.setattr(sys, "argv", ["benchmark.py", "gpu", "--out", str(tmp_path), "--data-dir", str(tmp_path)])
    monkeypatch.setattr(benchmark, "machine_rates", lambda device: {"operations": 1e9, "bytes": 1e9})
    with pytest.raises(SystemExit, match=r"mnist\.py"):
        benchmark.main()
    report = json.loads((tmp_path / "gpu.json").read_text())
    assert report["device"] == "cuda" and "illegal memory" in report["rows"].pop("mnist.py")["traceback"]
    assert report["rows"].keys() == wanted - {"mnist.py"}
    assert all(row["data"] == "generated" and row["seconds"] > 0 for row in report["rows"].values())


def test_every_rule_that_the_study_switches_off_exists():
    for module, constant, *_ in HEURISTICS.values():
        assert pkgutil.resolve_name(f"torchsketch.{module}.{constant}") is not None
