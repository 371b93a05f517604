import json
from argparse import Namespace

import torch
from reference import problem

from paper import iterative, nested, nonsmooth, risk, spectra, tables
from torchsketch import SketchedLinearHead
from torchsketch.fit.route_sketched import first_order


def test_nested_sketches_give_the_heads_estimator():
    x, y, _ = problem("logistic", k=2)
    sketch = nested.draw(x, "gaussian", 24, 0)
    *_, (_, run) = nested.growing(x, sketch, (8, 24))
    head = SketchedLinearHead(bias=False, loss="logistic", l2=0.01, tol=1e-12).fit(x @ torch.linalg.qr(sketch.T).Q, y)
    logits = head(x @ torch.linalg.qr(sketch.T).Q).detach().T
    found = first_order(run, nested.one_vs_all(x, 2.0 * y[None] - 1, 0.01), 1e-12, plain=False).weights
    torch.testing.assert_close(found, (y - logits.sigmoid()) @ x / 1.2, atol=1e-4, rtol=0)


def test_the_experiments_run_small(tmp_path):
    args, (x, y, _) = Namespace(trials=1, out=tmp_path, device="cpu"), problem(dtype=torch.float32)
    spectra.run(args, n=40, d=60, sizes=(4, 40))
    nonsmooth.run(args, n=20, d=30, sizes=(20,))
    risk.run(args, d=50, counts=(128,))
    iterative.run(args, x / 30, y, sizes=(4, 16))
    tables.run(args, "mnist", x / 30, y, x / 30, y, sizes=(4, 8, 16, 32))
    errors = json.loads((tmp_path / "spectra.json").read_text())["logistic, polynomial"]
    assert errors["adaptive"]["40"][0] < 1e-4 < errors["oblivious"]["40"][0]
    assert len(list(tmp_path.glob("*.png"))) == 4 and len(list(tmp_path.glob("*.md"))) == 2
