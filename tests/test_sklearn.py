import pickle

import numpy as np
import pytest
from reference import problem
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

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
