"""Real gloo processes on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys

import pytest
import torch
from ranks import RANKS, VARIANTS, head
from reference import TESTS, assert_certified, head_value, many_classes, problem, standard_optimum

from torchsketch import SketchedLinearHead

LOOPBACK = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "OMP_NUM_THREADS": "1"}
X, Y, _ = problem()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, script = tmp_path_factory.mktemp("ranks"), TESTS / "ranks.py"
    processes = [
        subprocess.Popen([sys.executable, script, str(rank), folder], env=LOOPBACK, stderr=subprocess.PIPE, text=True)
        for rank in range(RANKS)
    ]
    try:
        errors = [process.communicate(timeout=200)[1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all((folder / f"{rank}.pt").exists() for rank in range(RANKS)), "\n".join(errors)
    results = [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(RANKS)]
    return {name: [result[name] for result in results] for name in results[0]} | {"ends": (processes, errors)}


def agreed(heads):
    assert not isinstance(heads[0], Exception), heads[0]
    for other in heads[1:]:
        torch.testing.assert_close(other.state_dict(), heads[0].state_dict(), atol=0, rtol=0)
    return heads[0]


@pytest.mark.parametrize("name", VARIANTS)
def test_all_ranks_end_at_the_optimum_of_all_rows(run, name):
    fitted = agreed(run[name])
    x, y, _ = problem(fitted.loss)
    assert fitted.report.n_samples == 120
    if name == "first_order":
        optimum = standard_optimum("cross_entropy")
        assert head_value(fitted, x, y) - optimum <= (fitted.report.objective - optimum) / 4  # of x̂⁽⁰⁾
    elif name == "unbiased":
        assert head_value(fitted, x, y) == pytest.approx(head(l2=1.0).fit(x, y).report.objective, rel=1e-2)
    elif name == "balanced":
        torch.testing.assert_close(
            fitted.predict_proba(x), head(**VARIANTS[name]).fit(x, y).predict_proba(x), atol=1e-2, rtol=0
        )
    else:
        assert_certified(fitted, x, y, None if name == "auto" else standard_optimum(fitted.loss))


@pytest.mark.parametrize("name", ["sampler", "subclass"])
def test_the_samplers_padding_counts_once(run, name):
    assert_certified(agreed(run[name]), X[:100], Y[:100])


def test_partial_fit_adds_the_rows_of_all_ranks(run):
    assert_certified(agreed(run["steps"]), X, Y)


def test_the_other_routes_work_across_ranks(run):
    assert [agreed(run[name]).report.plan.route for name in ("direct", "sparse")] == ["direct", "sparse"]
    assert_certified(agreed(run["sparse"]), torch.nn.functional.pad(X, (0, 300)), Y, standard_optimum("cross_entropy"))


@pytest.mark.parametrize("loss", ["cross_entropy", "logistic"])
def test_many_classes_with_a_search_across_ranks(run, loss):
    fitted, (x, y) = agreed(run[f"many, {loss}"]), many_classes(5200, 6, 66)
    assert (fitted.report.plan.route, fitted.report.l2) == ("fused", 1e-2)
    assert_certified(fitted, x, y)


def test_a_fit_on_some_ranks_makes_no_group_that_the_others_would_have_to_join(run):
    assert_certified(agreed(run["pair"][:2]), X, Y, standard_optimum("cross_entropy"))


def test_a_huge_row_on_one_rank_sets_no_default(run):
    assert agreed(run["huge"]).report.l2 == pytest.approx(0.05 * 40 / 120)


def test_distributed_data_parallel_trains_the_head_alone(run):
    assert not torch.equal(agreed(run["wrapped"]).weight, SketchedLinearHead(8, 3).weight)


@pytest.mark.parametrize("name", ["slow", "tokens", "mapping"])
def test_slow_shards_tokens_and_mappings(run, name):
    assert_certified(agreed(run[name]), X, Y, standard_optimum("cross_entropy"))


def test_offsets_are_shared(run):
    assert_certified(agreed(run["offset"]), X + 1e4, problem("squared")[1] + 1e5, standard_optimum("squared"))


def test_copies_on_other_ranks_stay_on_one_side(run):
    assert agreed(run["copies"]).report.path[0].score < 0.7


def test_groups_on_other_ranks_stay_on_one_side(run):
    report = agreed(run["groups"]).report
    assert report.converged and len(report.l2_by_output) == 2 and max(entry.score for entry in report.path) < 0.4


def test_all_ranks_learn_one_map(run):
    assert all(torch.equal(fitted.features.gamma, agreed(run["learned"]).features.gamma) for fitted in run["learned"])


def test_the_ranks_share_the_rows_of_the_power_iteration(run):
    fitted = agreed(run["sampled"])
    assert fitted.report.history[0].subspace_size == 1 + 8  # 10 rows in 160 from shards of 25 and 135, rounded down
    assert_certified(fitted, *problem(n=160, d=600)[:2])


def test_calibration_is_shared(run):
    fitted = agreed(run["calibrated"])
    assert_certified(fitted, fitted.features(X), Y)


def test_a_shared_cache_and_checkpoint(run):
    assert_certified(agreed(run["stored"]), X, Y, standard_optimum("cross_entropy"))
    assert agreed(run["resumed"]).report.rounds == 1


def test_without_a_group_a_fit_is_local(run):
    for rank, fitted in enumerate(run["local"]):
        assert_certified(fitted, X[rank::3], Y[rank::3])


@pytest.mark.parametrize(
    ("name", "kind", "text"),
    [
        ("nan", ValueError, "NaN"),
        ("loader", OSError, "went away"),
        ("unlike", ValueError, "feature map"),
        ("hinge", ValueError, "smooth"),
        ("padded", UserWarning, "120 rows of a dataset of 100"),
    ],
)
def test_an_error_on_one_rank_is_raised_on_all(run, name, kind, text):
    assert all(isinstance(error, kind) and text in str(error) for error in run[name])


def test_a_killed_rank_ends_the_others(run):
    processes, errors = run["ends"]
    assert processes[2].returncode == -signal.SIGKILL
    assert all(
        process.returncode and "Connection" in error for process, error in zip(processes[:2], errors, strict=False)
    )


def test_torchrun(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    command = ["-m", "torchsketch", "train", "digits", "--device", "cpu", "--json", "--save", tmp_path / "head.pt"]
    done = subprocess.run(launcher + command, env=LOOPBACK, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)  # one rank prints
    assert result["converged"] and result["n_samples"] == 1348 and result["test_error"] < 0.03
    assert [path.name for path in tmp_path.iterdir()] == ["head.pt"]
