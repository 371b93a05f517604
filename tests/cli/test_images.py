"""Folders of pictures: every band and bit arrives or is refused, and no file is passed over in silence."""

import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchsketch
from torchsketch import ImageFolder
from torchsketch.cli.datasets import Wanted, open_split
from torchsketch.data.images import usual_pixels

LEVELS = np.random.default_rng(0).integers(256, size=(10, 12, 5), dtype=np.uint8)
WHITE = np.full((10, 12, 3), 255, np.uint8)


def by_pillow(array, **options):
    return lambda path: Image.fromarray(array).save(path, **options)


def by_tifffile(array, **options):
    return lambda path: tifffile.imwrite(path, array, **options)


@pytest.mark.parametrize(
    ("suffix", "write", "expected"),
    [
        ("tif", by_pillow(np.float32(LEVELS[..., 0] / 1e3)), LEVELS[..., :1] / 1e3),
        ("tif", by_tifffile(LEVELS[..., 0] - 300.0), LEVELS[..., :1] - 300.0),
        ("tif", by_tifffile(-np.int16(LEVELS[..., 0])), LEVELS[..., :1] / -65535),
        ("tif", by_pillow(LEVELS[..., :3], compression="tiff_lzw"), LEVELS[..., :3] / 255),
        ("png", by_pillow(30_000 + np.uint16(LEVELS[..., 0])), (30_000.0 + LEVELS[..., :1]) / 65535),
        ("tif", by_tifffile(np.uint16(LEVELS[..., :3]), photometric="rgb"), LEVELS[..., :3] / 65535),
        ("tif", by_tifffile(LEVELS[..., :4], photometric="rgb", extrasamples=[0]), LEVELS[..., :4] / 255),
        ("tif", by_tifffile(LEVELS.transpose(2, 0, 1), photometric="minisblack"), LEVELS / 255),
        ("png", by_pillow(np.dstack([WHITE, LEVELS[..., 0]])), np.dstack([WHITE, LEVELS[..., 0]]) / 255),
    ],
)
def test_a_picture_keeps_its_bands_and_its_precision(suffix, write, expected, tmp_path):
    write(path := tmp_path / f"picture.{suffix}")
    np.testing.assert_allclose(usual_pixels([path])[0](path).permute(1, 2, 0), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("suffix", "write", "message"),
    [
        ("tif", by_tifffile(LEVELS, photometric="minisblack", planarconfig="contig"), "5 bands"),
        ("tif", by_pillow(np.float32(LEVELS[..., 0])), "holds floats"),
        ("png", by_pillow(np.dstack([WHITE, LEVELS[..., 0]])), "transparency"),
        ("gif", by_pillow(LEVELS[..., 0], save_all=True, append_images=[Image.fromarray(LEVELS[..., 1])]), "animation"),
    ],
)
def test_a_picture_that_would_lose_something_is_refused(suffix, write, message, tmp_path):
    (tmp_path / "class").mkdir()
    by_pillow(LEVELS[..., :3])(tmp_path / "class" / "0.png")
    write(tmp_path / "class" / f"1.{suffix}")
    folder = ImageFolder(tmp_path)
    assert torch.equal(folder[0][0], torch.from_numpy(LEVELS[..., :3]).permute(2, 0, 1) / 255)
    with pytest.raises(ValueError, match=message):
        folder[1]


def test_a_photograph_is_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[274] = 6
    by_pillow(np.rot90(LEVELS[..., :3]), exif=exif)(path := tmp_path / "photo.png")
    np.testing.assert_allclose(usual_pixels([path])[0](path).permute(1, 2, 0), LEVELS[..., :3] / 255, rtol=1e-6)


def test_splits_are_found_under_their_usual_names_and_the_rest_is_named(run, pictures):
    (pictures / "train").rename(pictures / "Train")
    (pictures / "test").rename(pictures / "val")
    (pictures / "Train" / "007" / "0.JPG").rename(pictures / "Train" / "007" / "0.jfif")
    report = run("train pictures --filters 8 --json")
    assert (report["n_samples"], report["n_classes"], report["test_error"]) == (24, 2, 0)
    shutil.copytree(pictures / "val", pictures / "Test")
    (pictures / "Train" / "007" / "phone.heic").touch()
    with pytest.warns(UserWarning) as caught:
        ImageFolder(pictures, "train")
    assert "holds val" in str(caught[0].message) and "phone.heic" in str(caught[1].message)


def test_train_may_be_the_name_of_a_class(run, pictures):
    (pictures / "train" / "007").rename(pictures / "train" / "train")
    assert run("train pictures/train --filters 8 --json")["n_classes"] == 2


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("--filters 8", "ConvKernelFeatures"),
        ("--filters 8 --features conv", "RandomConvFeatures"),
        ("--width 50", "RandomFourierFeatures"),
        ("--gamma 0.1", "RandomFourierFeatures"),
        ("--structure hadamard", "RandomFourierFeatures"),
    ],
)
def test_the_map_that_flags_select(run, pictures, flags, name):
    run(f"train pictures --save head.pt {flags}")
    assert type(torchsketch.load("head.pt").features).__name__ == name


def test_a_checkpoint_of_version_five_resumes_with_the_map_that_it_began_with(run, pictures):
    began = run("train pictures --features conv --filters 8 --checkpoint fit.pt --json")
    torch.save(torch.load("fit.pt") | {"version": 5, "conventions": 5}, "fit.pt")
    for _ in range(2):
        resumed = run("train pictures --filters 8 --checkpoint fit.pt --json")
        assert resumed["objective"] == pytest.approx(began["objective"], rel=1e-3)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_workers_decode_a_large_folder_and_their_errors_stay_one_line(run, pictures):
    expected = run("train pictures --filters 8 --save head.pt --json")["test_accuracy"]
    for path, copy in product([*(pictures / "test").glob("*/[0-9]*")], range(42)):
        shutil.copy(path, path.with_stem(f"{path.stem} ({copy})"))
    assert open_split(str(pictures), Path(), "test", Wanted()).batches.num_workers == 1
    assert run("evaluate head.pt pictures --json")["accuracy"] == pytest.approx(expected)
    (pictures / "test" / "007" / "5.png").write_bytes(b"broken")
    assert run("evaluate head.pt pictures", fails=True).startswith("torchsketch: error: pictures/test/007/5.png is not")
