import re

import numpy as np

import incremental


def test_every_task_keeps_the_earlier_classes(tmp_path, capsys):
    y = np.arange(21).repeat(10)
    np.savez(tmp_path / "a.npz", x=9 * np.eye(21)[y] + np.random.default_rng(0).normal(size=(210, 21)), y=y)
    incremental.main([str(tmp_path / "a.npz"), "--width", "400", "--device", "cpu"])
    found = re.findall(r"accuracy ([\d.]+)% on (\d+) classes", capsys.readouterr().out)
    assert [int(count) for _, count in found] == list(range(3, 22, 2)) and min(float(each) for each, _ in found) > 90
