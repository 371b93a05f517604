"""Files of series, arrays of images, and the TIFFs of maps and microscopes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image

from torchsketch import ConvKernelFeatures, ImageFolder, load
from torchsketch.cli.datasets import Wanted, open_split
from torchsketch.cli.tables import Columns

Y = np.arange(30) % 2
X = (np.sin((0.4 + Y[:, None]) * np.arange(24) + np.arange(30)[:, None] ** 2) + 2).round(3)
TABLE = pd.DataFrame(X).add_prefix("t").assign(label=Y, patient=5000 + np.arange(30) // 2)
SERIES = "--features series --filters 16 --json"
NAN = np.nan


def read(name, **columns):
    return open_split(str(name), Path(), "train", Wanted(columns=Columns(**columns)))


@pytest.mark.parametrize("option", ["--ignore", "--groups"])
def test_steps_are_found_by_name(run, option):
    TABLE.sort_index(axis=1).to_csv("train.csv", index=False)  # t0, t1, t10, …
    TABLE.to_csv("same.csv", index=False)
    assert run(f"train train.csv --test same.csv {option} patient --save m.pt {SERIES}")["test_accuracy"] == 1
    longer = np.c_[X, X[:, :2]]
    files = {
        "shuffled": (TABLE.sample(frac=1, axis=1, random_state=0).assign(id=7e6), X),
        "shorter": (TABLE.drop(columns=["t22", "t23"]), X[:, :22]),
        "longer": (TABLE.assign(t25=X[:, 1], t24=X[:, 0]), longer),
    }
    for name, (table, series) in files.items():
        table.to_csv(f"{name}.csv", index=False)
        found = run(f"predict m.pt {name}.csv --probabilities --json")["probabilities"]
        np.testing.assert_allclose(found, load("m.pt").predict_proba(series), atol=1e-5)
    TABLE.drop(columns="t3").to_csv("gap.csv", index=False)
    assert "lacks the column 't3'" in run("predict m.pt gap.csv", fails=True)


def test_an_ignored_column_without_a_name_is_no_step(run):
    np.savetxt("a.tsv", np.c_[Y, TABLE.patient, X], delimiter="\t")
    np.savetxt("b.tsv", np.c_[TABLE.patient, X], delimiter="\t")
    run(f"train a.tsv --ignore 1 --save m.pt {SERIES}")
    for name in ("a", "b"):
        found = run(f"predict m.pt {name}.tsv --probabilities --json")["probabilities"]
        np.testing.assert_allclose(found, load("m.pt").predict_proba(X), atol=1e-5)


@pytest.mark.parametrize(
    "text", ["a,1.5\nb,2,3,4\na,5,6\n", "Tones\n\na 1.5\nb  2 3 4\na 5 6\n", "a;1,5\r\nb;2;3;4\r\na;5;6"]
)
def test_rows_of_unequal_length(text, tmp_path):
    (tmp_path / "rows.txt").write_text(text)
    split = read(tmp_path / "rows.txt", series=True)
    np.testing.assert_equal((split.data, split.y), ([[1.5, NAN, NAN], [2, 3, 4], [5, 6, NAN]], ["a", "b", "a"]))


@pytest.mark.parametrize("name", ["tones.ts", "tones.txt"])
def test_ts_files(name, tmp_path):
    header = "# a remark\n@problemName Tones\n@univariate false\n@classLabel true Low 07\n@DATA\n"
    (path := tmp_path / name).write_text(header + "1,2,3:4,5,6:Low\n\n7, 8,?:9,1e1,?: 07\n")
    expected = [[[1, 2, 3], [4, 5, 6]], [[7, 8, NAN], [9, 10, NAN]]]
    np.testing.assert_equal((read(path).data, read(path).y), (expected, ["Low", "07"]))
    for row, fault in (
        ("1,2:3:Low", "one length"),
        ("1,2:Low", "1 channels"),
        ("1,x:3,4:Low", "'x'"),
        ("1:2:?", "no label"),
    ):
        path.write_text(f"{header}1:2:Low\n{row}\n")
        with pytest.raises(ValueError, match=f"line 7.*{fault}"):
            read(path)


def test_a_ts_file_gets_the_series_map_and_may_hold_real_targets(run):
    rows = "".join(f"{','.join(map(str, one[: 20 + y]))}:{y / 2}\n" for one, y in zip(X, Y, strict=True))
    Path("a.ts").write_text("@problemName A\n@targetLabel true\n@data\n" + rows)
    assert run("train a.ts --test a.ts --loss squared --filters 16 --json")["test_r2"] > 0.9


def test_arff_is_known_by_its_content(run):
    Path("a.csv").write_text("% about it\n\n@RELATION a\n@attribute x real\n@data\n1,0\n2,1\n")
    assert "an ARFF file" in run("train a.csv", fails=True)


@pytest.mark.parametrize("labels", ["1, 3", "1 3", " 1 ,3,"])
def test_libsvm_labels_may_hold_blanks(labels, tmp_path):
    (tmp_path / "tags").write_text(f"{labels} 1:0.5 2:4\n2 2:1\n")
    split = read(tmp_path / "tags")
    np.testing.assert_equal((split.data.toarray(), split.y), ([[0.5, 4], [0, 1]], [[1, 0, 1], [0, 1, 0]]))


def test_a_huge_cell_gets_a_short_message(run):
    Path("a.csv").write_text(f"x,note,label\n1,{'a' * (2**24 + 1)},0\n2,b,1\n")
    assert "cannot read a cell" in run("train a.csv", fails=True)[:100]


@pytest.mark.parametrize("arranged", [lambda x: x[..., 0], lambda x: x, lambda x: x.transpose(0, 3, 1, 2)])
def test_arrays_of_images_get_the_image_map(run, arranged):
    images = arranged(np.uint8(80 * X[:, :10, None, None] * np.ones((12, 3))))
    np.savez("a.npz", train_images=images, train_labels=Y[:, None], test_images=images, test_labels=Y[:, None])
    assert (
        run("train a.npz --filters 8 --save m.pt --json")["test_accuracy"]
        == run("evaluate m.pt a.npz --json")["accuracy"]
        == 1
    )
    assert (
        isinstance(features := load("m.pt").features, ConvKernelFeatures)
        and features.in_channels == (1, 3)[images.ndim - 3]
    )


def test_a_folder_of_many_sizes_gets_the_median(run):
    for number, size in enumerate([(300, 20), (20, 24), (22, 25), (24, 26), (21, 27)]):
        Path(f"photos/{number % 2}").mkdir(parents=True, exist_ok=True)
        Image.effect_noise(size, 50).save(f"photos/{number % 2}/{number}.png")
    assert "resized to 25 × 22" in run("train photos --filters 4")


def stored(tmp_path, values, **options):
    (tmp_path / "class").mkdir()
    tifffile.imwrite(tmp_path / "class" / "a.tif", values, **options)
    return ImageFolder(tmp_path)[0][0][0].numpy()


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    ("dtype", "full"), [("i1", 255), ("u1", 255), ("i2", 65535), ("u2", 65535), ("f4", 1), ("f8", 1)]
)
def test_a_tiff_gives_its_stored_values(tmp_path, order, compression, dtype, full):
    values = (np.arange(120).reshape(10, 12) - 60 * (dtype[0] != "u")).astype(dtype)
    np.testing.assert_allclose(
        stored(tmp_path, values, byteorder=order, compression=compression), values / full, rtol=1e-6
    )


@pytest.mark.parametrize(("mark", "dtype"), [("0", "u2"), ("nan", "f4"), ("-3.40282e+38", "f4"), ("-1", "i2")])
def test_nodata_cells_get_their_bands_mean(tmp_path, mark, dtype):
    values = np.array([[2, 4], [6, float(mark)]]).astype(dtype)
    found = stored(tmp_path, values, extratags=[(42113, "s", 0, mark, True)])
    np.testing.assert_allclose(found / found[0, 0], [[1, 2], [3, 2]], rtol=1e-6)


def test_a_fill_value_without_a_tag_is_found_before_scaling_hides_it(tmp_path):
    values = np.arange(1000, 1120, dtype="u2").reshape(10, 12)
    values[0] = 65535
    with pytest.warns(UserWarning, match="hold 65535"):
        assert stored(tmp_path, values)[0, 0] * 65535 == pytest.approx(1065)
