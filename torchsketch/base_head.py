"""What the linear and the kernel head share: keywords, `fit`, prediction and the saved state."""

import json
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, fields
from itertools import chain
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchsketch.backend.files import PathLike, check_format
from torchsketch.backend.memory import Memory
from torchsketch.backend.precision import full_precision, widest, working
from torchsketch.features.bundle import Bundle
from torchsketch.features.frozen import Frozen, send_inputs
from torchsketch.features.kernels import Kernel
from torchsketch.features.outputs import features_last
from torchsketch.fit import fit
from torchsketch.losses import Loss, resolve_loss
from torchsketch.planning.settings import FitOptions, HeadSpec, Keywords, Settings
from torchsketch.recovery.report import FitReport
from torchsketch.stream.arrays import as_tensor, is_mapping, is_sparse
from torchsketch.stream.batches import BatchFormat, Unpack
from torchsketch.stream.containers import as_inputs, without_labels
from torchsketch.stream.inference import apply_to_source
from torchsketch.stream.loaders import open_source
from torchsketch.stream.names import in_column_order
from torchsketch.stream.positions import Positions
from torchsketch.stream.scoring import Metric, encode_like, score
from torchsketch.stream.sources import Source
from torchsketch.stream.targets import Coding, numbered

KEYWORDS = tuple(field.name for field in fields(Keywords))
_STATE, _VERSION = "torchsketch state", 2
Device = torch.device | str | int | None


def keywords_in(arguments: dict[str, Any]) -> Keywords:
    """Pick the shared keywords out of a constructor's arguments."""
    return Keywords(**{name: arguments[name] for name in KEYWORDS})


def _shaped(results: Any, source: Source) -> Any:
    return results if source.form.positions is None else source.form.positions.restore(results)


