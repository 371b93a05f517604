import shutil
import signal
import subprocess
import sys
import time
import warnings

import pytest
import torch
from reference import TESTS, assert_certified, problem, standard_optimum

from torchsketch import (
    ConvergenceWarning,
    Newton,
    NystromFeatures,
    RandomFourierFeatures,
    SketchedKernelHead,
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


def resume_fixture(name, folder, **keywords):
    path = shutil.copy(TESTS / "fixtures" / name, folder)
    x = torch.arange(400.0).view(40, 10).square().sin()
    return head(sketch_size=2, **keywords).fit(x, torch.arange(40) % 3, checkpoint=path).report


def test_checkpoint_version_one_still_resumes(tmp_path):
    assert resume_fixture("checkpoint-v1.pt", tmp_path).rounds == 1


def test_checkpoint_version_one_keeps_its_chosen_l2(tmp_path):
    report = resume_fixture("checkpoint-v1-path.pt", tmp_path, l2=[10.0, 1.0, 0.1])
    assert report.rounds == 1 and [entry.l2 for entry in report.path] == [10, 1, 0.1]


def test_checkpoint_version_two_still_resumes(tmp_path):
    report = resume_fixture("checkpoint-v2.pt", tmp_path, l2=[10.0, 1.0, 0.1])  # written while 0.1 was being tried
    assert report.history[0].l2 == 0.1 and [entry.l2 for entry in report.path] == [10, 1, 0.1]


@pytest.mark.parametrize("version", [4, 5, 6])
def test_a_finished_search_is_not_repeated(version, tmp_path):
    report = resume_fixture(f"checkpoint-v{version}.pt", tmp_path, l2="auto")
    assert report.rounds == 1 and len(report.path) > 3


def test_checkpoint_version_four_learns_the_kernel_that_it_began_with(tmp_path):
    path = shutil.copy(TESTS / "fixtures" / "checkpoint-v4-learned.pt", tmp_path)
    x = (torch.arange(120.0).double() % 40).view(120, 1).square().sin()  # each row three times
    y = (3 * x[:, 0]).cos() + 0.3 * torch.arange(120.0).square().sin()
    for _ in range(2):
        report = head(features=NystromFeatures(1, 12), loss="squared").fit(x, y, checkpoint=path).report
        assert report.objective == pytest.approx(0.07064231, rel=2e-4)  # as the release that wrote it reported


def test_checkpoint_version_three_still_resumes(tmp_path):
    report = resume_fixture("checkpoint-v3.pt", tmp_path, l2=[10.0, 1.0, 0.1])
    assert report.rounds == 1 and [entry.l2 for entry in report.path] == [10, 1, 0.1]


@pytest.mark.parametrize(
    ("name", "build", "l2", "objective"),  # as the release that wrote them reported
    [
        ("linear", lambda: SketchedLinearHead(sketch_size=2), 0.418834243, 1.01371915),
        (
            "fourier",
            lambda: SketchedLinearHead(features=RandomFourierFeatures(10, 12), dtype=torch.float64),
            1 / 700,
            0.96500016,
        ),
        ("kernel", lambda: SketchedKernelHead("polynomial", sketch_size=4), 0.121365090, 0.95332271),
    ],
)
def test_a_checkpoint_resumes_under_the_defaults_that_wrote_it(name, build, l2, objective, tmp_path):
    path = shutil.copy(TESTS / "fixtures" / f"checkpoint-v2-default-{name}.pt", tmp_path)
    x, rows = torch.arange(400.0).view(40, 10).square().sin().double() + torch.arange(10.0), torch.arange(40)
    for _ in range(2):  # the second time, from the file as it has been written again
        report = build().fit(x, rows % 3, sample_weight=rows % 8 > 0, checkpoint=path).report
        assert (report.rounds, report.l2, report.objective) == pytest.approx((1, l2, objective), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "build", "l2", "objective"),  # as the release that wrote them reported
    [
        ("standardized", lambda: SketchedLinearHead(standardize=True, bias=False, sketch_size=2), 0.0115478, 1.0717021),
        (
            "fourier",
            lambda: SketchedLinearHead(features=RandomFourierFeatures(9, 12), dtype=torch.float64, class_weight={2: 0}),
            8.0761607e-10,
            0.55894485,
        ),
        ("kernel", lambda: SketchedKernelHead(sketch_size=4), 0.00125, 1.07341075),
    ],
)
def test_a_checkpoint_whose_defaults_saw_a_huge_row_still_resumes(name, build, l2, objective, tmp_path):
    path = shutil.copy(TESTS / "fixtures" / f"checkpoint-v3-huge-{name}.pt", tmp_path)
    x = torch.arange(360.0).view(40, 9).square().sin().double() + torch.arange(9.0)
    x[5] = 9999
    for _ in range(2):
        with warnings.catch_warnings(action="ignore"):  # of the huge row
            report = build().fit(x, torch.arange(40) % 3, checkpoint=path).report
        assert (report.l2, report.objective) == pytest.approx((l2, objective), rel=2e-4)


def test_the_next_write_removes_the_draft_of_a_killed_one(tmp_path):
    (tmp_path / f".fit[1].pt.{'0a' * 16}.tmp").touch()
    head().fit(X, Y, checkpoint=tmp_path / "fit[1].pt")
    assert [path.name for path in tmp_path.iterdir()] == ["fit[1].pt"]


def test_a_damaged_block_of_the_disk_cache_is_computed_again(tmp_path):
    expected = head().fit(X, Y, cache=tmp_path).report.objective
    for path in tmp_path.iterdir():
        content = path.read_bytes()
        path.write_bytes(content[:80] + bytes(800) + content[880:])
    assert head().fit(X, Y, cache=tmp_path).report.objective == expected
