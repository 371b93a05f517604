"""The kernel head."""

from typing import Any

import torch
from torch import Tensor, nn

from torchsketch.data.arrays import is_sparse
from torchsketch.data.batches import check_inputs
from torchsketch.data.targets import ClassWeight
from torchsketch.features.kernels import Gamma, Kernel, KernelFunction
from torchsketch.fit.settings import L2, Keywords, Metric
from torchsketch.heads.base import BaseHead, Device, picked
from torchsketch.losses import Loss
from torchsketch.ops.checks import check_optional_int, suggests_keywords
from torchsketch.solvers import Solver
from torchsketch.spaces import Sketch


class SketchedKernelHead(BaseHead):
    """A kernel machine, Σⱼ weight[:, j]·kernel(x, xⱼ) + bias, fitted by the sketched kernel program.

    It has the keywords and methods of `SketchedLinearHead`, but for `to_linear`. `weight` is (k, n), the head holds
    the training rows' features, and `cache` applies to the kernel matrix. Oblivious sketches, a cache folder, half
    precision and `process_group` are refused. A linear or polynomial kernel whose entries are too large for float32
    makes it a float64 head, unless `dtype` is given.

    The default `l2` takes the mean of the kernel's diagonal for v, or for the linear kernel the linear head's v.

    Args:
        kernel: "gaussian", "laplacian" (L1 distance), "polynomial" or "linear", as scikit-learn defines them;
            "matern12", "matern32" or "matern52", at the distance √2·r; or a positive semi-definite function of two
            batches, from (a, p) and (b, p) to (a, b).
        gamma: As for `RandomFourierFeatures`; the values end up in `fitted_gamma`. "scale" is 1 over the sum of the
            columns' variances, which is scikit-learn's only if their means are equal. For the Laplacian it is
            1/mean‖a − ā‖₁. For the polynomial with a bias it also centres the columns, which a number does not.
        degree: Of the polynomial kernel.
        coef0: Of the same.
    """

    points: Tensor
    shift: Tensor
    scale: Tensor
    fitted_gamma: Tensor

    _is_kernel = True

    @suggests_keywords
    def __init__(
        self,
        kernel: str | KernelFunction = "gaussian",
        gamma: Gamma = "scale",
        *,
        degree: int = 3,
        coef0: float = 1.0,
        out_features: int | None = None,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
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
        Kernel(kernel, gamma, degree, coef0)
        declared = None, check_optional_int("out_features", out_features)
        super().__init__(bias, device, dtype, features, picked(Keywords, locals()))
        self.kernel, self.gamma, self.degree, self.coef0, self._declared = (kernel, gamma, degree, coef0, declared)
        for name in ("points", "shift", "scale", "fitted_gamma"):
            self.register_buffer(name, self.weight.detach().new_empty(0))

    def _kernel(self) -> Kernel:
        return Kernel(self.kernel, self.gamma, self.degree, self.coef0)

    def _identity(self) -> dict[str, Any]:
        shape = {"degree": int(self.degree), "coef0": float(self.coef0)} if self.kernel == "polynomial" else {}
        return {**super()._identity(), "kernel": "function" if callable(self.kernel) else self.kernel, **shape}

    def _logits(self, rows: Tensor) -> Tensor:
        if rows.shape[1] != self.points.shape[1]:
            raise ValueError(f"the head takes {self.points.shape[1]} features, but got shape {tuple(rows.shape)}")
        rows = rows.to_dense() if is_sparse(rows) else rows
        centred = rows.to(torch.promote_types(rows.dtype, self.weight.dtype)) - self.shift
        rows = centred.to(self.weight.dtype) * self.scale
        gamma = self.fitted_gamma.new_ones(()) if self.fitted_gamma.ndim else self.fitted_gamma  # `scale` has those
        logits = Kernel(self.kernel, 1.0, self.degree, self.coef0).expand(rows, self.points, gamma, self.weight)
        return logits if self.bias is None else logits + self.bias

    def _rows_of(self, inputs: Tensor) -> Tensor:
        check_inputs(inputs.shape, "the inputs")
        return inputs.to_dense().flatten(1) if is_sparse(inputs) else inputs.flatten(1)

    def extra_repr(self) -> str:
        return f"kernel={self.kernel!r}, gamma={self.gamma!r}, points={len(self.points)}, loss={self.loss!r}"
