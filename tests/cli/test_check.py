import json
from itertools import islice

import torch

from torchsketch import SketchedLinearHead
from torchsketch.cli import check


def test_the_report(run, tmp_path, monkeypatch):
    monkeypatch.setattr(check, "cases", lambda every=check.cases: islice(every(), 2))
    assert "loss logistic" in run("check --device cpu --rows 300 --seconds 0.3")
    report = json.loads((tmp_path / "torchsketch-check.json").read_text())
    assert [found["passed"] for found in report["checks"]] == [True, True]
    results = report["race"]["results"]
    assert list(results) == ["torchsketch", "L-BFGS", "SVRG", "SGD"] and results["torchsketch"]["arrived"]
    assert all(result["excess"] > -2e-5 for result in results.values())


def test_a_device_that_disagrees_fails():
    _, _, x, y = next(check.cases())
    case = "wrong", lambda device: SketchedLinearHead(l2=0.1 if device == "cpu" else 0.2), x, y
    assert not check._against_the_cpu(case, torch.device("cpu"))["passed"]