class BaseHead(nn.Module, ABC):
    weight: nn.Parameter
    bias: nn.Parameter | None
    features: nn.Module | None
    loss: str | Loss
    seed: int

    ignore_index: int | None = None  # these stand in where a head was pickled without them
    metric: Metric = None
    label_smoothing: float = 0.0
    feature_axis: int | None = None

    _labels: Sequence[Any] = ()  # that are classes even if all their rows have zero weight
    _is_kernel: ClassVar[bool] = False

    def __init__(
        self,
        bias: bool,
        device: Device,
        dtype: torch.dtype | None,
        features: nn.Module | None,
        given: Keywords,
    ) -> None:
        super().__init__()
        if features is not None and not isinstance(features, nn.Module):
            raise TypeError(f"features must be an nn.Module or None, not {type(features).__name__}")
        if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise TypeError(f"dtype must be a floating-point torch type, not {dtype!r}")
        Settings(given, bias, self._is_kernel)
        for name in KEYWORDS:
            setattr(self, name, getattr(given, name))
        if features is not None and device is None:
            device = next(chain(features.parameters(), features.buffers()), torch.empty(0)).device
        self.weight = nn.Parameter(torch.empty(0, 0, device=device, dtype=dtype))
        self.register_parameter("bias", nn.Parameter(self.weight.new_empty(0)) if bias else None)
        self.features = None if features is None else features.to(self.weight.device, dtype)
        self.report: FitReport | None = None
        self._coding: Coding | None = None
        self._follows_data = dtype is None
        self._declared: tuple[int | None, int | None] = (None, None)  # in_features, out_features
        self._counts_weights = False

    def _kernel(self) -> Kernel | None:
        return None

    @abstractmethod
    def _logits(self, rows: Tensor) -> Tensor:
        """Map features (n, d) to logits (n, k)."""

    @abstractmethod
    def _rows_of(self, inputs: Tensor) -> Tensor:
        """Return inputs that are features already, as `_logits` takes them."""

    def _frozen(self) -> Frozen | None:
        device, by_position = self.weight.device, self.feature_axis is not None
        return (
            None
            if self.features is None
            else Frozen(self.features, working(self.weight.dtype, device), device, by_position)
        )

    def _forward(self, inputs: Any) -> Tensor:
        device, axis = self.weight.device, self.feature_axis
        if not isinstance(inputs, Tensor) or inputs.layout != torch.strided:
            found = as_inputs(without_labels(inputs)[0] if is_mapping(inputs) else self._named(inputs))
            inputs = send_inputs(found if isinstance(found, Bundle) else as_tensor(found), device)
        if (frozen := self._frozen()) is not None:
            inputs = frozen(inputs.to_dense() if is_sparse(inputs) else inputs)
        elif isinstance(inputs, Bundle):
            raise TypeError("the inputs must be numbers; text and mappings need a module that takes them, as features=")
        if axis is None:
            return self._logits(self._rows_of(inputs))
        rows = features_last(inputs, axis)
        return self._logits(rows.flatten(0, -2)).unflatten(0, rows.shape[:-1]).movedim(-1, axis)

    @property
    def _ddp_params_and_buffers_to_ignore(self) -> list[str]:
        """`DistributedDataParallel` reads this, and would otherwise wait for the frozen module's gradients."""
        return [name for name, part in self.named_parameters() if name.startswith("features.") and part.requires_grad]

    def forward(self, inputs: Any) -> Tensor:
        """Return differentiable logits for a batch: a tensor, or what `features` takes, as a mapping or strings."""
        if not torch.jit.is_tracing():
            self._require_weights()
            return self._forward(inputs)
        with warnings.catch_warnings(action="ignore", category=torch.jit.TracerWarning):  # of our checks of widths
            self._require_weights()
            return self._forward(inputs)

    def _named(self, inputs: Any) -> Any:
        return in_column_order(inputs, None if self._coding is None else self._coding.input_names)

    def _identity(self) -> dict[str, Any]:
        """Return the settings that give the saved tensors their meaning."""
        return {"loss": type(resolve_loss(self.loss)).__name__}

    @property
    def classes(self) -> list[Any] | None:
        """The original labels, sorted; None before `fit` and for real targets."""
        return None if self._coding is None or self._coding.classes is None else list(self._coding.classes)

    def fit(
        self,
        data: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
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
        """Fit, and return the head. If this raises, the head is as it was.

        data: a tensor, array, memmap or sparse matrix (with `y`); a `Dataset`, `DataLoader` or iterable.
        sample_weight: one for each row, or for each item of a loader's dataset.
        validation: `(X, y)` or batches, on which `l2` is chosen.
        cache: "auto" keeps the features in memory if they fit, False never does, a folder keeps them on disk.
        progress: show a bar; by default, only on a terminal.
        unpack: maps a batch to `(inputs, targets)` or `(inputs, targets, weights)`.
        cache_dtype: `torch.float16` or `torch.bfloat16`, for features on disk.
        memory: the most to allocate, such as "2GB", or `{"device": …, "host": …}`.
        checkpoint: a file to write after each round, and to resume from if it exists.
        process_group: fit on the rows of all its ranks, each of which must make this call.
        warm_start: start from the present weights, if they fit the problem. The optimum is the same.
        """
        keywords = Keywords(**{name: getattr(self, name) for name in KEYWORDS})
        settings = Settings(keywords, self.bias is not None, self._is_kernel)
        options = FitOptions(
            data=data,
            y=y,
            sample_weight=sample_weight,
            validation=validation,
            cache=cache,
            progress=progress,
            unpack=unpack,
            cache_dtype=cache_dtype,
            memory=memory,
            checkpoint=checkpoint,
            process_group=process_group,
        )
        bias = self.weight.new_zeros(len(self.weight)) if self.bias is None else self.bias
        spec = HeadSpec(
            features=self.features,
            device=self.weight.device,
            dtype=self.weight.dtype,
            follows_data=self._follows_data and self.weight.dtype == torch.float32,
            in_features=self._declared[0],
            out_features=self._declared[1],
            kernel=self._kernel(),
            counts_weights=self._counts_weights,
            labels=self._labels,
            warm=(self.weight.detach(), bias.detach(), self.classes) if warm_start and self.weight.numel() else None,
        )
        if self._is_kernel and spec.dtype.itemsize < 4:
            raise ValueError(f"a kernel's sums cancel too much for {spec.dtype}; use float32 or float64")
        fitted = fit(spec, settings, options)
        with torch.inference_mode(False), torch.no_grad():
            for name, tensor in fitted.tensors.items():
                self._install(name, tensor)
        self._coding, self.report = fitted.coding, fitted.report
        return self

    def _install(self, name: str, tensor: Tensor) -> None:
        """Set a buffer or parameter. A parameter of the right kind stays itself, for any optimiser holding it."""
        old = getattr(self, name)
        if not isinstance(old, nn.Parameter):
            setattr(self, name, None if old is None else tensor)
        elif (old.shape, old.dtype) == (tensor.shape, tensor.dtype) and not old.is_inference():
            old.detach().copy_(tensor)
            old.grad = None
        else:
            setattr(self, name, nn.Parameter(tensor, old.requires_grad))

    def _require_weights(self) -> None:
        if not self.weight.numel():
            raise RuntimeError("the head has no weights yet: call fit, or load a state dict")

    def _fitted_coding(self) -> Coding:
        if self._coding is None:
            raise RuntimeError("the head is not fitted: call fit, or load a fitted head's state dict")
        return self._coding

    def _outputs(
        self, data: Any, unpack: Unpack | None, labelled: bool = False, y: Any = None, weights: Any = None
    ) -> tuple[Tensor, Source]:
        """Return the logits of all rows. If `labelled`, the source records the targets too."""
        coding, device = self._fitted_coding(), self.weight.device
        with full_precision(device):
            ignored = (
                None if coding.kind != "classes" or self.ignore_index in (self.classes or ()) else self.ignore_index
            )
            like = self.weight.new_empty(0, dtype=working(self.weight.dtype, device))
            axis, features = self.feature_axis, self._frozen()
            form = BatchFormat(
                unpack=unpack,
                labelled=labelled,
                ignore_index=ignored,
                input_names=coding.input_names,
                target_names=coding.target_names,
                row_shape=coding.row_shape,
                has_module=features is not None,
                positions=None if axis is None else Positions(features, axis),
                seed=self.seed,
            )
            source = open_source(data, y, weights, form)
            return apply_to_source(
                source, features if axis is None else None, self._logits, like, coding.outputs
            ), source

    def predict(self, data: Any, *, unpack: Unpack | None = None) -> Any:
        """Return the original labels or the real targets: a tensor, or a NumPy array for text labels."""
        logits, source = self._outputs(data, unpack)
        return _shaped(self._fitted_coding().labels(logits), source)

    def predict_proba(self, data: Any, *, unpack: Unpack | None = None) -> Tensor:
        """Return probabilities (n, classes) in the order of `classes`; for multi-label targets, one a label."""
        loss = resolve_loss(self.loss)
        loss.probabilities(torch.zeros(1, 2))  # a loss that has none refuses before the pass
        logits, source = self._outputs(data, unpack)
        return _shaped(
            logits.sigmoid() if self._fitted_coding().kind == "multilabel" else loss.probabilities(logits), source
        )

    def score(self, data: Any, y: Any = None, *, sample_weight: Any = None, unpack: Unpack | None = None) -> float:
        """Return the accuracy (of whole rows, for multi-label targets), or R² averaged over the outputs."""
        logits, source = self._outputs(data, unpack, True, y, sample_weight)
        targets = encode_like(source, self._fitted_coding(), resolve_loss(self.loss).task)
        return score(targets.coding, logits, targets.truth, targets.weights)[0]

    def get_extra_state(self) -> Tensor:
        """Return the format version and the classes as JSON in a tensor, so that a state dict is all tensors."""
        return self._extra_state(self._coding)

    def _extra_state(self, coding: Coding | None) -> Tensor:
        facts = {
            "format": _STATE,
            "version": _VERSION,
            "identity": self._identity(),
            "coding": coding and asdict(coding),
        }
        return torch.tensor(list(json.dumps(facts).encode()), dtype=torch.uint8, device="cpu")

    def _read_extra_state(self, state: Any) -> Coding | None:
        try:
            facts = json.loads(bytes(state.to(torch.uint8).tolist()))
        except (AttributeError, TypeError, ValueError):
            facts = None
        check_format(facts, _STATE, _VERSION, "the state dict")
        if facts["coding"] is not None and facts["identity"] != self._identity():
            raise ValueError(
                f"the state dict is of a head with {facts['identity']}, but this one has {self._identity()}"
            )
        return None if facts["coding"] is None else Coding(**facts["coding"])

    def set_extra_state(self, state: Any) -> None:
        self._coding, self.report = self._read_extra_state(state), None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Take the saved sizes where the constructor left them out, and float64 where it left the type out."""
        if prefix + "_extra_state" in state_dict:
            self._read_extra_state(state_dict[prefix + "_extra_state"])
        saved = state_dict.get(prefix + "weight")
        if (
            prefix + "_extra_state" not in state_dict
            and isinstance(saved, Tensor)
            and saved.ndim == 2
            and not self._is_kernel
        ):
            kept = self._coding is not None and saved.shape == self.weight.shape  # an `nn.Linear` knows no labels
            state_dict[prefix + "_extra_state"] = self._extra_state(
                self._coding if kept else numbered(resolve_loss(self.loss).task, len(saved))
            )
        if isinstance(saved, Tensor) and saved.ndim == 2:
            if saved.numel() and any(
                size not in (None, got) for size, got in zip(self._declared, saved.shape[::-1], strict=True)
            ):
                raise ValueError(f"the state dict's weight has shape {tuple(saved.shape)}, not {self._declared[::-1]}")
            follows = self._follows_data and (self.weight.dtype, saved.dtype) == (torch.float32, torch.float64)
            dtype = widest(self.weight.device) if follows else self.weight.dtype
            for name, _ in [*self.named_parameters(recurse=False), *self.named_buffers(recurse=False)]:
                if isinstance(tensor := state_dict.get(prefix + name), Tensor):
                    self._install(name, tensor.detach().to(dtype).to(self.weight.device, copy=True))
        super()._load_from_state_dict(state_dict, prefix, *args)
