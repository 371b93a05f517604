import json
import struct
import urllib.error

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image
from reference import problem

import linear_probe
import torchsketch
from torchsketch.cli.main import main

X, Y = (part.numpy() for part in problem()[:2])


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(command, fails=False):
        try:
            code = main(command.split())
        except SystemExit as exit:
            code = exit.code
        out, err = capsys.readouterr()
        assert bool(code) == fails and err.count("\n") == fails, err
        return err if fails else json.loads(out) if "--json" in command else out

    return call


@pytest.fixture
def pictures(tmp_path):
    generator = np.random.default_rng(0)
    for part in ("train", "test"):
        for name, step in (("007", (1, 0)), ("=stripes", (0, 1))):
            folder = tmp_path / "pictures" / part / name
            (folder / ".thumbnails").mkdir(parents=True)
            for hidden in (folder / "._0.png", folder / ".thumbnails" / "0.png", folder / "notes.txt"):
                hidden.write_text("not an image")
            for number in range(12):
                side, mode, suffix = [(16, "RGB", "JPG"), (16, "L", "png"), (20, "RGBA", "png")][number % 3]
                waves = np.add.outer(np.arange(side) * step[0], np.arange(side) * step[1]) // 2 % 2
                Image.fromarray((150 * waves + generator.integers(100, size=waves.shape)).astype(np.uint8)).convert(
                    mode
                ).save(folder / f"{number}.{suffix}")
    return tmp_path / "pictures"


def test_the_default_runs_offline(run):
    out = run("")
    assert "within tol" in out and float(out.split("test error ")[1].strip("%\n")) < 3


def test_train_save_evaluate_predict_on_an_image_folder(run, pictures):
    assert run("train pictures --filters 8 --save head.pt --json")["test_error"] == 0
    assert torchsketch.load("head.pt").classes == ["007", "=stripes"]
    assert run("evaluate head.pt pictures --json") == {"n_samples": 24, "accuracy": 1, "error": 0}
    assert run("predict head.pt pictures/test/=stripes/2.png --json")["predictions"] == ["=stripes"]
    run("predict head.pt pictures/test --output out.csv --probabilities")
    lines = (pictures.parent / "out.csv").read_text().splitlines()
    assert lines[0] == "path,prediction,probability_007,probability_=stripes"
    assert (lines[1].split(",")[1], lines[-1].split(",")[1]) == ('"007"', '"\'=stripes"')
    (pictures / "train" / "007" / "5.png").write_bytes(b"\x89PNG broken")
    assert "007/5.png is not a readable image" in run("train pictures", fails=True)


def test_feature_files_agree(run):
    np.save("x.npy", np.asfortranarray(X))
    np.save("y.npy", Y)
    np.savez("both.npz", X_train=X, y_train=Y, X_test=X[:20], y_test=Y[:20])
    torch.save({"features": torch.tensor(X), "labels": torch.tensor(Y)}, "dict.pt")
    torch.save((torch.tensor(X), torch.tensor(Y)), "pair.pt")
    expected = torchsketch.SketchedLinearHead(l2=0.01).fit(X, Y)
    for data in ("x.npy --labels y.npy", "both.npz", "dict.pt --test pair.pt", "pair.pt --cache none"):
        result = run(f"train {data} --l2 0.01 --save head.pt --json")
        assert result["objective"] == pytest.approx(expected.report.objective, rel=1e-4)
        assert ("test_error" in result) == (data.startswith(("both", "dict")))
    assert run("predict head.pt x.npy --json")["predictions"] == expected.predict(X).tolist()


@pytest.mark.parametrize(
    ("encoding", "header", "end"),
    [("utf-8", "", "\n"), ("utf-8-sig", "label\r\n", "\r\n"), ("utf-16", "Größe\n", " ,\n\n")],
)
def test_labels_in_a_text_file_stay_text(run, tmp_path, encoding, header, end):
    names = ["007", "7", "Zoë"]
    np.save("x.npy", X)
    (tmp_path / "y.csv").write_bytes((header + "".join(names[label] + end for label in Y)).encode(encoding))
    run("train x.npy --labels y.csv --save head.pt")
    assert torchsketch.load("head.pt").classes == names


def test_regression_with_a_kernel(run):
    np.save("x.npy", X[:, :3])
    np.savetxt("y.txt", np.sin(X[:, 0]))
    run("train x.npy --labels y.txt --loss squared --kernel gaussian --l2 1e-2,1e-4 --save head.pt")
    assert run("evaluate head.pt x.npy --labels y.txt --json")["r2"] > 0.95


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train mnsit", "digits, mnist, cifar10"),
        ("train --solver adam", "newton"),
        ("train --l2 -1", "positive"),
        ("train --device tpu", "--device tpu"),
        ("train --save nowhere/head.pt", "cannot save"),
        ("train x.npy", "--labels"),
        ("train objects.npy", "Python objects"),
        ("train odd.npz", "x_train"),
        ("evaluate missing.pt digits", "missing.pt"),
        ("predict x.npy digits", "not a torch file"),
    ],
)
def test_mistakes_are_one_line(run, command, message):
    np.save("x.npy", X)
    np.save("objects.npy", np.array([{}, {}]))
    np.savez("odd.npz", a=X, b=Y)
    assert message in run(command, fails=True)


def test_an_interrupt_leaves_no_file(run, tmp_path, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr("os.fsync", interrupt)
    assert "interrupted" in run("train --features none --save head.pt", fails=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "place"), [("mnist", "data/MNIST/raw"), ("cifar10", "data/cifar-10-batches-py")])
def test_a_failed_download_says_where_the_files_go(run, monkeypatch, name, place):
    def offline(*args, **keywords):
        raise urllib.error.URLError("offline")

    for module in (torchvision.datasets.mnist, torchvision.datasets.cifar):
        monkeypatch.setattr(module, "download_and_extract_archive", offline)
    assert place in run(f"train {name}", fails=True)


def test_mnist_files_are_read_through_torchvision(run, tmp_path):
    raw, labels = tmp_path / "data" / "MNIST" / "raw", np.arange(40, dtype=np.uint8) % 4
    raw.mkdir(parents=True)
    for part in ("train", "t10k"):
        (raw / f"{part}-images-idx3-ubyte").write_bytes(
            struct.pack(">4i", 2051, 40, 28, 28) + np.repeat(60 * labels, 784).tobytes()
        )
        (raw / f"{part}-labels-idx1-ubyte").write_bytes(struct.pack(">2i", 2049, 40) + labels.tobytes())
    assert run("train mnist --json")["test_error"] == 0


def test_linear_probe(pictures, tmp_path, capsys):
    (tmp_path / "own.py").write_text("import torch\ndef build(): return torch.nn.Conv2d(3, 4, 3)")
    linear_probe.main([str(pictures), "--backbone", f"{tmp_path}/own.py:build", "--size", "16", "--device", "cpu"])
    assert "test accuracy 100.00%" in capsys.readouterr().out
    linear_probe.main(
        [str(pictures), "--weights", "none", "--size", "32", "--l2", "0.01", "--save-features", f"{tmp_path}/f.npz"]
    )
    with np.load(tmp_path / "f.npz") as saved:
        assert saved["x_train"].shape == (24, 512)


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
