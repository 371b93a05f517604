"""`torchsketch race`, its peers and its rules. The clock is one that ticks each time that it is read."""

from dataclasses import replace
from itertools import count, islice

import numpy as np
import pytest
import torch
from reference import minimise, problem
from simulated_cuda import simulated_cuda

from torchsketch.cli import race_rules as rules
from torchsketch.cli.peers import LBFGS, SVRG, ConstantSGD, CosineAdam, CosineSGD, Problem
from torchsketch.losses import LOSSES

X, Y = problem(n=300, dtype=torch.float32)[:2]


@pytest.fixture(autouse=True)
def _ticking_clock(monkeypatch):
    ticks = count()
    monkeypatch.setattr(rules, "perf_counter", lambda: next(ticks) / 100)


def course(x, l2=0.01, bias=True):
    posed = Problem(a=x, targets=Y.to(x.device), loss=LOSSES["cross_entropy"], outputs=3, l2=l2, bias=bias)
    return rules.Course(posed, minimise("cross_entropy", x.cpu(), Y, l2, 3, bias=bias)[0])


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize(
    ("peer", "excess"),
    [(LBFGS(), 1e-4), (LBFGS(0.1), 1e-4), (SVRG(1), 1e-4), (CosineSGD(0.3, 64), 1e-3), (CosineAdam(30, 64), 1e-3)],
    ids=str,
)
def test_each_peer_nears_the_true_optimum(peer, excess, bias):
    assert -1e-6 < course(X + bias, 0.1, bias).run(peer, 3).excess <= excess


@pytest.mark.parametrize("peer", [LBFGS(), LBFGS(0.1), SVRG(1), CosineSGD(0.3, 8), ConstantSGD(1)], ids=repr)
def test_an_offset_slows_only_the_peer_that_does_not_centre(peer):
    near = course(X, 0.1)
    far = replace(near, problem=replace(near.problem, a=X + 30))
    plain, offset = (each.run(peer, 100, passes=15).excess for each in (near, far))
    assert (offset > 1.5 * max(plain, 1e-4)) == isinstance(peer, ConstantSGD)


def test_our_lbfgs_takes_no_more_evaluations_than_torchs_on_centred_features():
    judge, weights, values = course(X, 1e-3), torch.zeros(3, X.shape[1] + 1, requires_grad=True), []
    centred = X - X.mean(0)

    def closure():
        weights.grad = None
        value = torch.nn.functional.cross_entropy(centred @ weights[:, 1:].T + weights[:, 0], Y)
        value = value + 1e-3 / 2 * weights[:, 1:].square().sum()
        value.backward()
        values.append(value.item())
        return value

    torch.optim.LBFGS([weights], max_iter=200, line_search_fn="strong_wolfe").step(closure)
    theirs = 1 + next(place for place, value in enumerate(values) if value <= judge.optimum * (1 + 1e-4))
    (best,) = judge.tuned("L-BFGS", 100)
    assert best.arrived and best.curve[-1].passes <= theirs


@pytest.mark.skipif(torch.cuda.is_available(), reason="the simulator would stand in the way of a real GPU")
def test_lbfgs_waits_for_a_gpu_once_an_evaluation():
    with simulated_cuda():
        iterates = LBFGS(0.1).iterates(course(X.cuda(), 1e-4).problem)
        next(iterates)
        with simulated_cuda() as counts:
            assert len(list(islice(iterates, 10))) == 10
    assert counts.waits == 10


@pytest.mark.parametrize(
    ("loss", "y"), [("cross_entropy", np.array(["a", "b", "c"])[Y]), ("logistic", Y > 0), ("squared", X[:, 0] + 5)]
)
def test_every_method_nears_the_same_optimum(run, loss, y, tmp_path):
    np.savez("data.npz", x_train=X[:240], y_train=y[:240], x_test=X[240:], y_test=y[240:])
    found = run(f"race data.npz --loss {loss} --l2 0.1 --seconds 0.4 --repeats 2 --device cpu --json", remarks=[])
    results = found["results"]
    assert list(results)[:4] == ["torchsketch", "L-BFGS", "SVRG", "SGD"] and (tmp_path / "race.png").exists()
    assert (found["scored_on"], found["machine"]["torch"]) == ("test", torch.__version__)
    for name in ("torchsketch", "Sketch-SGD", "Sketch-SVRG", "L-BFGS"):
        result = results[name]
        assert result["arrived"] and result["range"][0] <= result["seconds"] <= result["range"][1]
        assert result["repeats"] == 2 and result["score"] == pytest.approx(found["optimum_score"], abs=0.02)
    assert all(len(each["curve"]) == len(each["scores"]) for each in results.values())
    for name, each in results.items():
        assert -1e-5 < each["excess"] < 0.1, name


@pytest.mark.usefixtures("pictures")
def test_it_reads_data_as_train_does_and_prints_a_table(run, tmp_path):
    printed = run("race pictures --filters 4 --seconds 0.05 --repeats 1 --plot race.pdf", remarks=[])
    assert printed.startswith("24 rows") and "constant-step SGD" in printed and "test accuracy" in printed
    assert (tmp_path / "race.pdf").read_bytes().startswith(b"%PDF")
    assert "invalid choice" in run("race pictures --loss hinge", fails=True)
