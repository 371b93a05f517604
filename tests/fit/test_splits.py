"""A group's rows stay on one side of every held-out split."""

import numpy as np
import pytest
import scipy.sparse
import sklearn
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, cross_validate
from torch.utils.data import DataLoader, TensorDataset

from torchsketch import SketchedKernelHead, SketchedLinearHead
from torchsketch.sklearn import SketchedRegressor

IDS = torch.arange(180) // 6


def subjects(width=60):
    """Each subject's target is noise, which only its other rows could tell."""
    return (torch.randn(30, width)[IDS] + 0.02 * torch.randn(180, width)).double(), torch.randn(30).double()[IDS]


@given(
    sizes=st.lists(st.integers(1, 9), min_size=8, max_size=30),
    kind=st.sampled_from([int, str, float, lambda number: ("site", number)]),
    classes=st.booleans(),
    seed=st.integers(0, 3),
)
def test_no_group_is_split(sizes, kind, classes, seed):
    ids, held = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes)), []
    labels = ids % 2 if classes else ids.double()

    def metric(logits, targets):
        held.append(targets)
        return 0.0

    weights = torch.rand(len(ids)) > 0.1 * (not classes)
    head = SketchedLinearHead(loss="logistic" if classes else "squared", l2=[1.0], metric=metric, seed=seed, tol=0.1)
    head.fit(torch.randn(len(ids), 2), labels, groups=[kind(number) for number in ids.tolist()], sample_weight=weights)
    assert sum(map(len, held[:5])) == weights.sum()
    for targets in () if classes else held:
        assert len(targets) == (torch.isin(ids, targets.long()) & weights).sum()


@pytest.mark.parametrize(
    "container", ["tensor", "wide", "loader", "batches", "sparse", "kernel", "checkpoint", "tokens"]
)
def test_groups_are_held_out_whatever_holds_the_rows(container, tmp_path):
    x, y = subjects(400 if container in ("wide", "sparse") else 60)
    data = {
        "loader": [DataLoader(TensorDataset(x, y), 16, shuffle=True)],
        "batches": [list(zip(x.split(50), y.split(50), strict=True))],
        "sparse": [scipy.sparse.csr_matrix(x.numpy()), y],
        "tokens": [x.view(30, 6, -1), y.view(30, 6)],
    }.get(container, [x, y])
    kind, options = SketchedKernelHead if container == "kernel" else SketchedLinearHead, {"groups": IDS}
    options |= {"checkpoint": tmp_path / "fit.pt"} if container == "checkpoint" else {}
    head = kind(loss="squared", l2=[1e-3], feature_axis=-1 if container == "tokens" else None)
    if container != "tokens":
        assert head.fit(*data, **options | {"groups": None}).report.path[0].score > 0.8
    assert head.fit(*data, **{} if container == "tokens" else options).report.path[0].score < 0.4


def test_the_direct_routes_folds_are_ridge_on_the_other_groups():
    (x, y), ids, weights = subjects(8), IDS % 5, torch.rand(180).double()
    report = SketchedLinearHead(loss="squared", l2=[0.1]).fit(x, y, groups=ids, sample_weight=weights).report
    x, y, weights, errors = x.numpy(), y.numpy(), weights.numpy(), np.zeros(180)
    for held in (ids == torch.arange(5)[:, None]).numpy():
        peer = Ridge(0.1 * weights[~held].sum()).fit(x[~held], y[~held], weights[~held])
        errors[held] = (peer.predict(x[held]) - y[held]) ** 2
    assert report.plan.route == "direct" and report.path[0].loss == pytest.approx(
        np.average(errors, weights=weights) / 2
    )


def test_scikit_learn_routes_groups_to_the_estimator():
    x, y = (part.numpy() for part in subjects())
    with sklearn.config_context(enable_metadata_routing=True):
        model = SketchedRegressor(l2=[1e-3]).set_fit_request(groups=True)
        found = cross_validate(model, x, y, cv=GroupKFold(2), params={"groups": IDS.numpy()}, return_estimator=True)
    assert all(model.report_.path[0].score < 0.4 for model in found["estimator"])


@pytest.mark.parametrize(
    ("groups", "message"),
    [(IDS[1:], "179 ids"), ([None, *IDS[1:].tolist()], "row 0 is missing"), (IDS * 0, "1 groups")],
)
def test_bad_groups_are_named(groups, message):
    with pytest.raises(ValueError, match=message):
        SketchedLinearHead(loss="squared", l2="auto").fit(*subjects(), groups=groups)


def test_groups_are_refused_where_the_rows_move_out_of_sight():
    x, y = subjects()

    class Shuffled:
        def __iter__(self):
            return ((x[rows], y[rows]) for rows in torch.randperm(180).split(60))

    with pytest.raises(ValueError, match="groups cannot be matched"):
        SketchedLinearHead(loss="squared", l2="auto").fit(Shuffled(), groups=IDS)
