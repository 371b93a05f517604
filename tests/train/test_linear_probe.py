import numpy as np

import linear_probe


def test_linear_probe(pictures, tmp_path, capsys):
    (tmp_path / "own.py").write_text("import torch\ndef build(): return torch.nn.Conv2d(3, 4, 3)")
    linear_probe.main([str(pictures), "--backbone", f"{tmp_path}/own.py:build", "--size", "16", "--device", "cpu"])
    assert "test accuracy 100.00%" in capsys.readouterr().out
    linear_probe.main(
        [str(pictures), "--weights", "none", "--size", "32", "--l2", "0.01", "--save-features", f"{tmp_path}/f.npz"]
    )
    with np.load(tmp_path / "f.npz") as saved:
        assert saved["x_train"].shape == (24, 512)
