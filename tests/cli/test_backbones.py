"""`train --backbone`, and the figures of `evaluate`."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.metrics import log_loss, precision_recall_fscore_support

from torchsketch import ImageFolder, load
from torchsketch.features.pretrained import Preprocessing, Pretrained

OWN = """from torch import nn
def build():
    open("ran", "w").close()
    return nn.Sequential(nn.Conv2d(3, 16, 4), nn.ReLU(), nn.AdaptiveAvgPool2d(1))
"""


@pytest.mark.parametrize("more", ["", "--features relu --width 40"])
def test_the_model_file_is_enough(run, pictures, more):
    trained = run(f"train pictures --backbone squeezenet1_1 --weights none --image-size 32 {more} --save m.pt --json")
    assert run("evaluate m.pt pictures --json")["accuracy"] == trained["test_accuracy"] > 0.7  # of random weights
    head = load("m.pt")
    images = ImageFolder(pictures, "test", (head.features[0] if more else head.features).preprocessing)
    assert images[0][0].shape == (3, 32, 32) and trained["n_features"] == (40 if more else 512)
    np.testing.assert_allclose(
        run("predict m.pt pictures --probabilities --json")["probabilities"], head.predict_proba(images), atol=1e-5
    )


@pytest.mark.usefixtures("pictures")
def test_a_function_that_a_model_file_names_runs_only_if_the_user_names_it(run):
    Path("own.py").write_text(OWN)
    trained = run("train pictures --backbone own.py:build --image-size 16 --save m.pt --json")
    Path("ran").unlink()
    assert "may run no code" in run("predict m.pt pictures", fails=True) and not Path("ran").exists()
    assert run("evaluate m.pt pictures --backbone own.py:build --json")["accuracy"] == trained["test_accuracy"] > 0.9


def test_a_transformer_is_rebuilt_from_a_configuration_that_names_no_code():
    from transformers import ViTConfig, ViTModel

    config = ViTConfig(hidden_size=8, num_hidden_layers=1, num_attention_heads=1, intermediate_size=8, image_size=16)
    model, images = ViTModel(config).eval(), torch.randn(2, 3, 16, 16)
    saved = Pretrained("someone/vit", model, Preprocessing()).description()
    saved["config"] |= {"attn_implementation": "someone/kernel", "auto_map": {"AutoModel": "someone--code.Model"}}
    (rebuilt := Pretrained.described(saved, None)).model.load_state_dict(model.state_dict())
    torch.testing.assert_close(rebuilt(images), model(images).last_hidden_state[:, 0])


@pytest.mark.usefixtures("pictures")
def test_mistakes(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "timm", None)
    assert "extra 'models'" in run("train pictures --backbone timm/resnet18.a1_in1k", fails=True)
    assert "folder of images" in run("train digits --backbone squeezenet1_1 --weights none", fails=True)
    assert "Unknown model" in run("train pictures --backbone resnet19", fails=True)


def test_evaluate_gives_scikit_learns_figures(run):
    x, y = np.random.default_rng(0).normal(size=(300, 3)), np.arange(300) % 3
    np.savez("a.npz", x=x + np.eye(3)[y], y=y)
    run("train a.npz --loss hinge --calibrate-proba --save m.pt")
    found, probabilities = (
        run("evaluate m.pt a.npz --json --plot c.svg"),
        load("m.pt").predict_proba(x + np.eye(3)[y]).numpy(),
    )
    figures = [[each[key] for each in found["per_class"]] for key in ("precision", "recall")]
    np.testing.assert_allclose(figures, precision_recall_fscore_support(y, probabilities.argmax(1))[:2])
    gaps = np.histogram(
        probabilities.max(1), 15, (0, 1), weights=probabilities.max(1) - (probabilities.argmax(1) == y)
    )[0]
    assert (found["log_loss"], found["calibration_error"]) == pytest.approx(
        (log_loss(y, probabilities), abs(gaps).sum() / 300)
    )
    assert "predicted class" in Path("c.svg").read_text() and "precision" in run("evaluate m.pt a.npz")
