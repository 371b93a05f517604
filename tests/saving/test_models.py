import shutil
from dataclasses import asdict

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from reference import TESTS
from sklearn.base import clone
from small_heads import BUILDERS, IMAGES, NAMES, X, Y, every_head
from torch import nn

import torchsketch
from torchsketch import Huber, SketchedLinearHead

FIXTURES = TESTS / "fixtures"


@every_head
def test_a_saved_file_describes_itself(build, tmp_path):
    head = build(3).fit(IMAGES, NAMES)
    torchsketch.save(head, tmp_path / "head.pt")
    loaded = torchsketch.load(tmp_path / "head.pt")
    assert torch.equal(loaded(IMAGES), head(IMAGES))
    assert (loaded.classes, loaded.solver, loaded.class_weight) == (head.classes, head.solver, head.class_weight)


def test_a_backbone_of_ones_own_is_passed_to_load(tmp_path):
    head = SketchedLinearHead(features=nn.Linear(40, 9), loss=Huber(0.5)).fit(X, X[:, 0])
    torchsketch.save(head, tmp_path / "head.pt")
    with pytest.raises(ValueError, match="features="):
        torchsketch.load(tmp_path / "head.pt")
    assert torch.equal(torchsketch.load(tmp_path / "head.pt", features=nn.Linear(40, 9)).predict(X), head.predict(X))


def test_bad_files_are_named(tmp_path):
    head, path = SketchedLinearHead().fit(X, Y), tmp_path / "head.pt"
    torchsketch.save(head, path)
    whole, content = path.read_bytes(), torch.load(path)
    for write, message in [
        (lambda: path.write_bytes(whole[:500]), "truncated"),
        (lambda: torch.save(nn.Linear(2, 2), path), "not a torch file of tensors"),
        (lambda: torch.save({"weight": X}, path), "not a torchsketch model"),
        (lambda: torch.save(head.state_dict(), path), "load_state_dict"),
        (lambda: torch.save(content | {"version": 99}, path), "upgrade"),
        (lambda: torch.save(content | {"state": {"weight": X}}, path), "whole model"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            torchsketch.load(path)


def test_an_interrupted_save_keeps_the_old_file(tmp_path, monkeypatch):
    def interrupted(content, file):
        file.write(b"half")
        raise KeyboardInterrupt

    (tmp_path / "head.pt").write_text("old")
    monkeypatch.setattr(torch, "save", interrupted)
    with pytest.raises(KeyboardInterrupt):
        torchsketch.save(SketchedLinearHead(2, 2), tmp_path / "head.pt")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["stack", "kernel"])
def test_format_version_one_still_loads(name):
    head, expected = torchsketch.load(FIXTURES / f"{name}-v1.pt"), torch.load(FIXTURES / "expected-v1.pt")
    torch.testing.assert_close(head(expected["inputs"]).detach(), expected[name], atol=1e-4, rtol=1e-4)
    assert head.classes == ["007", "ant", "bee"] and head.ignore_index is None
    BUILDERS[name](9).load_state_dict(torch.load(FIXTURES / f"{name}-v1.pt")["state"])


def test_format_version_two_still_loads():
    head = torchsketch.load(FIXTURES / "frame-v2.pt")
    x = torch.arange(20.0).view(2, 10).square().sin() + torch.arange(10.0)
    frame = pd.DataFrame(x.numpy(), columns=list("abcdefghij")).iloc[:, ::-1]
    torch.testing.assert_close(head(frame)[:, 0].detach(), torch.tensor([0.1867, -0.1585]), atol=2e-4, rtol=0)
    assert (head.ignore_index, head.metric, head.classes) == (2, "loss", [0, 1])


def test_format_version_three_still_loads(run):
    rows = np.sin(np.arange(60.0) ** 2).reshape(30, 2)
    frame = pd.DataFrame(
        {"a": rows[:, 0], "b": np.where(rows[:, 1] > 0.8, np.nan, rows[:, 1]), "town": list("xyz") * 10}
    )
    frame.to_csv("t.csv", index=False)
    found = run(f"predict {shutil.copy(FIXTURES / 'table-v3.pt', '.')} t.csv --json")["predictions"]
    np.testing.assert_allclose(found, rows[:, 0] + np.arange(30) % 3, atol=0.05)  # the targets that it was fitted to


def test_objects_that_were_pickled_whole_still_open():
    saved = torch.load(FIXTURES / "pickled-v1.pt", weights_only=False)
    x, y = saved["inputs"], torch.arange(40) % 3
    for head, logits in saved["heads"]:
        torch.testing.assert_close(head(x).detach(), logits, atol=1e-4, rtol=1e-4)
        assert head.report.converged and head.report.plan.route in str(head.report) and str(head.report.history[0])
        assert asdict(head.report)["l2"] == head.report.l2 and head.state_dict()
        assert head.fit(x, y if head.classes else x[:, 0]).report.converged
    assert saved["diagnosis"].effective_dimension > 1
    for model, expected in joblib.load(FIXTURES / "estimators-v1.joblib"):
        np.testing.assert_allclose(model.predict(x.numpy()), expected, atol=1e-4)
        assert clone(model).fit(x.numpy(), y.numpy()).report_.converged


def test_maps_that_were_pickled_before_they_had_a_centre_still_open():
    saved = torch.load(FIXTURES / "pickled-maps-v1.pt", weights_only=False)
    for head, logits in saved["heads"]:
        torch.testing.assert_close(head(saved["inputs"]).detach(), logits, atol=1e-4, rtol=1e-4)
        assert head.fit(saved["inputs"], torch.arange(8) % 2).report.converged


def test_a_state_of_version_four_whose_scale_comes_last_still_loads():
    head, x = torchsketch.load(FIXTURES / "scale-last-v4.pt"), 100 * torch.arange(160.0).view(40, 4).square().sin()
    torch.testing.assert_close(head(x[:2])[:, 0].detach(), torch.tensor([0.476884, -0.529866]))
    assert head.predict(x)[:2].tolist() == ["ant", "bee"]
    with pytest.warns(UserWarning, match="smaller"):
        head.predict(x / 1e4)
