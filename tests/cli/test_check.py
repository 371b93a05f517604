"""`torchsketch check`, which holds the GPU, real or simulated, against the CPU."""

import json
from itertools import islice

import pytest
import torch

from torchsketch import SketchedLinearHead
from torchsketch.cli import check

pytestmark = pytest.mark.usefixtures("cuda")
COMMAND = "check --device cuda --rows 100 --seconds 0.01"


@pytest.fixture
def few_cases(monkeypatch, tmp_path):
    """Leave two cases and two methods, and return what reads the report."""
    monkeypatch.setattr(check, "cases", lambda every=check.cases: islice(every(), 2))
    monkeypatch.setattr(check, "METHODS", check.METHODS[:2])
    return lambda: json.loads((tmp_path / "torchsketch-check.json").read_text())


@pytest.mark.parametrize("case", list(check.cases(200)), ids=lambda case: case[0])
def test_each_case_agrees_with_the_cpu(case):
    assert check._against_the_cpu(case, torch.device("cuda", 0))["passed"]


def test_a_device_that_disagrees_fails():
    _, _, x, y = next(check.cases())
    case = "wrong", lambda device: SketchedLinearHead(l2=0.1 if device == "cpu" else 0.2, device=device), x, y
    assert not check._against_the_cpu(case, torch.device("cuda", 0))["passed"]


def test_the_report(run, few_cases):
    assert "loss logistic" in run(COMMAND)
    report = few_cases()
    assert [found["passed"] for found in report["checks"]] == [True, True] and report["device"] == "cuda"
    assert report["prices"]["measured"].keys() == report["prices"]["assumed"].keys()
    assert min(report["prices"]["measured"].values()) > 0
    results = report["race"]["results"]
    assert results["torchsketch"]["arrived"] and all(result["excess"] > -2e-5 for result in results.values())


@pytest.mark.parametrize("fault", [RuntimeError, KeyboardInterrupt])
def test_a_fault_loses_only_its_own_row(run, few_cases, monkeypatch, fault):
    def the_place_of_the_fault(head, *data, fit=SketchedLinearHead.fit, **options):
        if head.loss == "logistic":
            raise fault
        return fit(head, *data, **options)

    monkeypatch.setattr(SketchedLinearHead, "fit", the_place_of_the_fault)
    run(COMMAND, fails=True)
    report = few_cases()
    assert report["checks"][0]["passed"]
    if fault is RuntimeError:
        assert "the_place_of_the_fault" in report["checks"][1]["traceback"] and report["race"]["results"]
