"""Tables that could be misread without a word."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from torchsketch.cli.columns import Encoding
from torchsketch.cli.tables import Columns, read_table

NUMBERS = np.random.default_rng(0).normal(size=(40, 3)).round(3)


@pytest.fixture
def read(tmp_path):
    def call(lines, numeric=False, **columns):
        (path := tmp_path / "table.csv").write_text("\n".join(lines) + "\n")
        return read_table(path, Columns(**columns), True, numeric)

    return call


@pytest.mark.parametrize(
    ("codes", "categorical"),
    [
        ([str(10**18 + i) for i in range(3)], ["code"]),
        (["01234", "1234", "3.1", "3.10"], ["code"]),
        (["V7", "E8", "25.1", "25.10"], []),
    ],
)
def test_codes_keep_their_text(read, codes, categorical):
    lines = ["code,label", *(f"{code},{row % 2}" for row, code in enumerate(codes * 9))]
    table = read(lines, categorical=categorical)
    assert table.encodings[0].categories == sorted(codes)
    assert read(lines, encodings=table.encodings).inputs.equals(table.inputs)


def test_an_older_model_still_finds_its_categories_by_value(read):
    table = read(["code,label", "01234,0", "3.10,1"], encodings=[Encoding("code", categories=["1234", "3.1"])])
    assert table.inputs.to_numpy().tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize("delimiter", ";\t")
def test_a_point_that_may_be_for_thousands_is_refused(read, delimiter):
    with pytest.raises(ValueError, match="decimals or thousands"):
        read([delimiter.join(row) for row in [("price", "label"), *[("2.310", "a"), ("850", "b")] * 9]])


@pytest.mark.parametrize("delimiter", " ,")
def test_the_header_of_savetxt(tmp_path, delimiter):
    np.savetxt(tmp_path / "t.txt", NUMBERS, delimiter=delimiter, header=delimiter.join(["target", "a", "b"]))
    table = read_table(tmp_path / "t.txt", Columns(), True, True)
    np.testing.assert_allclose(np.c_[table.labels, table.inputs], NUMBERS)


def test_a_column_without_a_name_is_used_or_named(read):
    table = read([",a,,label", *(f"{c},{a},{b},{row % 2}" for row, (a, b, c) in enumerate(NUMBERS))])
    assert np.array_equal(table.inputs, NUMBERS[:, :2]) and "no name, and is left out" in table.remarks[0]


def test_a_row_of_totals_and_a_repeated_header_are_named(read):
    rows = [*NUMBERS, NUMBERS.sum(0).round(3)]
    with pytest.warns(UserWarning, match="row 41 .* totals"):
        read(["a,b,target", *(",".join(map(str, row)) for row in rows)], numeric=True)
    with pytest.raises(ValueError, match="header again"):
        read(["colour,label", "red,a", "blue,b"] * 2)


@pytest.mark.parametrize("mark", "|;")
def test_a_mark_inside_one_cell_of_each_row_is_no_delimiter(read, mark):
    table = read([f"{'ab'[int(a > 0)]},{a},{b},war{mark}drama" for a, b, _ in NUMBERS], header=False, target="0")
    assert np.array_equal(table.inputs.to_numpy()[:, :2], NUMBERS[:, :2])


def test_parquet_tensors_and_long_labels_with_a_gap(tmp_path):
    labels = [None, *(2**60 + row % 3 for row in range(39))]
    pq.write_table(
        pa.table({"x": pa.FixedShapeTensorArray.from_numpy_ndarray(NUMBERS), "label": labels}), tmp_path / "t.pq"
    )
    table = read_table(tmp_path / "t.pq", Columns(skips_unlabelled=True), True, False)
    assert np.array_equal(table.inputs, NUMBERS[1:]) and table.labels.tolist() == labels[1:]


def test_libsvm_under_a_line_of_counts_and_arff(run, tmp_path):
    (tmp_path / "tags.txt").write_text(
        "30 3 3\n" + "".join(f"{row % 3},{(row + 1) % 3} {row % 3}:1\n" for row in range(30))
    )
    assert run("train tags.txt --loss logistic --json")["n_samples"] == 30
    (tmp_path / "toy.arff").write_text("@relation toy\n")
    assert "ARFF" in run("train toy.arff", fails=True)


def test_evaluate_advises_only_its_own_options(run, tmp_path):
    lines = ["a,label", *(f"{a},{int(a > 0)}" for a in NUMBERS[:, 0])]
    (tmp_path / "whole.csv").write_text("\n".join(lines))
    (tmp_path / "gap.csv").write_text("\n".join([*lines, "0.5,"]))
    run("train whole.csv --save head.pt")
    assert "--missing-targets" in run("train gap.csv", fails=True)
    assert run("evaluate head.pt gap.csv", fails=True).endswith("give every row one of its values\n")
