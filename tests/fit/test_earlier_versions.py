"""A checkpoint of each version resumes, under the defaults that wrote it."""

import shutil
import warnings

import pytest
import torch
from reference import TESTS
from torch.utils.data import DataLoader, TensorDataset

from torchsketch import (
    NystromFeatures,
    RandomConvFeatures,
    RandomFourierFeatures,
    SketchedKernelHead,
    SketchedLinearHead,
)


def head(**keywords):
    return SketchedLinearHead(**{"l2": 1e-2, "sketch_size": 8, "dtype": torch.float64, **keywords})


def convolution():
    return torch.nn.Sequential(torch.nn.Unflatten(1, (1, 2, 5)), RandomConvFeatures(1, 2, patch_size=2, pool_size=1))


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


@pytest.mark.parametrize("version", [4, 5, 6, 7])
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
        ("laplacian", lambda: SketchedKernelHead("laplacian", sketch_size=4), 1 / 700, 0.33767064),
        ("conv", lambda: SketchedLinearHead(features=convolution(), dtype=torch.float64), 0.005964234, 1.01652232),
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


def test_rows_of_no_weight_from_unpack_still_count_for_an_old_default(tmp_path):
    path = shutil.copy(TESTS / "fixtures" / "checkpoint-v2-default-linear.pt", tmp_path)
    x, rows = torch.arange(400.0).view(40, 10).square().sin().double() + torch.arange(10.0), torch.arange(40)
    report = SketchedLinearHead(sketch_size=2).fit([(x, rows % 3, rows % 8 > 0)], unpack=tuple, checkpoint=path).report
    assert (report.rounds, report.l2, report.objective) == pytest.approx((1, 0.418834243, 1.01371915), rel=1e-4)


def test_filters_that_came_from_a_small_loader_are_drawn_as_they_were(tmp_path):
    path = shutil.copy(TESTS / "fixtures" / "checkpoint-v2-conv-loader.pt", tmp_path)
    loader = DataLoader(TensorDataset(torch.arange(400.0).view(40, 10).square().sin(), torch.arange(40) % 3), 16)
    for _ in range(2):
        report = head(features=convolution()).fit(loader, checkpoint=path).report
        assert report.objective == pytest.approx(1.04748092, rel=1e-4)  # as the release that wrote it reported
