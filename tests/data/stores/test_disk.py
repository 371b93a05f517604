import errno
import os

import pytest
import torch
from reference import assert_certified, problem
from torch import nn

from torchsketch import SketchedLinearHead

X, Y, _ = problem()


class Scaled(nn.Module):
    """Changes only rows after the first block, through an attribute that is in no state dict."""

    def __init__(self, factor=1.0):
        super().__init__()
        self.factor = factor

    def forward(self, x):
        ROWS.append(len(x))
        return torch.where(x[:, :1] == X[100, 0], self.factor * x, x)


ROWS = []


def head(**keywords):
    return SketchedLinearHead(**{"l2": 1e-2, "sketch_size": 8, "dtype": torch.float64, **keywords})


def test_what_cannot_fit_is_refused_before_a_pass_or_goes_to_disk(tmp_path):
    x, y, _ = problem(n=8000, d=150)
    ROWS.clear()
    with pytest.raises(MemoryError, match=r"about [\d.]+ MB.*sketch_size.*cache=FOLDER"):
        head(features=Scaled(), sketch_size=80).fit(x, y, memory="6MB")
    assert sum(ROWS) <= 64
    assert_certified(head(sketch_size=80).fit(x, y, memory="6MB", cache=tmp_path), x, y)


def test_a_disk_cache_is_reused_only_for_the_same_data_and_map(tmp_path):
    def computed(x, factor=1.0):
        ROWS.clear()
        fitted, rows = head(features=Scaled(factor)).fit(iter([(x, Y)]), cache=tmp_path), sum(ROWS)
        assert fitted.report.cache == "disk"
        assert_certified(fitted, Scaled(factor)(x), Y)
        return rows

    assert (computed(X), computed(X)) == (120, 64)  # the first block is part of the map's digest
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-8])
    assert computed(X) == 120
    assert computed(X, factor=9.0) == 120
    assert computed(X.index_fill(0, torch.tensor([110]), 3)) == 120


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_half_precision_cache_says_so(dtype, tmp_path):
    fitted = head().fit(X, Y, cache=tmp_path, cache_dtype=dtype)
    assert str(dtype)[6:] in fitted.report.cache and "rounded" in str(fitted.report)
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) == 2 * X.numel()
    assert_certified(fitted, X.to(dtype), Y)


def test_overflow_of_a_half_precision_cache_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"too large for torch\.float16"):
        head().fit(X * 1e6, Y, cache=tmp_path, cache_dtype=torch.float16)


def test_a_full_disk(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk is full"):
        head().fit(X, Y, cache=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_damaged_block_of_the_disk_cache_is_computed_again(tmp_path):
    expected = SketchedLinearHead(l2=0.01).fit(X, Y, cache=tmp_path).report.objective
    for path in tmp_path.iterdir():
        content = path.read_bytes()
        path.write_bytes(content[:80] + bytes(800) + content[880:])
    assert SketchedLinearHead(l2=0.01).fit(X, Y, cache=tmp_path).report.objective == expected
