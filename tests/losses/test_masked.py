"""A missing target counts for nothing in its output."""

import numpy as np
import pandas as pd
import pytest
import torch
from reference import minimise, problem, quadratic_program, value
from sklearn.metrics import r2_score
from torch.utils.data import DataLoader, TensorDataset

from torchsketch import SketchedKernelHead, SketchedLinearHead
from torchsketch.sklearn import SketchedClassifier, SketchedRegressor


def with_gaps(loss, n=40):
    x, y, _ = problem("relu" if loss == "relu" else "squared", n, 4, k=2)
    y = (y > 1).double() if loss in ("logistic", "hinge", "squared_hinge") else y
    return x, y.masked_fill(torch.rand(n, 2) < torch.tensor([0.2, 0.5]), torch.nan)


@pytest.mark.parametrize("size", [None, 2])
@pytest.mark.parametrize("loss", ["squared", "huber", "relu", "logistic", "squared_hinge", "hinge", "absolute", "max"])
def test_each_output_is_fitted_on_its_own_rows(loss, size):
    x, y = with_gaps(loss)
    head = SketchedLinearHead(loss=loss, l2=0.1, sketch_size=size, missing_targets="ignore").fit(x, y)
    reached = optimum = 0
    for output, known in enumerate(~y.isnan().T):
        share = 1 if loss == "max" else float(known.sum() / (~y.isnan()).any(1).sum())
        rows, own = x[known], y[known, output].long() if head.classes else y[known, output]
        fitted = (part.detach()[output : output + 1] for part in (head.weight, head.bias))
        reached += share * float(value(loss, rows, own, 0.1 / share, *fitted))
        sharp = loss in ("hinge", "absolute", "max")
        optimum += (
            share
            * (
                quadratic_program(loss, rows, own, 0.1 / share, True)
                if sharp
                else minimise(loss, rows, own, 0.1 / share, 1)
            )[0]
        )
    assert head.report.converged and head.report.objective == pytest.approx(reached)
    assert reached - optimum <= (head.report.gap + 1e-9) * abs(reached)


@pytest.mark.parametrize("kind", ["loader", "kernel", "frame", "estimator"])
def test_scores_pass_over_missing_targets(kind):
    x, y = with_gaps("squared", 120)
    build = {"kernel": SketchedKernelHead, "estimator": SketchedRegressor}.get(kind, SketchedLinearHead)
    data = {
        "loader": [DataLoader(TensorDataset(x, y), 16, shuffle=True)],
        "frame": [x.numpy(), pd.DataFrame(y.numpy()).astype("Float64")],
    }.get(kind, [x.numpy(), y.numpy()])
    model = build(loss="squared", l2="auto", l2_per_output=True, missing_targets="ignore").fit(*data)
    found = torch.as_tensor(model.predict(x.numpy()))
    expected = np.mean([r2_score(y[known, j], found[known, j]) for j, known in enumerate(~y.isnan().T)])
    assert model.score(*data) == pytest.approx(expected) and expected > 0.3


def test_tags_with_gaps_in_the_classifier():
    x, y = (part.numpy() for part in with_gaps("logistic", 120))
    model = SketchedClassifier(loss="logistic", l2="auto", metric="roc_auc", missing_targets="ignore").fit(x, y)
    rows = ~np.isnan(y).all(1)
    assert model.score(x, y) == pytest.approx(((model.predict(x) == y) | np.isnan(y)).all(1)[rows].mean())


def test_what_cannot_be_fitted_is_named():
    x, y = with_gaps("squared")
    with pytest.raises(ValueError, match="missing_targets"):
        SketchedLinearHead(loss="squared").fit(x, y)
    with pytest.raises(ValueError, match="output 1 is missing"):
        SketchedLinearHead(loss="squared", missing_targets="ignore").fit(x, y * torch.tensor([1, torch.nan]))
