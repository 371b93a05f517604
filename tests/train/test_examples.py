"""The scripts that users copy, run as they are on small stand-ins for the data sets."""

import runpy

import pytest
import torch
from PIL import Image
from reference import TESTS
from torch.utils.data import Dataset
from torchvision import datasets


def stand_in(shape):
    """Return a data set class like torchvision's, whose images are stripes of a period that depends on the class."""

    class Stripes(Dataset):
        def __init__(self, root, train=True, transform=None, download=False):
            self.labels, self.transform = torch.arange(120 if train else 30) % 3, transform
            waves = (torch.arange(shape[0]) // (1 + 2 * self.labels[:, None]) % 2).view(
                -1, shape[0], *[1] * len(shape[1:])
            )
            self.pixels = (150 * waves + torch.randint(60, (len(waves), *shape))).byte().numpy()

        def __len__(self):
            return len(self.labels)

        def __getitem__(self, index):
            return self.transform(Image.fromarray(self.pixels[index])), int(self.labels[index])

    return Stripes


@pytest.mark.parametrize(
    ("script", "options", "result"),
    [("mnist", [], "test error 0.00%"), ("cifar10", ["--filters", "8"], "test accuracy 100.00%")],
)
def test_script(script, options, result, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(datasets, "MNIST", stand_in((28, 28)))
    monkeypatch.setattr(datasets, "CIFAR10", stand_in((32, 32, 3)))
    monkeypatch.setattr("sys.argv", [script, str(tmp_path), *options])
    runpy.run_path(str(TESTS.parent / "train" / f"{script}.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "(within tol)" in printed and result in printed
