"""Tables, LIBSVM and safetensors give the result of the same numbers in an array, or a message with the cause."""

import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from reference import problem
from safetensors.torch import save_file
from sklearn.datasets import dump_svmlight_file

import torchsketch
from torchsketch import SketchedLinearHead
from torchsketch.cli.datasets import Wanted, like_training, open_split
from torchsketch.cli.main import main
from torchsketch.cli.tables import Columns, read_table

X, Y = (part.numpy() for part in problem(n=40, d=3)[:2])
NAMES = np.array(["ant", "Zoë", "NA"])[Y]
FRAME = pd.DataFrame(X, columns=["a", "b c", "größe"]).assign(kind=NAMES)[["a", "kind", "b c", "größe"]]
EXPECTED = SketchedLinearHead().fit(X, NAMES)


@pytest.fixture
def in_tiny_chunks(sizes_on_the_cpu):
    sizes_on_the_cpu(copied=75, tile=64)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("t.csv", lambda path: FRAME.to_csv(path)),
        ("t.tsv", lambda path: FRAME.to_csv(path, sep="\t", index=False, encoding="utf-16")),
        ("t.csv", lambda path: FRAME.to_csv(path, sep=";", decimal=",", index=False, encoding="utf-8-sig")),
        (
            "t.csv",
            lambda path: path.write_text(
                "My table,,,\n\n" + FRAME.to_csv(index=False).replace("\n", "\n\n,,\n"), "utf-8"
            ),
        ),
        (
            "t.csv",
            lambda path: path.write_text(FRAME.to_csv(index=False).replace(",", ", ").replace("\n", ",\r\n"), "utf-8"),
        ),
        ("t.parquet", lambda path: FRAME.set_index(FRAME.index[::-1] * 3 % 41).to_parquet(path)),
        ("t.parquet", lambda path: FRAME.set_index(pd.Index(Y * 7, name="patient")).to_parquet(path)),
        ("t.csv", lambda path: path.write_text(unicodedata.normalize("NFD", FRAME.to_csv()), "utf-8")),
        *((f"t.csv.{kind}", lambda path: FRAME.to_csv(path)) for kind in ("gz", "bz2", "xz", "zip")),
    ],
)
def test_tables_as_people_save_them(run, tmp_path, name, write, in_tiny_chunks):
    write(tmp_path / name)
    remarks = []
    result = run(f"train {name} --target kind --save head.pt --json", remarks=remarks)
    assert (result["n_features"], result["objective"]) == pytest.approx((3, EXPECTED.report.objective), rel=1e-6)
    FRAME[["größe", "a", "b c"]].to_csv("unlabelled.csv", index=False)
    for data in (name, "unlabelled.csv"):
        assert run(f"predict head.pt {data} --json", remarks=remarks)["predictions"] == EXPECTED.predict(X).tolist()
    assert run(f"evaluate head.pt {name} --json", remarks=remarks)["accuracy"] == EXPECTED.score(X, NAMES)
    titles = [remark for remark in remarks if "seems to be a title" in remark]
    assert remarks == titles and bool(titles) == (b"My table" in (tmp_path / name).read_bytes())


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (
            lambda: FRAME.assign(a=FRAME.a.astype(object).where(FRAME.index != 6, "about 4")).to_csv("t.csv"),
            "'about 4' in row 7",
        ),
        (
            lambda: FRAME.assign(note=[f"note {row}" for row in range(40)]).to_csv("t.csv"),
            "'note' of t.csv has 40 different",
        ),
        (lambda: FRAME.assign(price=[f"${row % 3}" for row in range(40)]).to_csv("t.csv"), "'$0' in row 1"),
        (lambda: FRAME.assign(kind=np.where(np.arange(40) == 4, "NA", Y)).to_csv("t.csv"), "'NA' in row 5"),
        (lambda: FRAME.assign(kind=FRAME.kind.where(FRAME.index != 2)).to_csv("t.csv"), "empty cell in row 3"),
        (
            lambda: FRAME.rename(columns={"größe": "размер"}).replace("Zoë", "Зоя").to_csv("t.csv", encoding="cp1251"),
            "UTF-8",
        ),
        (lambda: FRAME.drop(columns="kind").to_csv("t.csv"), "no column 'kind'"),
        (lambda: FRAME.assign(a="1,200").to_csv("t.csv", sep=";", columns=["a", "kind"]), "decimals or thousands"),
    ],
)
def test_faults_are_named(run, write, message):
    write()
    assert message in run("train t.csv --target kind", fails=True)


def test_regression_on_a_table_with_a_plot(run, tmp_path):
    FRAME.assign(kind=3 * FRAME.a).to_csv("t.csv", sep=";", decimal=",", index=False)
    assert run("train t.csv --target kind --loss squared --l2 auto --plot fit.png --json")["training_r2"] > 0.999
    assert (tmp_path / "fit.png").exists()


