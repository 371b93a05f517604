import threading

import pytest
import torch

from torchsketch.ops.transfers import prefetched


def test_the_next_block_is_fetched_during_this_one():
    fetched = threading.Event()

    def blocks():
        yield 1
        fetched.set()
        yield 2
        raise OSError("unreadable")

    stream = prefetched(blocks(), torch.device("xpu"))
    assert next(stream) == 1 and fetched.wait(30) and next(stream) == 2
    with pytest.raises(OSError, match="unreadable"):
        next(stream)


def test_on_mps_nothing_runs_in_another_thread():
    threads = prefetched((threading.get_ident() for _ in range(3)), torch.device("mps"))
    assert set(threads) == {threading.get_ident()}
