"""Applying a head: to one batch, with gradients, or to all of the user's data."""

import warnings
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from torchsketch.data.arrays import as_inputs, as_tensor, is_mapping, is_sparse, only_entry, without_labels
from torchsketch.data.batches import BatchFormat, Positions, Unpack
from torchsketch.data.inference import apply_to_source, warn_of_another_size
from torchsketch.data.loaders import open_source, shuffles
from torchsketch.data.names import frames_in_order, in_column_order
from torchsketch.data.sources import Source
from torchsketch.data.targets import encode_like
from torchsketch.features.adapters import features_last
from torchsketch.features.bundle import Bundle
from torchsketch.features.frozen import Frozen, require_hooks, send_inputs
from torchsketch.fit.probabilities import scaled_probabilities
from torchsketch.fit.scoring import score
from torchsketch.heads.state import HeadState
from torchsketch.losses import resolve_loss
from torchsketch.ops.precision import call_exactly, full_precision, working_dtype
from torchsketch.ops.products import is_capturing


def _shaped(results: Any, source: Source) -> Any:
    return results if source.form.positions is None else source.form.positions.restore(results)


class PredictingHead(HeadState, ABC):
    features: nn.Module | None
    seed: int
    ignore_index: int | None = None  # these stand in where a head was pickled without them
    feature_axis: int | None = None
    missing_targets: str = "raise"

    @abstractmethod
    def _logits(self, rows: Tensor) -> Tensor:
        """Map features (n, d) to logits (n, k)."""

    @abstractmethod
    def _rows_of(self, inputs: Tensor) -> Tensor:
        """Return inputs that are features already, as `_logits` takes them."""

    def _frozen(self) -> Frozen | None:
        if self.features is None:
            return None
        device, encoding, pooling = self.weight.device, self._coding, self.pooling
        if encoding is not None:
            pooling = encoding.pooling or ("output" if pooling == "auto" else pooling)
            require_hooks(self.features, encoding.hooks or ())
        return Frozen(
            self.features, working_dtype(self.weight.dtype, device), device, self.feature_axis is not None, pooling
        )

    def _forward(self, inputs: Any) -> Tensor:
        device, axis, frozen = self.weight.device, self.feature_axis, self._frozen()
        if not isinstance(inputs, Tensor) or inputs.layout != torch.strided:
            inputs = frames_in_order(inputs, None if self._coding is None else self._coding.input_names)
            inputs = frozen.first_map.as_batch(inputs) if frozen and frozen.first_map else inputs
            found = as_inputs(without_labels(inputs)[0] if is_mapping(inputs) else self._named(inputs))
            inputs = send_inputs(found if isinstance(found, Bundle) else as_tensor(found), device)
        if frozen is not None:
            if not is_capturing():
                warn_of_another_size(inputs, frozen, self._coding)
            inputs = frozen(inputs.to_dense() if is_sparse(inputs) else inputs)
        elif isinstance(inputs, Bundle):
            inputs = only_entry(inputs, "the inputs")
        if axis is None:
            return call_exactly(self._logits, device, self._rows_of(inputs))
        rows = features_last(inputs, axis)
        return call_exactly(self._logits, device, rows.flatten(0, -2)).unflatten(0, rows.shape[:-1]).movedim(-1, axis)

    def forward(self, inputs: Any = None, **named: Any) -> Tensor:
        """Return differentiable logits for a batch: a tensor, or what `features` takes, as strings or keywords."""
        if (inputs is None) == (not named):
            raise TypeError("a head takes one batch: a tensor, strings, a mapping, or that mapping's keywords")
        inputs = named or inputs
        if not torch.jit.is_tracing():
            self._require_weights()
            return self._forward(inputs)
        with warnings.catch_warnings(action="ignore", category=torch.jit.TracerWarning):  # of our checks of widths
            self._require_weights()
            return self._forward(inputs)

    def _named(self, inputs: Any) -> Any:
        return in_column_order(inputs, None if self._coding is None else self._coding.input_names)

    def _outputs(
        self,
        data: Any,
        unpack: Unpack | None,
        labelled: bool = False,
        y: Any = None,
        sample_weight: Any = None,
        decided: bool = False,
    ) -> tuple[Tensor, Source]:
        """Return the logits of all rows, or if `decided` the predictions. If `labelled`, the source records targets."""
        encoding, device = self._fitted_encoding(), self.weight.device
        with full_precision(device):
            ignored = (
                None if encoding.kind != "classes" or self.ignore_index in (self.classes or ()) else self.ignore_index
            )
            like = self.weight.new_empty(0, dtype=working_dtype(self.weight.dtype, device))
            axis, features = self.feature_axis, self._frozen()
            form = BatchFormat(
                unpack=unpack,
                labelled=labelled,
                ignore_index=ignored,
                input_names=encoding.input_names,
                target_names=encoding.target_names,
                row_shape=encoding.row_shape,
                has_module=features is not None,
                first_map=None if features is None else features.first_map,
                positions=None if axis is None else Positions(features, axis),
                seed=self.seed,
                allows_missing=labelled and self.missing_targets == "ignore",
            )
            if not labelled and shuffles(data):
                warnings.warn(
                    "the loader shuffles, so the predictions are in no order that you can know; set shuffle=False",
                    stacklevel=3,
                )
            source = open_source(data, y, sample_weight, form)
            reduce = encoding.decide if decided else lambda logits: logits
            features = features if axis is None else None  # by position, the source runs them itself
            return apply_to_source(source, features, self._logits, like, encoding, reduce), source

    def predict(self, data: Any, *, unpack: Unpack | None = None) -> Any:
        """Return the original labels or the real targets: a tensor, or a NumPy array for text labels."""
        choices, source = self._outputs(data, unpack, decided=True)
        return _shaped(self._fitted_encoding().labels(choices), source)

    def predict_proba(self, data: Any, *, unpack: Unpack | None = None) -> Tensor:
        """Return probabilities (n, classes) in the order of `classes`; for multi-label targets, one a label."""
        if self.proba_scaling is None:
            resolve_loss(self.loss).probabilities(torch.zeros(1, 2))  # a loss that has none refuses before the pass
        logits, source = self._outputs(data, unpack)
        return _shaped(self._probabilities(logits), source)

    @property
    def _has_probabilities(self) -> bool:
        return self.proba_scaling is not None or resolve_loss(self.loss).has_probabilities

    def _probabilities(self, logits: Tensor) -> Tensor:
        encoding = self._fitted_encoding()
        if self.proba_scaling is not None:
            return scaled_probabilities(logits, self.proba_scaling, encoding)
        return logits.sigmoid() if encoding.kind == "multilabel" else resolve_loss(self.loss).probabilities(logits)

    def score(self, data: Any, y: Any = None, *, sample_weight: Any = None, unpack: Unpack | None = None) -> float:
        """Return the accuracy, or R² averaged over the outputs.

        Multi-label targets must be right in the whole row, and soft ones count as their likeliest class.
        """
        predictions, source = self._outputs(data, unpack, True, y, sample_weight, decided=True)
        targets = encode_like(source, self._fitted_encoding(), resolve_loss(self.loss).task)
        return score(targets.encoding, predictions, targets.truth, targets.sample_weight)[0]
