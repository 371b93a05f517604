"""`torchsketch race`."""

import numpy as np
import pytest
from reference import problem

X, Y = (part.numpy() for part in problem(n=300)[:2])


@pytest.mark.parametrize(
    ("loss", "y"), [("cross_entropy", np.array(["a", "b", "c"])[Y]), ("logistic", Y > 0), ("squared", X[:, 0] + 5)]
)
def test_every_method_nears_the_same_optimum(run, loss, y, tmp_path):
    np.savez("data.npz", x=X, y=y)
    results = run(f"race data.npz --loss {loss} --l2 0.1 --seconds 0.5 --device cpu --json", remarks=[])["results"]
    assert list(results) == ["torchsketch", "L-BFGS", "SVRG", "SGD"] and (tmp_path / "race.png").exists()
    assert results["torchsketch"]["arrived"] and results["L-BFGS"]["arrived"]
    assert all(-1e-5 < result["excess"] < 0.1 for result in results.values())


@pytest.mark.usefixtures("pictures")
def test_it_reads_data_as_train_does_and_prints_a_table(run):
    printed = run("race pictures --filters 4 --seconds 0.05 --plot race.svg", remarks=[])
    assert printed.startswith("24 rows") and "SVRG" in printed
    assert "invalid choice" in run("race pictures --loss hinge", fails=True)
