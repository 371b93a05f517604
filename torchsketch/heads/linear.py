"""The linear head."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchsketch.backend.checks import optional_whole, suggests_keywords
from torchsketch.backend.random import Random, Stream
from torchsketch.backend.sparse import with_values
from torchsketch.heads.base import BaseHead, Device, keywords_in
from torchsketch.inputs.arrays import is_sparse
from torchsketch.inputs.targets import ClassWeight
from torchsketch.losses import Loss
from torchsketch.planning.settings import L2
from torchsketch.selection.metrics import Metric
from torchsketch.sketches import Sketch
from torchsketch.solvers import Solver


class SketchedLinearHead(BaseHead):
    """A linear layer that fits itself to a certified optimum, by adaptive subspace sketching.

    It minimises mean loss(W·features(x) + b, y) + (l2/2)‖W‖². The sizes are those of `weight`, as in
    `nn.Linear`; `fit` infers the ones left out.

    features: any `nn.Module`; frozen, applied to the inputs, and saved with the head.
    loss: "cross_entropy", "logistic", "squared_hinge", "hinge", "one_hot_squared"; "squared", "huber", "relu",
        "absolute", "max", "cvar"; or `Huber(delta)`, `CVaR(fraction)`.
    l2: None (0.05·mean‖a − ā‖²/n), a positive number, or a sequence or "auto" to choose on held-out rows.
    sketch: "auto", "gaussian", "srht", "sparse", "nystrom", "oblivious_gaussian", "oblivious_srht",
        "unbiased_gaussian", or a `Sketch`. With it go sketch_size (None: automatic) and power_iterations (0).
    solver: "newton", "svrg", "sgd", "dual", "restricted_dual", or a solver object.
    recovery: "certified", "first_order" (the paper's Algorithm 1), "zero_order" or "iterative" (Algorithm 2).
    tol, max_rounds: stop at a duality gap of tol·|F| (1e-4), or after so many rounds (None: 500).
    class_weight: None, "balanced", or a weight for each label. standardize: scale features to unit variance.
    ignore_index: rows with this label (-100) count for nothing. metric: what chooses l2; None is `score`.
    feature_axis: with one (-1 for tokens, 1 for pixels), every position along the other axes is a row.
    label_smoothing: as in torch's `cross_entropy`. Targets (n, k) may be probabilities.
    seed: 0. The same seed, data and device give the same result.
    """

    @suggests_keywords
    def __init__(
        self,
        in_features: int | None = None,
        out_features: int | None = None,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
        *,
        features: nn.Module | None = None,
        pooling: str = "auto",
        loss: str | Loss = "cross_entropy",
        l2: L2 = None,
        standardize: bool = False,
        class_weight: ClassWeight = None,
        ignore_index: int | None = -100,
        label_smoothing: float = 0.0,
        feature_axis: int | None = None,
        metric: Metric = None,
        l2_per_output: bool = False,
        missing_targets: str = "raise",
        sketch: str | Sketch = "auto",
        sketch_size: int | None = None,
        power_iterations: int = 0,
        solver: str | Solver = "newton",
        recovery: str = "certified",
        tol: float = 1e-4,
        max_rounds: int | None = None,
        seed: int = 0,
    ) -> None:
        declared = optional_whole("in_features", in_features), optional_whole("out_features", out_features)
        super().__init__(bias, device, dtype, features, keywords_in(locals()))
        self._declared = declared
        if in_features and out_features:  # as nn.Linear starts, but from our own generator
            start = (
                2 * Random(self.seed, Stream.INITIAL_WEIGHTS).uniform(out_features, in_features + 1) - 1
            ) / math.sqrt(in_features)
            start = start.to(self.weight.device, self.weight.dtype)
            self._install("weight", start[:, 1:].contiguous())
            self._install("bias", start[:, 0].contiguous())

    @property
    def in_features(self) -> int | None:
        return self.weight.shape[1] or self._declared[0]

    @property
    def out_features(self) -> int | None:
        return self.weight.shape[0] or self._declared[1]

    def _logits(self, rows: Tensor) -> Tensor:
        if rows.shape[-1] != self.weight.shape[1]:
            raise ValueError(f"the head takes {self.weight.shape[1]} features, but got shape {tuple(rows.shape)}")
        if not is_sparse(rows):
            return F.linear(rows.to(self.weight.dtype), self.weight, self.bias)
        logits = with_values(rows, rows.values().to(self.weight.dtype)) @ self.weight.T
        return logits if self.bias is None else logits + self.bias

    def _rows_of(self, inputs: Tensor) -> Tensor:
        """Without `features`, (…, d) gives (…, k), and images are flattened."""
        return inputs.flatten(1) if inputs.ndim > 2 and inputs.shape[-1] != self.weight.shape[1] else inputs

    def to_linear(self) -> nn.Linear:
        """Return a copy of the weights as a plain layer. It takes the features, not the inputs."""
        self._require_weights()
        layer = nn.Linear(self.weight.shape[1], len(self.weight), self.bias is not None, device="meta")
        for name, parameter in self.named_parameters(recurse=False):
            setattr(layer, name, nn.Parameter(parameter.detach().clone()))
        return layer

    def extra_repr(self) -> str:
        sizes = f"in_features={self.in_features}, out_features={self.out_features}"
        return f"{sizes}, bias={self.bias is not None}, loss={self.loss!r}"
