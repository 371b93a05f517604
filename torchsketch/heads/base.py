"""A head's keywords, and `fit`."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, Self, TypeVar

import torch
from torch import nn

from torchsketch.data.batches import Unpack
from torchsketch.features.adapters import module_device, place_module
from torchsketch.features.kernels import Kernel
from torchsketch.fit.incremental import fit_more
from torchsketch.fit.settings import L2, FitOptions, HeadSpec, Keywords, Metric, Settings
from torchsketch.fit.steps import Fitted, fit
from torchsketch.heads.prediction import PredictingHead
from torchsketch.ops.files import PathLike
from torchsketch.ops.memory import Memory

KEYWORDS = tuple(field.name for field in fields(Keywords))
Device = torch.device | str | int | None
Fields = TypeVar("Fields", Keywords, FitOptions)


def picked(kind: type[Fields], arguments: dict[str, Any]) -> Fields:
    """Return the dataclass of this `kind`, with its fields picked out of a call's arguments."""
    return kind(**{field.name: arguments[field.name] for field in fields(kind)})


class BaseHead(PredictingHead):
    """What both heads share."""

    l2: L2
    tol: float
    metric: Metric = None  # these stand in where a head was pickled without them
    label_smoothing: float = 0.0
    l2_per_output: bool = False
    calibrate_proba: bool = False
    _labels: Sequence[Any] = ()  # that are classes even if all their rows have zero weight

    def __init__(
        self, bias: bool, device: Device, dtype: torch.dtype | None, features: nn.Module | None, given: Keywords
    ) -> None:
        super().__init__()
        if features is not None and not isinstance(features, nn.Module):
            raise TypeError(f"features must be an nn.Module or None, not {type(features).__name__}")
        if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise TypeError(f"dtype must be a floating-point torch type, not {dtype!r}")
        Settings(given, bias, self._is_kernel)
        for name in KEYWORDS:
            setattr(self, name, getattr(given, name))
        is_spread = device is None and features is not None and len({part.device for part in features.parameters()}) > 1
        if features is not None and device is None:
            device = module_device(features)
        self.weight = nn.Parameter(torch.empty(0, 0, device=device, dtype=dtype))
        self.register_parameter("bias", nn.Parameter(self.weight.new_empty(0)) if bias else None)
        self.features = (
            None if features is None else place_module(features, None if is_spread else self.weight.device, dtype)
        )
        self.report = None
        self._coding = None
        self._follows_data = dtype is None
        self._declared = (None, None)
        self._counts_weights = False

    def _kernel(self) -> Kernel | None:
        return None

    @property
    def _ddp_params_and_buffers_to_ignore(self) -> list[str]:
        """`DistributedDataParallel` reads this, and would otherwise wait for the frozen module's gradients."""
        return [name for name, part in self.named_parameters() if name.startswith("features.") and part.requires_grad]

    def fit(
        self,
        data: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        groups: Any = None,
        validation: Any = None,
        cache: bool | PathLike = "auto",
        progress: bool | None = None,
        unpack: Unpack | None = None,
        cache_dtype: torch.dtype | None = None,
        memory: Memory = None,
        checkpoint: PathLike | None = None,
        process_group: Any = None,
        warm_start: bool = False,
    ) -> Self:
        """Fit, and return the head. If this raises or is interrupted, the head is as it was.

        Args:
            data: A tensor, array, frame, memmap, sparse matrix, mapping, or a sequence of rows or strings, with `y`;
                or a `Dataset`, a `DataLoader` or any iterable of `(inputs, targets)` batches.
            y: Labels of any one type, or real targets.
            sample_weight: One for each row, or for each item of a loader's dataset. It is refused where the rows move
                out of sight, as in a loader subclass that shuffles.
            groups: An id of any type for each row, given as `sample_weight` is. A group is held out whole. With
                `feature_axis`, an input's positions are a group by default.
            validation: `(X, y)`, `(X, y, weights)` or batches, on which `l2` is chosen. With one `l2`, their score is
                in `report.path`.
            cache: "auto" keeps the features on the device, or else the host, if they fit; False computes them again
                in each pass; a folder keeps them on disk.
            progress: Show a bar; by default, only on a terminal.
            unpack: Maps any other batch to `(inputs, targets)` or `(inputs, targets, weights)`.
            cache_dtype: `torch.float16` or `torch.bfloat16`, for features on disk.
            memory: The most to allocate, such as "2GB", or `{"device": …, "host": …}`.
            checkpoint: A file to write after each round, and to resume from if it exists.
            process_group: Fit on the rows of all its ranks, each of which must make this call.
            warm_start: Start from the present weights, if they are for the same sizes and classes. The optimum is the
                same.
        """
        options = picked(FitOptions, locals())
        bias = self.weight.new_zeros(len(self.weight)) if self.bias is None else self.bias
        warm = (self.weight.detach(), bias.detach(), self.classes) if warm_start and self.weight.numel() else None
        spec = replace(self._spec(), warm=warm)
        if self._is_kernel and spec.dtype.itemsize < 4:
            raise ValueError(f"a kernel's sums cancel too much for {spec.dtype}; use float32 or float64")
        return self._take(fit(spec, self._keywords(), options))

    def _keywords(self) -> Keywords:
        return Keywords(**{name: getattr(self, name) for name in KEYWORDS})

    def _spec(self) -> HeadSpec:
        return HeadSpec(
            features=self.features,
            device=self.weight.device,
            dtype=self.weight.dtype,
            follows_data=self._follows_data and self.weight.dtype == torch.float32,
            in_features=self._declared[0],
            out_features=self._declared[1],
            kernel=self._kernel(),
            bias=self.bias is not None,
            counts_weights=self._counts_weights,
            labels=self._labels,
        )

    def _take(self, fitted: Fitted) -> Self:
        with torch.inference_mode(False), torch.no_grad():
            self._drop_optional()
            for name, tensor in fitted.tensors.items():
                self._install(name, tensor)
        self._coding, self.report, self._shared_state = fitted.encoding, fitted.report, None
        return self

    def partial_fit(
        self,
        data: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        unpack: Unpack | None = None,
        progress: bool | None = None,
        memory: Memory = None,
        process_group: Any = None,
    ) -> Self:
        """Add rows, and return the head at the optimum on all rows so far. If this raises, the head is as it was.

        It takes a linear head with the loss "squared" or "one_hot_squared", and its arguments are those of `fit`. New
        classes may come in any call. A feature map calibrates in the first. In place of the rows the head keeps, and
        saves, 8·d² bytes of sums for d features. A `fit` starts afresh.
        """
        options = FitOptions(**{name: value for name, value in locals().items() if name != "self"})
        return self._take(fit_more(self._spec(), self._keywords(), options, self._encoding(), self.sums))
