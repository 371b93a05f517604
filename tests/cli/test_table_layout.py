"""No row of a text table vanishes or shifts, whatever its layout. The expected cells are those that were written."""

import csv
import io
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchsketch.cli.table_files import open_table
from torchsketch.cli.table_layout import Dialect
from torchsketch.cli.table_parser import Records
from torchsketch.cli.text_files import read_text
from torchsketch.ops import devices

ROWS = [
    [f"{row * 0.37 % 5:.2f}", ("oak", "elm", "ash")[row % 3], str(row * 7 % 11), "ab"[row % 2]] for row in range(60)
]
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-32"]
HEADER = ["height", "tree", "age", "label"]


def text_of(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


def cells_of(path, **dialect):
    table = open_table(path, Dialect(**dialect))
    chunks = [zip(*(column.to_pylist() for column in chunk.values()), strict=True) for chunk in table.chunks([])]
    return table, [[(cell or "").strip() for cell in row] for chunk in chunks for row in chunk]


@pytest.fixture
def read(tmp_path):
    def call(text, name="t.csv", **dialect):
        (tmp_path / name).write_text(text, newline="")
        return cells_of(tmp_path / name, **dialect)

    return call


@given(
    notes=st.lists(st.text('ab ,;|"\n', max_size=8).map(lambda text: f"x{text}x"), min_size=5, max_size=40),
    delimiter=st.sampled_from(",;|\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    end=st.sampled_from(["\n", "\r\n"]),
    block=st.sampled_from([10, 1 << 20]),
)
def test_whatever_a_csv_writer_writes_is_read_back(tmp_path_factory, notes, delimiter, quoting, end, block):
    rows, text = [[row[0], note, *row[2:]] for row, note in zip(ROWS, notes, strict=False)], io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=end).writerows([HEADER, *rows])
    path = tmp_path_factory.mktemp("table") / "t.csv"
    path.write_text(text.getvalue(), newline="")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(devices.TRAITS, "cpu", replace(devices.CPU, sizes=replace(devices.CPU.sizes, copied=block)))
        table, found = cells_of(path)
    assert (table.names, found, table.remarks()) == (HEADER, rows, [])


@given(places=st.sets(st.integers(0, 59), min_size=1, max_size=4))
def test_stray_quotes_swallow_no_rows(tmp_path_factory, places):
    rows = [[row[0], '"' * (place in places) + row[1], *row[2:]] for place, row in enumerate(ROWS)]
    path = tmp_path_factory.mktemp("table") / "t.csv"
    path.write_text(text_of([HEADER, *rows, ROWS[0]]))
    table, found = cells_of(path)
    assert found == [*rows, ROWS[0]] and f"line {min(places) + 2}" in table.remarks()[0]


@pytest.mark.parametrize(
    ("delimiter", "end", "name"),
    [(",", "\n\n", "t.csv"), (",", "\r\r\n", "t.csv"), ("   ", "\n", "t.dat"), (" \t", "\n\n\n", "t.txt")],
)
@pytest.mark.parametrize("header", [[], [HEADER]], ids=["no header", "header"])
def test_blank_lines_and_runs_of_blanks(read, delimiter, end, name, header):
    table, found = read(text_of(header + ROWS, delimiter, end), name)
    assert (found, table.has_header) == (ROWS, bool(header))


@pytest.mark.parametrize("first", [["?", "oak", "3", "a"], ["", "oak", "", "a"], ["1.5", "oak", "3", ""]])
def test_a_first_row_with_gaps_is_data(read, first):
    assert read(text_of([first, *ROWS]), "t.data")[1] == [first, *ROWS]


def test_a_short_row_is_kept_and_named_and_a_long_one_refused(read):
    table, found = read(text_of([HEADER, *ROWS[:9], ROWS[9][:2], *ROWS[10:]]))
    assert found[9] == [*ROWS[9][:2], "", ""] and len(found) == 60 and "line 11" in table.remarks()[0]
    with pytest.raises(ValueError, match=r"line 11 .* more cells"):
        read(text_of([HEADER, *ROWS[:9], [*ROWS[9], "extra"], *ROWS[10:]]))


@pytest.mark.parametrize("header", [HEADER, ["", *HEADER], ["Unnamed: 0", *HEADER]], ids=["R", "pandas", "twice"])
def test_the_names_of_the_rows_are_no_feature(read, header):
    table, found = read(text_of([header, *([str(place + 1), *row] for place, row in enumerate(ROWS))]))
    assert table.names[1:] == HEADER and table.index == table.names[:1] and [row[1:] for row in found] == ROWS


def test_thousands_of_columns(read):
    rows = np.random.default_rng(0).random((4, 6000)).astype(str).tolist()
    assert read(text_of(rows))[1] == rows


def test_the_flags_overrule_detection_and_a_model_remembers_its_categories(run, tmp_path):
    (tmp_path / "t.csv").write_text(text_of([["1990", "1991", "1992", "1993"], *ROWS], ":"))
    said = run("train t.csv --delimiter : --header --target 1993 --categorical 1992 --save m.pt")
    assert "60 rows, 15 features" in said and "'1992' is one-hot in 11 categories" in said
    (tmp_path / "new.csv").write_text(text_of([row[:3] for row in ROWS], "  "))
    assert run("predict m.pt new.csv --delimiter space --no-header --json") == run(
        "predict m.pt t.csv --delimiter : --header --json"
    )


def test_predict_answers_a_row_of_empty_cells(run, tmp_path):
    (tmp_path / "t.csv").write_text(text_of([HEADER, *ROWS, ["", "", "", "a"]]))
    run("train t.csv --save m.pt")
    (tmp_path / "new.csv").write_text(text_of([HEADER[:3], ROWS[0][:3], ["", "", ""], ROWS[1][:3]]))
    assert len(run("predict m.pt new.csv").splitlines()) == 1 + 3


@pytest.mark.parametrize(
    ("change", "cell"),
    [
        (lambda place, cell: f"{cell} kg", "0.00 kg"),
        (lambda place, cell: "2021-03-04" if place == 7 else cell, "2021-03-04"),
        (lambda place, cell: "x" * 10**5 if place == 7 else cell, "xxxxxxxx"),
    ],
)
def test_text_among_numbers_is_named_briefly(run, tmp_path, change, cell):
    rows = [[change(place, row[0]), *row[1:]] for place, row in enumerate(ROWS)]
    (tmp_path / "t.csv").write_text(text_of([HEADER, *rows]))
    error = run("train t.csv", fails=True)
    assert "'height'" in error and cell in error and len(error) < 400


def test_measurements_that_are_mostly_unknown_stay_numbers(run, tmp_path):
    rows = [[row[0] if place % 5 < 2 else "unknown", *row[1:]] for place, row in enumerate(ROWS)]
    (tmp_path / "t.csv").write_text(text_of([HEADER, *rows]))
    assert "60 rows, 6 features" in run("train t.csv")


@given(text=st.text(st.characters(codec="utf-8", exclude_characters="\0\r\ufeff")), mark=st.sampled_from(UNICODE))
def test_any_unicode_text_is_read_back(tmp_path_factory, text, mark):
    path = tmp_path_factory.mktemp("text") / "t.txt"
    path.write_text(text, mark)
    assert read_text(path) == text


@given(rows=st.lists(st.lists(st.text('a ,"\n', max_size=5), min_size=2, max_size=4), min_size=1, max_size=6))
def test_rows_of_any_lengths_are_split_as_a_csv_writer_joined_them(rows):
    records = []
    for row in rows:
        csv.writer(text := io.StringIO(), quoting=csv.QUOTE_ALL, lineterminator="\n").writerow(row)
        records.append(text.getvalue())
    assert Records(",").texts(records) == rows


@pytest.mark.parametrize(
    ("first", "rows", "is_header"),
    [
        (["0", "1", "2"], [[row[0], row[0], row[2]] for row in ROWS], True),  # as pandas names an array's columns
        (["tree", "label"], [row[1::2] for row in ROWS], True),
        (["oak", "b"], [row[1::2] for row in ROWS], False),
        (["tree", "2019", "2020"], [[row[1], row[0], row[2]] for row in ROWS], True),
        (["elm", "2019", "2020"], [[row[1], row[0], row[2]] for row in ROWS], False),
    ],
)
def test_a_header_that_looks_like_its_rows(read, first, rows, is_header):
    table, cells = read(text_of([first, *rows]))
    assert table.has_header == is_header and cells == (rows if is_header else [first, *rows])