@pytest.mark.parametrize("zero_based", [False, True])
def test_libsvm_files_of_other_widths_match(run, zero_based):
    dump_svmlight_file(X, Y, "train", zero_based=zero_based)
    dump_svmlight_file(X * [0, 1, 0], Y, "test", zero_based=zero_based)
    result, expected = run("train train --test test --json"), SketchedLinearHead().fit(X, Y)
    assert (result["n_features"], result["test_accuracy"]) == (3, expected.score(X * [0, 1, 0], Y))


def test_safetensors(run):
    save_file({"x": torch.tensor(X), "y": torch.tensor(Y)}, "t.safetensors")
    assert run("train t.safetensors --json")["objective"] == pytest.approx(EXPECTED.report.objective, rel=1e-4)


@pytest.mark.parametrize("command", ["train", "predict", "evaluate", "check"])
def test_every_option_has_a_help_text(command, monkeypatch):
    seen = []
    monkeypatch.setattr("argparse.ArgumentParser.print_help", lambda parser: seen.extend(parser._actions))
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert seen and all(action.help for action in seen)


MIXED = FRAME.assign(
    town=np.array(["York", "Bath", "NA", None])[np.arange(40) % 4], a=FRAME.a.mask(FRAME.index % 7 == 0)
)


def encoded(frame):
    towns = [frame.town.isna(), *(frame.town == town for town in ("Bath", "NA", "York"))]
    return np.column_stack([frame.a.fillna(MIXED.a.median()), frame.a.isna(), frame["b c"], frame["größe"], *towns])


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_categories_and_empty_cells_are_encoded_and_new_rows_alike(run, name, in_tiny_chunks):
    frame = MIXED.assign(
        row_id=range(40), day=pd.date_range("2020-01-01", periods=40), note=list(map("n{}".format, range(40)))
    )
    (frame.to_csv if name == "t.csv" else frame.to_parquet)(name)
    said = run(f"train {name} --target kind --l2 0.1 --tol 1e-9 --save head.pt --ignore note")
    assert all(f"column {column!r}" in said for column in ("a", "town", "row_id", "day"))
    new = MIXED[:4].assign(town=["Hull", "York", "NA", "York"], a=[1, np.nan, 2, 3])
    new.to_csv("new.csv", index=False, na_rep="N/A")
    with pytest.warns(UserWarning, match="Hull"):
        rows = read_table(
            Path("new.csv"), like_training(torch.load("head.pt")["notes"], Wanted()).columns, False, False
        )
    expected = SketchedLinearHead(l2=0.1, tol=1e-9).fit(encoded(MIXED), NAMES).predict_proba(encoded(new))
    torch.testing.assert_close(torchsketch.load("head.pt").predict_proba(rows.inputs), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: FRAME.to_csv("t.csv", encoding="cp1252"), "Windows-1252"),
        (lambda: FRAME.assign(visit=range(5, 45)).to_csv("t.csv"), "'visit' seems to number the rows"),
        (lambda: FRAME.assign(kind=FRAME.kind.mask(FRAME.index == 3, "ANT")).to_csv("t.csv"), "'ANT' in 1 of"),
    ],
)
def test_doubts_are_warned_of(run, write, message):
    write()
    with pytest.warns(UserWarning, match=message):
        split = open_split("t.csv", Path(), "train", Wanted(columns=Columns(target="kind")))
    assert "größe" in split.data.columns and "Zoë" in split.y


def test_a_parquet_column_of_embeddings(run):
    pd.DataFrame({"embedding": list(X), "label": NAMES}).to_parquet("t.parquet")
    assert run("train t.parquet --json")["objective"] == pytest.approx(EXPECTED.report.objective, rel=1e-6)


def test_libsvm_rows_with_several_labels_or_none(run):
    dump_svmlight_file(X, X > 0.2, "t.svm", multilabel=True)
    expected = SketchedLinearHead(loss="logistic").fit(X, X > 0.2).report.objective
    assert run("train t.svm --loss logistic --json")["objective"] == pytest.approx(expected, rel=1e-3)
    Path("t.svm").write_text(f"0 1:1 {2**31}:1\n1 2:1\n")
    assert "column index" in run("train t.svm", fails=True)
    Path("t.svm").write_text("0 1:1\r1 2:1\r", "utf-16")
    assert run("train t.svm --json")["n_features"] == 2


def test_groups_missing_labels_and_a_learned_map(run):
    FRAME.assign(kind=FRAME.a.mask(FRAME.index == 2), who=np.arange(40) // 4).to_csv("t.csv")
    options = "--loss squared --l2 auto --groups who --missing-targets ignore --features nystrom --kernel matern52"
    assert "39 rows, 39 features" in run(f"train t.csv --target kind {options} --save head.pt")
    assert run("evaluate head.pt t.csv --json", remarks=[])["r2"] > 0.99
    assert torchsketch.load("head.pt").features.kernel == "matern52"
