import struct
import urllib.error

import numpy as np
import pytest
import torch
import torchvision
from reference import problem
from sklearn import metrics

import torchsketch

X, Y = (part.numpy() for part in problem()[:2])


def test_the_default_runs_offline(run):
    out = run("")
    assert "within tol" in out and float(out.split("test error ")[1].strip("%\n")) < 3


def test_train_save_evaluate_predict_on_an_image_folder(run, pictures):
    assert run("train pictures --filters 8 --save head.pt --json")["test_error"] == 0
    assert torchsketch.load("head.pt").classes == ["007", "=stripes"]
    assert run("evaluate head.pt pictures --json").items() >= {"n_samples": 24, "accuracy": 1, "error": 0}.items()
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


def test_several_labels_are_evaluated_as_scikit_learn_does(run):
    y = (X[:, :3] + X[:, 3:6] > 0.4).astype(int)
    np.savez("tags.npz", x=X, y=y)
    run("train tags.npz --loss logistic --l2 0.1 --save head.pt")
    found, probabilities = run("evaluate head.pt tags.npz --json"), torchsketch.load("head.pt").predict_proba(X).numpy()
    assert found["log_loss"] == pytest.approx(metrics.log_loss(y.ravel(), probabilities.ravel()))
    expected = metrics.precision_recall_fscore_support(y, probabilities > 0.5)
    for key, values in zip(("precision", "recall"), expected, strict=False):
        assert [entry[key] for entry in found["per_class"]] == pytest.approx(values)
