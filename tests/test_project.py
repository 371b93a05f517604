"""The docs' examples, the benchmark's fairness, the experiments, and the direction of imports."""

import ast
import json
import re
from argparse import Namespace
from pathlib import Path

import pytest
import torch
from reference import minimise, problem

import benchmark
from bench.race import Problem
from paper import iterative, nested, nonsmooth, risk, spectra, tables
from torchsketch import SketchedLinearHead
from torchsketch.recovery.estimators import first_order

ROOT = Path(__file__).parent.parent
PAGES = [
    page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if "```python" in page.read_text()
]
ORDER = (
    "backend features stream losses sketches solvers recovery fitting "
    "base_head head kernel_head diagnostics saving sklearn cli"
)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)), {})


def test_imports_point_one_way():
    order = ORDER.split()
    for path in (ROOT / "torchsketch").rglob("*.py"):
        room = path.relative_to(ROOT / "torchsketch").parts[0].removesuffix(".py")
        modules = [node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        for module in () if room.startswith("__") else modules:
            if module.startswith("torchsketch."):
                assert order.index(module.split(".")[1]) <= order.index(room), f"{path} imports {module}"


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


def test_nested_sketches_give_the_heads_estimator():
    x, y, _ = problem("logistic", k=2)
    sketch = nested.draw(x, "gaussian", 24, 0)
    *_, (_, run) = nested.growing(x, sketch, (8, 24))
    head = SketchedLinearHead(bias=False, loss="logistic", l2=0.01, tol=1e-12).fit(x @ torch.linalg.qr(sketch.T).Q, y)
    logits = head(x @ torch.linalg.qr(sketch.T).Q).detach().T
    found = first_order(run, nested.one_vs_all(x, 2.0 * y[None] - 1, 0.01), 1e-12, plain=False).weights
    torch.testing.assert_close(found, (y - logits.sigmoid()) @ x / 1.2, atol=1e-4, rtol=0)


def test_the_experiments_run_small(tmp_path):
    args, (x, y, _) = Namespace(trials=1, out=tmp_path, device="cpu"), problem(dtype=torch.float32)
    spectra.run(args, n=40, d=60, sizes=(4, 40))
    nonsmooth.run(args, n=20, d=30, sizes=(20,))
    risk.run(args, d=50, counts=(128,))
    iterative.run(args, x / 30, y, sizes=(4, 16))
    tables.run(args, "mnist", x / 30, y, x / 30, y, sizes=(4, 8, 16, 32))
    errors = json.loads((tmp_path / "spectra.json").read_text())["logistic, polynomial"]
    assert errors["adaptive"]["40"][0] < 1e-4 < errors["oblivious"]["40"][0]
    assert len(list(tmp_path.glob("*.png"))) == 4 and len(list(tmp_path.glob("*.md"))) == 2
