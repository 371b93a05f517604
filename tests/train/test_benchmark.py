import json
from argparse import Namespace

import pytest
import torch
from reference import minimise, problem

import benchmark
from bench.race import Problem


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
