import pickle

import numpy as np
import pytest
from reference import problem
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from torch import nn

from torchsketch import RandomFourierFeatures
from torchsketch.sklearn import SketchedClassifier, SketchedRegressor

X, Y = (part.numpy() for part in problem()[:2])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [SketchedClassifier(), SketchedRegressor()])
def test_check_estimator(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"} == {}


@pytest.mark.parametrize(
    ("ours", "peer", "y"),
    [
        (SketchedClassifier(), LogisticRegression(C=1 / 1.2, tol=1e-10), Y),
        (SketchedClassifier(), LogisticRegression(C=2 / 1.2, tol=1e-10), np.array(["a", "b"])[Y % 2]),
        (SketchedClassifier(loss="logistic"), LogisticRegression(C=1 / 1.2, tol=1e-10), Y % 2),
        (SketchedRegressor(), Ridge(1.2), X[:, 0] ** 2),
        (SketchedRegressor(), Ridge(1.2), X[:, :2] ** 2),
    ],
)
def test_attributes_are_scikit_learns(ours, peer, y):
    ours.set_params(l2=1e-2, tol=1e-12).fit(X, y)
    peer.fit(X, y)
    for name in ("coef_", "intercept_"):
        assert np.shape(getattr(ours, name)) == np.shape(getattr(peer, name))
        np.testing.assert_allclose(getattr(ours, name), getattr(peer, name), atol=1e-4)
    assert ours.score(X, y) == pytest.approx(peer.score(X, y))


def test_pipeline_search_and_pickle():
    features = RandomFourierFeatures(40, 200)
    search = GridSearchCV(
        make_pipeline(StandardScaler(), SketchedClassifier(features=features)),
        {"sketchedclassifier__l2": [1e3, 1e-3]},
        cv=2,
    )
    assert search.fit(X, Y).best_params_ == {"sketchedclassifier__l2": 1e-3}
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(search)).predict_proba(X), search.predict_proba(X))
    assert not features.calibrated


@pytest.mark.parametrize("y", [Y, Y % 2])
def test_predictions_follow_edited_weights_and_not_later_parameters(y):
    model = SketchedClassifier().fit(X, y)
    model.coef_[:, :20], model.intercept_ = 0, 0.5
    expected = (X @ model.coef_.T + 0.5).squeeze()
    probabilities = model.predict_proba(X)
    model.set_params(loss="hinge", ignore_index=0, features=RandomFourierFeatures(3, 3))
    np.testing.assert_allclose(model.decision_function(X), expected, atol=1e-12)
    assert (model.predict_proba(X) == probabilities).all() and model.score(X, y) == (model.predict(X) == y).mean()


@pytest.mark.parametrize("labels", [2, 3])
def test_multi_label_targets_are_one_logistic_regression_each(labels):
    y = (X[:, :labels] > 0.2).astype(int)
    model = SketchedClassifier(loss="logistic", l2=1 / 120, tol=1e-10).fit(X, y)
    peer = np.stack([LogisticRegression(tol=1e-10).fit(X, column).predict_proba(X)[:, 1] for column in y.T], 1)
    np.testing.assert_allclose(model.predict_proba(X), peer, atol=1e-4)
    assert model.score(X, y) == ((peer > 0.5) == y).all(1).mean()


def test_a_class_of_zero_weight_keeps_its_column():
    model = SketchedClassifier(l2=1 / (Y != 1).sum()).fit(X, Y, sample_weight=Y != 1)
    peer = LogisticRegression(tol=1e-8, max_iter=1000).fit(X, Y, sample_weight=Y != 1)
    np.testing.assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=0.01)


def test_a_maps_settings_are_parameters():
    stack = nn.Sequential(nn.Flatten(), RandomFourierFeatures(40, 20))
    model = SketchedClassifier(features=stack).set_params(features__1__gamma=0.5, l2=0.1)
    assert model.get_params()["features__1__gamma"] == 0.5 and stack[1].settings["gamma"] == "scale"
    assert model.fit(X, Y).head_.features[1].gamma == 0.5
    with pytest.raises(ValueError, match="did you mean 'features__1__gamma'"):
        model.set_params(features__1__gama=1)


def test_integers_reach_a_module_as_they_are():
    ids = np.arange(60)[:, None] % 6
    assert SketchedClassifier(features=nn.Embedding(6, 8)).fit(ids, ids[:, 0] % 3).score(ids, ids[:, 0] % 3) == 1
