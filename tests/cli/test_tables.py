"""Tables, LIBSVM and safetensors give the result of the same numbers in an array, or a message with the cause."""

import numpy as np
import pandas as pd
import pytest
import torch
from reference import problem
from safetensors.torch import save_file
from sklearn.datasets import dump_svmlight_file

from torchsketch import SketchedLinearHead
from torchsketch.cli import tables
from torchsketch.cli.main import main

X, Y = (part.numpy() for part in problem(n=40, d=3)[:2])
NAMES = np.array(["ant", "Zoë", "NA"])[Y]
FRAME = pd.DataFrame(X, columns=["a", "b c", "größe"]).assign(kind=NAMES)[["a", "kind", "b c", "größe"]]
EXPECTED = SketchedLinearHead().fit(X, NAMES)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("t.csv", lambda path: FRAME.to_csv(path)),
        ("t.tsv", lambda path: FRAME.to_csv(path, sep="\t", index=False, encoding="utf-16")),
        ("t.csv", lambda path: FRAME.to_csv(path, sep=";", decimal=",", index=False, encoding="utf-8-sig")),
        (
            "t.csv",
            lambda path: path.write_text(
                "My table,,,\n\n" + FRAME.to_csv(index=False).replace("\n", "\n\n,,,\n"), "utf-8"
            ),
        ),
        (
            "t.csv",
            lambda path: path.write_text(FRAME.to_csv(index=False).replace(",", ", ").replace("\n", ",\r\n"), "utf-8"),
        ),
        ("t.parquet", lambda path: FRAME.set_index(FRAME.index[::-1] * 3 % 41).to_parquet(path)),
    ],
)
def test_tables_as_people_save_them(run, tmp_path, name, write, monkeypatch):
    monkeypatch.setattr(tables, "_CHUNK", 1)
    write(tmp_path / name)
    result = run(f"train {name} --target kind --save head.pt --json")
    assert (result["n_features"], result["objective"]) == pytest.approx((3, EXPECTED.report.objective), rel=1e-6)
    FRAME[["größe", "a", "b c"]].to_csv("unlabelled.csv", index=False)
    for data in (name, "unlabelled.csv"):
        assert run(f"predict head.pt {data} --json")["predictions"] == EXPECTED.predict(X).tolist()
    assert run(f"evaluate head.pt {name} --json")["accuracy"] == EXPECTED.score(X, NAMES)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (
            lambda: FRAME.assign(a=FRAME.a.where(FRAME.index != 6)).to_csv("t.csv"),
            "'a' of t.csv has an empty cell in row 7",
        ),
        (lambda: FRAME.assign(town="Leeds").to_csv("t.csv"), "'town' of t.csv holds text"),
        (lambda: FRAME.assign(kind=FRAME.kind.where(FRAME.index != 2)).to_csv("t.csv"), "empty cell in row 3"),
        (lambda: FRAME.to_csv("t.csv", encoding="cp1252"), "UTF-8"),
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
