"""scikit-learn estimators on top of `SketchedLinearHead`. They need the `sklearn` extra."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from torchsketch.data.arrays import is_array, is_sparse
from torchsketch.data.batches import missing_entries
from torchsketch.data.names import check_numeric_columns, column_names, in_column_order
from torchsketch.features.base import FeatureMap
from torchsketch.fit.incremental import check_incremental
from torchsketch.fit.settings import Keywords, Settings
from torchsketch.losses import LOSSES, Loss, resolve_loss
from torchsketch.ops.checks import one_of
from torchsketch.ops.outliers import unmasked

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets, is_multilabel
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("torchsketch.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn") from error

from torchsketch.data.names import check_same_rows
from torchsketch.data.targets import ClassWeight
from torchsketch.fit.settings import L2, Metric
from torchsketch.heads.base import KEYWORDS, Device
from torchsketch.heads.linear import SketchedLinearHead
from torchsketch.solvers import Solver
from torchsketch.spaces import Sketch

__all__ = ["SketchedClassifier", "SketchedRegressor"]


class _NoPartialFit(ValueError, AttributeError):
    """scikit-learn asks `hasattr` whether an estimator can go on, and a user who calls it needs the reason."""


class _IfIncremental:
    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is not None:
            try:
                settings = Settings(Keywords(**estimator._keywords()), estimator.bias, False)
                check_incremental(settings, False, hasattr(estimator, "head_") and estimator.head_.sums is None)
            except (TypeError, ValueError) as error:
                raise _NoPartialFit(*error.args) from None
        return self._method.__get__(estimator, owner)


@dataclass(kw_only=True, repr=False, eq=False)
class _Sketched(BaseEstimator):
    """The keywords of both estimators. Their defaults also stand in where one was pickled without them."""

    loss: str | Loss
    l2: L2 = None
    features: nn.Module | None = None
    pooling: str = "auto"
    bias: bool = True
    standardize: bool = False
    metric: Metric = None
    l2_per_output: bool = False
    missing_targets: str = "raise"
    sketch: str | Sketch = "auto"
    sketch_size: int | None = None
    power_iterations: int = 0
    solver: str | Solver = "newton"
    recovery: str = "certified"
    tol: float = 1e-4
    max_rounds: int | None = None
    seed: int = 0
    warm_start: bool = False
    device: Device = None
    dtype: torch.dtype | None = None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The settings of the built-in maps are parameters too, as `features__gamma` or `features__1__gamma`."""
        return super().get_params(deep) | (_map_settings(self.features, "features__") if deep else {})

    def set_params(self, **parameters: Any) -> Self:
        nested = {name: value for name, value in parameters.items() if name.startswith("features__")}
        super().set_params(**{name: value for name, value in parameters.items() if name not in nested})
        for name in nested:
            one_of("parameter", name, _map_settings(self.features, "features__"))
        self.features = _with_settings(self.features, "features__", nested)
        return self

    def _checked(
        self, X: Any, y: Any = "no_validation", reset: bool = True, fitted: bool = False, **options: Any
    ) -> Any:
        """A module may take images and integers. Between fits, it is the fitted one that counts."""
        features = self.head_.features if fitted else self.features
        mapped, first = features is not None, next(iter(_steps(features)), None)
        if isinstance(first, FeatureMap) and first.needs.padding:  # series of any length, which the map checks itself
            check_numeric_columns(X, has_module=False)
            self._names = (
                column_names(X) if reset else getattr(self, "_names", getattr(self, "feature_names_in_", None))
            )
            X = unmasked(first.as_batch(in_column_order(X, None if self._names is None else list(self._names))))
            options = options | {"ensure_all_finite": "allow-nan"}
            if not reset:  # the length is no number of features
                X = check_array(_from_torch(X), allow_nd=True, ensure_all_finite="allow-nan")
                return X if isinstance(y, str) else (X, np.asarray(_from_torch(y)))
        for name, part in (("X", X), ("y", y)):
            if isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part):
                raise ValueError(f"{name} has masked cells, which are missing ones; fill them, or drop their rows")
        X, y = _from_torch(X), _from_torch(y)
        dtype = "numeric" if mapped else [np.float64, np.float32]
        return validate_data(self, X, y, reset, accept_sparse="csr", dtype=dtype, allow_nd=mapped, **options)

    def _checked_pair(self, X: Any, y: Any, sample_weight: Any, groups: Any, **options: Any) -> tuple[Any, Any, Any]:
        """Return X, y, and which targets are missing. scikit-learn's checks see a known one in their place."""
        for name, column in (("y", y), ("sample_weight", sample_weight), ("groups", groups)):
            check_same_rows(X, column, name)
        missing = None
        if self.missing_targets == "ignore" and y is not None and not is_sparse(y):
            y = np.asarray(_from_torch(y))
            missing = missing_entries(y)
            y = np.array(np.where(missing, y[~missing][:1], y).tolist()) if 0 < missing.sum() < y.size else y
        options = {"multi_output": y is not None and is_multilabel(_from_torch(y))} | options
        X, y = self._checked(X, y, **options)
        return X, y, missing.reshape(y.shape) if missing is not None and missing.any() else None

    def _rows_of_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `coef_` and `intercept_`, which the user may have edited, in the head's shapes."""
        coef = np.atleast_2d(self.coef_)
        intercept = np.broadcast_to(self.intercept_, len(coef))
        if len(coef) == 1 and len(self.head_.weight) == 2:
            return np.r_[-coef, coef] / 2, np.r_[-intercept, intercept] / 2
        return coef, intercept

    def _keywords(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in KEYWORDS if hasattr(self, name)}

    def _new_head(self, labels: list[Any] | None) -> SketchedLinearHead:
        if (resolve_loss(self.loss).task == "regression") != (labels is None):
            raise ValueError(f"loss={self.loss!r} does not suit {type(self).__name__}")
        head = SketchedLinearHead(
            bias=self.bias,
            device=self.device,
            dtype=self.dtype,
            features=copy.deepcopy(self.features),
            **self._keywords(),
        )
        head._labels = labels or ()
        head._counts_weights = True  # scikit-learn reads a weight of 2 as a repeated row
        return head

    def _fit_more(self, X: Any, y: Any, sample_weight: Any, labels: list[Any] | None, options: dict[str, Any]) -> None:
        head = self.head_ if hasattr(self, "head_") else self._new_head(labels)
        head.l2, head.tol, head._labels = self.l2, self.tol, labels or ()
        self._keep(head.partial_fit(X, y, sample_weight=_by_row(sample_weight, X), **options))

    def _fit_head(self, X: Any, y: Any, sample_weight: Any, labels: list[Any] | None, options: dict[str, Any]) -> None:
        head = self._new_head(labels)
        options = {"warm_start": self.warm_start} | options
        if options["warm_start"] and hasattr(self, "head_") and (self.head_.bias is not None) == self.bias:
            head._coding = self.head_._coding
            for name, old in zip(("weight", "bias"), self._rows_of_weights(), strict=True):
                head._install(name, torch.tensor(old).to(head.weight))
        validation = options.get("validation")
        if isinstance(validation, tuple | list) and is_array(validation[0]):  # the head sees no names
            options = options | {"validation": (self._checked(validation[0], reset=False), *validation[1:])}
        self._keep(head.fit(X, y, sample_weight=_by_row(sample_weight, X), **options))

    def _keep(self, head: SketchedLinearHead) -> None:
        self.head_: SketchedLinearHead = head
        assert head.report is not None
        self.report_, self.l2_, self.n_iter_ = head.report, head.report.l2, head.report.rounds
        self.coef_ = _numpy(head.weight)
        self.intercept_ = np.zeros_like(self.coef_[:, 0]) if head.bias is None else _numpy(head.bias)

    def _edited_head(self) -> SketchedLinearHead:
        check_is_fitted(self, "head_")
        head, like = copy.copy(self.head_), self.head_.weight
        weight, bias = (nn.Parameter(torch.tensor(part).to(like)) for part in self._rows_of_weights())
        if weight.shape != like.shape:
            raise ValueError(f"coef_ has shape {np.shape(self.coef_)}, but the fit's weights {tuple(like.shape)}")
        head._parameters = {"weight": weight, "bias": bias}
        return head

    def _logits(self, X: Any) -> torch.Tensor:
        return self._edited_head()._outputs(self._checked(X, reset=False, fitted=True), None)[0]

    def _score_of_known(self, X: Any, y: Any, sample_weight: Any) -> float:
        return self._edited_head().score(
            self._checked(X, reset=False, fitted=True), np.asarray(y), sample_weight=sample_weight
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _by_row(sample_weight: Any, X: Any) -> Any:
    return np.full(X.shape[0], sample_weight) if isinstance(sample_weight, int | float) else sample_weight


def _steps(module: nn.Module | None) -> list[nn.Module | None]:
    return [step for part in module for step in _steps(part)] if type(module) is nn.Sequential else [module]


def _map_settings(module: nn.Module | None, prefix: str) -> dict[str, Any]:
    if isinstance(module, FeatureMap):
        return {prefix + name: value for name, value in module.settings.items()}
    parts = module.named_children() if type(module) is nn.Sequential else ()
    return dict(item for name, part in parts for item in _map_settings(part, f"{prefix}{name}__").items())


def _with_settings(module: Any, prefix: str, changes: dict[str, Any]) -> Any:
    """Return `module` with new maps in place of those whose settings change. The user's own is left alone."""
    own = {name.removeprefix(prefix): value for name, value in changes.items() if name.startswith(prefix)}
    if not own:
        return module
    if isinstance(module, FeatureMap):
        same = all(np.array_equal(module.settings[name], value) for name, value in own.items())
        return module if same else type(module)(**module.settings | own).to(module.centre)
    whole = nn.Sequential()
    for name, part in module.named_children():
        whole.add_module(name, _with_settings(part, f"{prefix}{name}__", changes))
    return whole


def _from_torch(data: Any) -> Any:
    """NumPy has no bfloat16, and cannot read a device. scikit-learn's checks would drop a mask."""
    if not isinstance(data, torch.Tensor) or data.layout != torch.strided:
        return unmasked(data)
    return (data.float() if data.is_floating_point() and data.dtype.itemsize < 4 else data).detach().cpu().numpy()


def _with_gaps(y: Any, missing: np.ndarray | None) -> Any:
    return y if missing is None else np.where(missing, np.nan, y) if y.ndim == 2 else np.where(missing, None, y)  # type: ignore[call-overload]


def _numpy(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().to(torch.promote_types(tensor.dtype, torch.float32)).numpy().copy()


@dataclass(kw_only=True, repr=False, eq=False)
class SketchedClassifier(ClassifierMixin, _Sketched):
    """A linear classifier with the keywords of `SketchedLinearHead`; `l2` is 1/(C·n).

    After `fit`: `coef_`, `intercept_`, `classes_`, `l2_`, `report_`, and the torch module as `head_`. With two
    classes `coef_` has one row, the difference of the softmax's two. Predictions follow an edited `coef_`.

    Both estimators take `warm_start` and no `feature_axis`, and ignore no label by default. For the default `l2` they
    count a sample weight of 2 as two rows, as scikit-learn does; the head ignores the weights' scale. A built-in
    map's settings are parameters too, such as `features__gamma`.
    """

    loss: str | Loss = "cross_entropy"
    class_weight: ClassWeight = None
    ignore_index: int | None = None
    label_smoothing: float = 0.0
    calibrate_proba: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, **options: Any) -> Self:
        """`options` go to the head's `fit`: `validation`, `cache`, `memory` and so on."""
        X, y, missing = self._checked_pair(X, y, sample_weight, groups)
        check_classification_targets(y)
        labels = np.unique(y) if y.ndim == 1 else np.arange(y.shape[1])
        labels = labels[[label != self.ignore_index for label in labels.tolist()]] if y.ndim == 1 else labels
        self._fit_head(X, _with_gaps(y, missing), sample_weight, labels.tolist(), options | {"groups": groups})
        return self._with_classes(labels)

    @_IfIncremental
    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None, **options: Any) -> Self:
        """Add rows, with `loss="one_hot_squared"`. New classes may come in any call, so `classes` is optional."""
        X, y, _ = self._checked_pair(X, y, sample_weight, None, reset=not hasattr(self, "head_"))
        check_classification_targets(y)
        labels = [label for part in (y, () if classes is None else classes) for label in np.unique(part).tolist()]
        self._fit_more(X, y, sample_weight, [label for label in labels if label != self.ignore_index], options)
        return self._with_classes(np.array(self.head_.classes, object if y.dtype == object else None))

    def _with_classes(self, labels: np.ndarray) -> Self:
        self.classes_ = labels
        if len(self.coef_) == 2 and not self._is_multi_label():
            self.coef_, self.intercept_ = np.diff(self.coef_, axis=0), np.diff(self.intercept_)
        return self

    def _is_multi_label(self) -> bool:
        return self.head_._fitted_encoding().kind == "multilabel"

    def decision_function(self, X: Any) -> np.ndarray:
        logits = _numpy(self._logits(X))
        if self._is_multi_label():
            return logits
        return logits if logits.shape[1] > 2 else logits[:, 1] - logits[:, 0] if logits.shape[1] == 2 else logits[:, 0]

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        if self._is_multi_label():
            return (scores > 0).astype(int)
        return self.classes_.take(scores.argmax(1) if scores.ndim == 2 else (scores > 0).astype(int), mode="clip")

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy on the rows that are not ignored."""
        check_is_fitted(self, "head_")
        y, sample_weight = _from_torch(y), _from_torch(sample_weight)
        if self.head_.missing_targets == "ignore":
            return self._score_of_known(X, y, sample_weight)
        if self.head_.ignore_index is not None and not self._is_multi_label():
            sample_weight = (np.ravel(y) != self.head_.ignore_index) * (
                1.0 if sample_weight is None else np.asarray(sample_weight)
            )
        return super().score(X, y, sample_weight)

    def _has_probabilities(self) -> bool:
        if hasattr(self, "head_"):
            return self.head_._has_probabilities
        return self.calibrate_proba or resolve_loss(self.loss).has_probabilities

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any) -> np.ndarray:
        logits = self._logits(X)
        return _numpy(self.head_._probabilities(logits))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        loss = LOSSES.get(self.loss) if isinstance(self.loss, str) else self.loss
        tags.classifier_tags.multi_label = getattr(loss, "task", None) == "one_vs_all"
        return tags


@dataclass(kw_only=True, repr=False, eq=False)
class SketchedRegressor(RegressorMixin, _Sketched):
    """A linear regressor with the keywords of `SketchedLinearHead`; for "squared", `l2` is Ridge's alpha/n.

    After `fit`: `coef_`, `intercept_`, `l2_`, `report_`, and the torch module as `head_`.
    """

    loss: str | Loss = "squared"

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, **options: Any) -> Self:
        """`options` go to the head's `fit`: `validation`, `cache`, `memory` and so on."""
        X, y, missing = self._checked_pair(X, y, sample_weight, groups, multi_output=True, y_numeric=True)
        self._fit_head(X, _with_gaps(y, missing), sample_weight, None, options | {"groups": groups})
        return self._shaped_like(y)

    @_IfIncremental
    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None, **options: Any) -> Self:
        """Add rows, with `loss="squared"`. `options` go to the head's `partial_fit`."""
        is_first = not hasattr(self, "head_")
        X, y, _ = self._checked_pair(X, y, sample_weight, None, reset=is_first, multi_output=True, y_numeric=True)
        self._fit_more(X, y, sample_weight, None, options)
        return self._shaped_like(y)

    def _shaped_like(self, y: Any) -> Self:
        if y.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any) -> np.ndarray:
        logits = _numpy(self._logits(X))
        return logits[:, 0] if self.coef_.ndim == 1 else logits

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², averaged over the outputs, on the targets that are not missing."""
        check_is_fitted(self, "head_")
        y, sample_weight = _from_torch(y), _from_torch(sample_weight)
        if self.head_.missing_targets == "ignore":
            return self._score_of_known(X, y, sample_weight)
        return super().score(X, y, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
