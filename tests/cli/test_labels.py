import numpy as np
import pytest
from reference import problem

import torchsketch

X, Y = (part.numpy() for part in problem()[:2])


@pytest.mark.parametrize(
    ("encoding", "header", "end"),
    [
        ("utf-8", "", "\n"),
        ("utf-8-sig", "label\r\n", "\r\n"),
        ("utf-16", "Größe\n", " ,\n\n"),
        ("utf-8", "My labels\n\nlabel\n", "\n  \n"),
    ],
)
def test_labels_in_a_text_file_stay_text(run, tmp_path, encoding, header, end):
    names = ["007", "7", "Zoë"]
    np.save("x.npy", X)
    (tmp_path / "y.csv").write_bytes((header + "".join(names[label] + end for label in Y)).encode(encoding))
    run("train x.npy --labels y.csv --save head.pt")
    assert torchsketch.load("head.pt").classes == names


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["class", *"ab" * 5, '""', "a"], "line 12 of y.txt has no label"),
        (["class", *"ab" * 5, "", "a"], "looks like a header"),
        (["class", *"01" * 5, "0"], "looks like a header"),
        ([*"ab" * 5, "", "a"], "line 11 is empty"),
        ([*"01" * 5, "NaN", "0"], "line 11 of y.txt has no label"),
        ([f"{row}.jpg\t{row % 2}" for row in range(12)], "2 columns"),
        ([f"{row}.jpg {row % 2}" for row in range(12)], "id column"),
        ([f"{'ab'[row % 2]};{row}" for row in range(12)], "id column"),
    ],
)
def test_a_label_file_is_never_shifted_or_split(run, tmp_path, lines, message):
    np.save("x.npy", X[:12])
    (tmp_path / "y.txt").write_text("\n".join(lines) + "\n")
    assert message in run("train x.npy --labels y.txt", fails=True)


def test_numbers_spelt_another_way_are_the_same_labels(run, tmp_path):
    np.save("x.npy", X)
    np.save("y.npy", Y)
    np.savetxt("floats.txt", Y)
    (tmp_path / "mixed.txt").write_text(
        "".join(["{}\n", "{}.0\n", "+{}\n"][row % 3].format(Y[row]) for row in range(120))
    )
    np.savetxt("ignoring.txt", np.where(np.arange(120) < 20, -100, Y), "%d")
    alone = run("train x.npy --labels y.npy --json")
    assert "training error" in run("train x.npy --labels y.npy") and "test_error" not in alone
    for train, test in [("mixed.txt", "floats.txt"), ("floats.txt", "y.npy"), ("y.npy", "mixed.txt")]:
        result = run(f"train x.npy --labels {train} --test x.npy --test-labels {test} --json")
        assert (result["n_classes"], result["test_error"]) == (3, alone["training_error"])
    result = run("train x.npy --labels ignoring.txt --test x.npy --test-labels ignoring.txt --json")
    assert (result["n_classes"], result["n_ignored"]) == (3, 20)
