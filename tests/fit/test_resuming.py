import shutil
import signal
import subprocess
import sys
import time

import pytest
import torch
from reference import TESTS, assert_certified, problem, standard_optimum

from torchsketch import (
    ConvergenceWarning,
    Newton,
    SketchedLinearHead,
)

X, Y, _ = problem()


def head(**keywords):
    return SketchedLinearHead(**{"l2": 1e-2, "sketch_size": 8, "dtype": torch.float64, **keywords})


SLOW_FIT = """
import sys, time, torch, reference, torchsketch
x, y, _ = reference.problem()
class Slow:
    passes = 0
    def __iter__(self):
        self.passes += 1
        if self.passes == 8:
            open(sys.argv[1] + ".waiting", "w").close()
            time.sleep(100)
        yield x, y
torchsketch.SketchedLinearHead(l2=1e-2, sketch_size=2, tol=1e-8).fit(Slow(), cache=False, checkpoint=sys.argv[1])
"""


def test_a_killed_fit_resumes(tmp_path):
    path = tmp_path / "fit.pt"
    with subprocess.Popen([sys.executable, "-c", SLOW_FIT, path], cwd=TESTS) as process:
        while not (tmp_path / "fit.pt.waiting").exists() and process.poll() is None:
            time.sleep(0.05)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    resumed, fresh = (head(sketch_size=2, tol=1e-8).fit(X, Y, checkpoint=file) for file in (path, None))
    assert_certified(resumed, X, Y, standard_optimum("cross_entropy"))
    assert resumed.report.rounds < fresh.report.rounds
    with pytest.raises(ValueError, match="another fit: its l2"):
        head(l2=1).fit(X, Y, checkpoint=path)


def test_a_resumed_fit_keeps_its_chosen_l2(tmp_path):
    with pytest.warns(ConvergenceWarning):
        first = (
            head(l2="auto", max_rounds=1, solver=Newton(max_steps=1)).fit(X, Y, checkpoint=tmp_path / "fit.pt").report
        )
    resumed = head(l2="auto").fit(X, Y, checkpoint=tmp_path / "fit.pt").report
    assert resumed.path == first.path and {entry.l2 for entry in resumed.history} == {first.l2}


class Interrupted:
    """The rows, until a given pass."""

    def __init__(self, last):
        self.left = last

    def __iter__(self):
        self.left -= 1
        if self.left < 0:
            raise KeyboardInterrupt
        yield X, Y


@pytest.mark.parametrize("l2", ["auto", [100, 10, 1, 0.1, 0.03, 0.01, 1e-3]], ids=str)
def test_an_interrupted_search_for_l2_goes_on_from_where_it_was(l2, tmp_path):
    whole, path = head(l2=l2).fit(Interrupted(1000), cache=False).report, tmp_path / "fit.pt"
    fourth = next(entry for entry in whole.history if entry.l2 == whole.path[3].l2)
    with pytest.raises(KeyboardInterrupt):
        head(l2=l2).fit(Interrupted(fourth.passes), cache=False, checkpoint=path)
    other_split = head(l2=l2, seed=1).fit(X, Y, checkpoint=shutil.copy(path, tmp_path / "copy.pt")).report
    assert other_split.history[0].l2 == whole.path[0].l2  # scores on other held-out rows do not compare
    resumed = head(l2=l2).fit(X, Y, cache=False, checkpoint=path)
    assert resumed.report.history[0].l2 == fourth.l2
    assert resumed.report.path[:3] == whole.path[:3] and resumed.report.l2 == whole.l2
    assert_certified(resumed, X, Y)


def test_other_validation_rows_choose_l2_again(tmp_path):
    x = X / X.norm(dim=1, keepdim=True)  # as Fourier features are, so that norms tell nothing

    def fit(rows, checkpoint=tmp_path / "fit.pt"):
        return head(l2=[10, 0.01]).fit(x[:60], Y[:60], validation=(x[rows], Y[rows]), checkpoint=checkpoint).report

    first, same, other = fit(slice(60, 90)), fit(slice(60, 90)), fit(slice(90, 120))
    assert same.path == first.path and same.rounds == 1
    assert [entry.loss for entry in other.path] == pytest.approx(
        [entry.loss for entry in fit(slice(90, 120), None).path], rel=0.1
    )
    assert other.path != first.path


def test_the_next_write_removes_the_draft_of_a_killed_one(tmp_path):
    (tmp_path / f".fit[1].pt.{'0a' * 16}.tmp").touch()
    head().fit(X, Y, checkpoint=tmp_path / "fit[1].pt")
    assert [path.name for path in tmp_path.iterdir()] == ["fit[1].pt"]


def test_outputs_that_are_solved_apart_resume_with_their_own_biases(tmp_path):
    x = torch.randn(200, 30)
    y = x[:, :3] * torch.tensor([1, 1, 100]) + torch.tensor([5, -7, 900])
    first, second = (
        SketchedLinearHead(loss="huber", l2_per_output=True, sketch_size=4).fit(x, y, checkpoint=tmp_path / "fit.pt")
        for _ in range(2)
    )
    assert second.report.passes < first.report.passes
    torch.testing.assert_close(second.bias, y.mean(0), atol=0, rtol=0.05)
