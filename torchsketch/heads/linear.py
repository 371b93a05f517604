"""The linear head."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchsketch.data.arrays import is_sparse
from torchsketch.data.targets import ClassWeight
from torchsketch.fit.probabilities import unscaled
from torchsketch.fit.settings import L2, Keywords, Metric
from torchsketch.heads.base import BaseHead, Device, picked
from torchsketch.losses import Loss
from torchsketch.ops.checks import check_optional_int, suggests_keywords
from torchsketch.ops.random import Random, Stream
from torchsketch.ops.sparse import with_values
from torchsketch.solvers import Solver
from torchsketch.spaces import Sketch


class SketchedLinearHead(BaseHead):
    """A linear layer that fits itself to a certified optimum, by adaptive subspace sketching.

    It minimises `mean loss(W·features(x) + b, y) + (l2/2)·‖W‖²`. Keywords that make no sense together are refused at
    once. A sketch, size, solver object or recovery that you name is what runs; the defaults leave that to the planner.

    Args:
        in_features: The columns of `weight`, as in `nn.Linear`; `fit` infers them if left out.
        out_features: Its rows, likewise. With 10, and labels within 0 to 9, all ten are classes.
        bias: Fit one. It is not penalised.
        device: By default, that of `features`.
        dtype: By default float32, or float64 for float64 features.
        features: Any module. It runs in eval mode, gets no gradients, and is saved with the head. Inputs are cast to
            its type and never rescaled; integers reach it as they are if it holds an embedding or a torchvision
            transform.
        pooling: How a model's outputs become features. "auto" takes its own pooled output, from below any classifier
            or decoder; "mean", "first" and "last" pool its tokens, without the padding; "output" takes what the whole
            model returns, logits too.
        loss: For labels: "cross_entropy" or "one_hot_squared", which also take (n, k) probabilities; or one against
            all by "logistic", "squared_hinge" or "hinge", which also take (n, k) tables of 0 and 1, and give two
            classes one output, positive for `classes[1]`. For real targets, with r = u − y: "squared" (½r²), "huber"
            or `Huber(delta)`, "absolute", "relu" (½max(u, 0)² − uy), and in place of the mean "max" (the largest |r|)
            and "cvar" or `CVaR(fraction)` (the mean of the worst tenth). Outputs are summed.
        l2: A positive number; a sequence or "auto", to choose on held-out rows; or None, which is 0.05·v/n for v the
            sum of the columns' variances (without a bias, of their mean squares). A few outlier rows are left out of v,
            and up to 2√d columns with over 20 times the variance of the rest count as ordinary ones. For "absolute",
            "max" and "cvar" it is divided by the targets' mean absolute deviation s, and for Huber multiplied by
            min(1, delta/s). The maps for images and series multiply it by a [factor](choosing-l2.md) of their own.
        standardize: Penalise the weights of features with unit variance. The scale is folded into `weight`.
        class_weight: "balanced", a mapping from label to weight, or a sequence in the order of `classes`. With soft
            labels it weighs each class's term as torch does, and the mean is over the rows' total weight.
        ignore_index: Rows with this integer label count for nothing in `fit` and `score`; None turns that off.
        label_smoothing: As in torch's `cross_entropy`, also for "one_hot_squared".
        feature_axis: None flattens each input's features. With an axis, such as -1 for tokens or 1 for pixels, every
            position along the others is a row.
        metric: What chooses `l2`: "accuracy", "balanced_accuracy", "loss", "roc_auc", or a function to maximise, of
            logits (n, k) and targets, with labels as places in `classes`. None is `score`, among the values whose
            probabilities are good.
        l2_per_output: Give each output its own `l2`, default or chosen. Not for "cross_entropy".
        missing_targets: With "ignore", a NaN among (n, k) targets counts for nothing in its output, and the mean is
            over the rows with any known target.
        calibrate_proba: Fit `predict_proba` to held-out rows, for any loss on labels. Nothing else changes.
        sketch: "auto"; the adaptive "gaussian", "srht", "sparse" or "nystrom"; "oblivious_gaussian", "oblivious_srht"
            or "unbiased_gaussian"; or a `Sketch`.
        sketch_size: The paper's m; None is automatic.
        power_iterations: The paper's q.
        solver: "newton", "svrg" or "sgd"; for a non-smooth loss "newton", "dual" or "restricted_dual"; or an object.
        recovery: "certified"; or the paper's "zero_order", "first_order" (Algorithm 1) or "iterative" (Algorithm 2).
        tol: The duality gap to reach, over |F|. Stopping short of it raises a `ConvergenceWarning`.
        max_rounds: None is 500.
        seed: Of every random choice. The global generator is never used.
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
        calibrate_proba: bool = False,
        sketch: str | Sketch = "auto",
        sketch_size: int | None = None,
        power_iterations: int = 0,
        solver: str | Solver = "newton",
        recovery: str = "certified",
        tol: float = 1e-4,
        max_rounds: int | None = None,
        seed: int = 0,
    ) -> None:
        declared = check_optional_int("in_features", in_features), check_optional_int("out_features", out_features)
        super().__init__(bias, device, dtype, features, picked(Keywords, locals()))
        self._declared = declared
        if in_features and out_features:  # as nn.Linear starts, but from our own generator
            draws = Random(self.seed, Stream.INITIAL_WEIGHTS).uniform(out_features, in_features + 1)
            start = ((2 * draws - 1) / math.sqrt(in_features)).to(self.weight.device, self.weight.dtype)
            self._install("weight", start[:, 1:].contiguous())
            self._install("bias", start[:, 0].contiguous())
            if calibrate_proba:
                self._install("proba_scaling", unscaled(out_features).to(start))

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
