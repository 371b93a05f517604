"""The scripts that users copy, run as they are on small stand-ins for the data sets."""

import runpy

import pytest
import torch
from reference import TESTS
from torchvision import datasets


def stand_in(shape):
    """Return a data set class like torchvision's, whose images are stripes of a period that depends on the class."""

    class Stripes:
        def __init__(self, root, train=True, download=False):
            labels = torch.arange(120 if train else 30) % 3
            waves = (torch.arange(shape[0]) // (1 + 2 * labels[:, None]) % 2).view(-1, shape[0], *[1] * len(shape[1:]))
            pixels = (150 * waves + torch.randint(60, (len(waves), *shape))).byte()
            self.data, self.targets = (pixels, labels) if len(shape) == 2 else (pixels.numpy(), labels.tolist())

    return Stripes


@pytest.mark.parametrize("paper", [[], ["--paper"]])
@pytest.mark.parametrize(("script", "result"), [("mnist", "test error 0.00%"), ("cifar10", "test accuracy 100.00%")])
def test_script(script, paper, result, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(datasets, "MNIST", stand_in((28, 28)))
    monkeypatch.setattr(datasets, "CIFAR10", stand_in((32, 32, 3)))
    monkeypatch.setattr("sys.argv", [script, str(tmp_path), "--filters", "8", *paper])
    runpy.run_path(str(TESTS.parent / "train" / f"{script}.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "(within tol)" in printed and result in printed
