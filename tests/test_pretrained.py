"""Real models, loaded by name: `make test-pretrained`."""

import re

import pytest
import torch
from reference import TESTS
from torch import nn

import linear_probe
import torchsketch
from torchsketch import NystromFeatures, SketchedLinearHead

pytestmark = [pytest.mark.pretrained, pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")]
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
TEXTS = [f"I {verb} {noun}" for noun in ("my card", "a pizza") for verb in ("lost", "want", "ordered", "never got")]
LABELS = ["bank"] * 4 + ["food"] * 4


def test_the_readmes_probe():
    (example,) = re.findall(r"```py\n(.*?)```", (TESTS.parent / "README.md").read_text(), re.S)
    exec(example, names := {})
    assert names["probe"].predict(["My card has not come", "Where is my lunch?"]).tolist() == ["bank", "food"]


def test_a_sentence_transformer_gives_what_encode_gives(tmp_path):
    from sentence_transformers import SentenceTransformer

    encoder = SentenceTransformer(MINILM, device="cpu", truncate_dim=128)
    rows, tokens = encoder.encode(TEXTS), encoder.tokenizer(TEXTS, padding=True, return_tensors="pt")
    expected = SketchedLinearHead(tol=1e-6).fit(rows, LABELS).predict_proba(rows)
    for inputs in (TEXTS, tokens, {"text": TEXTS}):
        torchsketch.save(SketchedLinearHead(features=encoder, tol=1e-6).fit(inputs, LABELS), tmp_path / "head.pt")
        head = torchsketch.load(tmp_path / "head.pt", features=encoder)
        torch.testing.assert_close(head(inputs).softmax(1), expected, atol=2e-3, rtol=0)
    stack = nn.Sequential(encoder, NystromFeatures(128, 8, gamma="scale"))
    assert SketchedLinearHead(features=stack).fit(TEXTS, LABELS).score(TEXTS, LABELS) == 1


@pytest.mark.parametrize("name", [MINILM, "google-t5/t5-small"])
def test_the_text_script(name, tmp_path, capsys):
    import text_probe

    (tmp_path / "t.csv").write_text("\n".join(["text,label", *map(",".join, zip(TEXTS, LABELS, strict=True))]))
    text_probe.main([str(tmp_path / "t.csv")] * 2 + ["--model", name])
    assert "test accuracy 100" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["timm/resnet18.a1_in1k", "facebook/dinov2-small"])
def test_the_image_script(name, pictures, capsys):
    linear_probe.main([str(pictures), "--backbone", name, "--size", "56"])
    assert "test accuracy 100" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["timm/resnet18.a1_in1k", "facebook/dinov2-small"])
@pytest.mark.usefixtures("pictures")
def test_the_command_line_needs_no_hub_once_it_has_saved_a_backbone(name, run, monkeypatch):
    trained = run(f"train pictures --backbone {name} --image-size 56 --save m.pt --json", remarks=[])
    monkeypatch.setattr("socket.socket.connect", None)
    assert run("evaluate m.pt pictures --json")["accuracy"] == trained["test_accuracy"] > 0.9
