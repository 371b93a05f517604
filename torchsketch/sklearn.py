"""scikit-learn estimators on top of `SketchedLinearHead`. They need the `sklearn` extra."""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import nn

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("torchsketch.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn") from error

from torchsketch.base_head import KEYWORDS, Device
from torchsketch.head import SketchedLinearHead
from torchsketch.losses import Loss, resolve_loss
from torchsketch.planning.settings import L2
from torchsketch.sketches import Sketch
from torchsketch.solvers import Solver
from torchsketch.stream.arrays import is_array
from torchsketch.stream.names import check_same_rows
from torchsketch.stream.scoring import Metric
from torchsketch.stream.targets import ClassWeight

__all__ = ["SketchedClassifier", "SketchedRegressor"]


class _Sketched(BaseEstimator):
    head_: SketchedLinearHead
    ignore_index: int | None = None  # these stand in where an estimator was pickled without them
    metric: Metric = None
    label_smoothing = 0.0
    warm_start = False

    def _keep(self, parameters: dict[str, Any]) -> None:
        for name in parameters.keys() - {"self"}:
            setattr(self, name, parameters[name])

    def _checked(self, X: Any, y: Any = "no_validation", **options: Any) -> Any:
        images, X, y = self.features is not None, _from_torch(X), _from_torch(y)
        return validate_data(
            self, X, y, accept_sparse="csr", dtype=[np.float64, np.float32], allow_nd=images, **options
        )

    def _fit_head(self, X: Any, y: Any, sample_weight: Any, classifies: bool, options: dict[str, Any]) -> None:
        if (resolve_loss(self.loss).task != "regression") != classifies:
            raise ValueError(f"loss={self.loss!r} does not suit {type(self).__name__}")
        keywords = {name: getattr(self, name) for name in KEYWORDS if hasattr(self, name)}
        head = SketchedLinearHead(
            bias=self.bias, device=self.device, dtype=self.dtype, features=copy.deepcopy(self.features), **keywords
        )
        options = {"warm_start": self.warm_start} | options
        if options["warm_start"] and hasattr(self, "head_") and (self.head_.bias is not None) == self.bias:
            head._coding = self.head_._coding
            for name, old in self.head_.named_parameters(recurse=False):
                head._install(name, old.detach().to(head.weight, copy=True))
        head._counts_weights = True  # scikit-learn reads a weight of 2 as a repeated row
        if isinstance(sample_weight, int | float):
            sample_weight = np.full(X.shape[0], sample_weight)
        validation = options.get("validation")
        if isinstance(validation, tuple | list) and is_array(validation[0]):  # the head sees no names
            options = options | {"validation": (self._checked(validation[0], reset=False), *validation[1:])}
        self.head_ = head.fit(X, y, sample_weight=sample_weight, **options)
        assert head.report is not None
        self.report_, self.l2_, self.n_iter_ = head.report, head.report.l2, head.report.rounds
        self.coef_ = _numpy(head.weight)
        self.intercept_ = np.zeros_like(self.coef_[:, 0]) if head.bias is None else _numpy(head.bias)

    def _logits(self, X: Any) -> torch.Tensor:
        check_is_fitted(self, "head_")
        return self.head_._outputs(self._checked(X, reset=False), None)[0]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _from_torch(data: Any) -> Any:
    """NumPy has no bfloat16, and cannot read a device."""
    if not isinstance(data, torch.Tensor) or data.layout != torch.strided:
        return data
    return (data.float() if data.dtype in (torch.bfloat16, torch.float16) else data).detach().cpu().numpy()


def _check_indices(X: Any, y: Any, sample_weight: Any) -> None:
    check_same_rows(X, y, "y")
    check_same_rows(X, sample_weight, "sample_weight")


def _numpy(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().to(torch.promote_types(tensor.dtype, torch.float32)).numpy().copy()


class SketchedClassifier(ClassifierMixin, _Sketched):
    """A linear classifier with the keywords of `SketchedLinearHead`; `l2` is 1/(C·n).

    After `fit`: `coef_`, `intercept_`, `classes_`, `l2_`, `report_`, and the torch module as `head_`. With two
    classes `coef_` has one row, the difference of the softmax's two.
    """

    def __init__(
        self,
        *,
        loss: str | Loss = "cross_entropy",
        l2: L2 = None,
        features: nn.Module | None = None,
        bias: bool = True,
        standardize: bool = False,
        class_weight: ClassWeight = None,
        ignore_index: int | None = None,
        label_smoothing: float = 0.0,
        metric: Metric = None,
        sketch: str | Sketch = "auto",
        sketch_size: int | None = None,
        power_iterations: int = 0,
        solver: str | Solver = "newton",
        recovery: str = "certified",
        tol: float = 1e-4,
        max_rounds: int | None = None,
        seed: int = 0,
        warm_start: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **options: Any) -> Self:
        """`options` go to the head's `fit`: `validation`, `cache`, `memory` and so on."""
        _check_indices(X, y, sample_weight)
        X, y = self._checked(X, y)
        check_classification_targets(y)
        self._fit_head(X, y, sample_weight, True, options)
        labels = np.unique(y)  # less those that only ignored rows have
        self.classes_ = labels[np.isin(labels.tolist(), self.head_.classes or [])]
        if len(self.coef_) == 2:
            self.coef_, self.intercept_ = np.diff(self.coef_, axis=0), np.diff(self.intercept_)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        logits = _numpy(self._logits(X))
        return logits if logits.shape[1] > 2 else logits[:, 1] - logits[:, 0] if logits.shape[1] == 2 else logits[:, 0]

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[scores.argmax(1) if scores.ndim == 2 else (scores > 0).astype(int)]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy on the rows that are not ignored."""
        if self.ignore_index is not None:
            sample_weight = (np.ravel(y) != self.ignore_index) * (
                1.0 if sample_weight is None else np.asarray(sample_weight)
            )
        return super().score(X, y, sample_weight)

    def _has_probabilities(self) -> bool:
        return type(resolve_loss(self.loss)).probabilities is not Loss.probabilities

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any) -> np.ndarray:
        return _numpy(resolve_loss(self.loss).probabilities(self._logits(X)))


class SketchedRegressor(RegressorMixin, _Sketched):
    """A linear regressor with the keywords of `SketchedLinearHead`; for "squared", `l2` is Ridge's alpha/n.

    After `fit`: `coef_`, `intercept_`, `l2_`, `report_`, and the torch module as `head_`.
    """

    def __init__(
        self,
        *,
        loss: str | Loss = "squared",
        l2: L2 = None,
        features: nn.Module | None = None,
        bias: bool = True,
        standardize: bool = False,
        metric: Metric = None,
        sketch: str | Sketch = "auto",
        sketch_size: int | None = None,
        power_iterations: int = 0,
        solver: str | Solver = "newton",
        recovery: str = "certified",
        tol: float = 1e-4,
        max_rounds: int | None = None,
        seed: int = 0,
        warm_start: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **options: Any) -> Self:
        """`options` go to the head's `fit`: `validation`, `cache`, `memory` and so on."""
        _check_indices(X, y, sample_weight)
        X, y = self._checked(X, y, multi_output=True, y_numeric=True)
        self._fit_head(X, y, sample_weight, False, options)
        if y.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any) -> np.ndarray:
        logits = _numpy(self._logits(X))
        return logits[:, 0] if self.coef_.ndim == 1 else logits

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
