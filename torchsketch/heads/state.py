"""What a fit leaves in a head, and its state dict."""

import json
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchsketch.data.targets import LabelEncoding, numbered
from torchsketch.fit.report import FitReport
from torchsketch.losses import resolve_loss
from torchsketch.losses.base import Loss
from torchsketch.ops.files import check_format
from torchsketch.ops.precision import accumulation_dtype

OPTIONAL = ("proba_scaling", "sums")  # the buffers that only some fits leave
_STATE, _VERSION = "torchsketch state", 5
# The inputs' scale is one character, so many places from this one. So heads whose scales differ still have a mean.
_UNIT_SCALE = ord("?")
_TRAILING_UNIT_SCALE = 192  # the same for the first states of version 4, whose scale follows the JSON and is not ASCII


class HeadState(nn.Module):
    weight: nn.Parameter
    bias: nn.Parameter | None
    loss: str | Loss
    pooling: str = "auto"
    report: FitReport | None
    _coding: LabelEncoding | None  # pickles hold it under this name
    _declared: tuple[int | None, int | None]  # in_features, out_features
    _follows_data: bool  # whether float64 features make it a float64 head
    _shared_state: tuple[Tensor, Tensor] | None = None  # the extra state that was last handed out, and a copy of it
    _is_kernel: ClassVar[bool] = False

    @property
    def proba_scaling(self) -> Tensor | None:
        """What `calibrate_proba` has fitted; see `fit/probabilities.py`."""
        return self._buffers.get("proba_scaling")

    @property
    def sums(self) -> Tensor | None:
        """What `partial_fit` keeps of its rows."""
        return self._buffers.get("sums")

    def _drop_optional(self) -> None:
        """They are absent and not None, since `torch.export` miscounts a buffer that is None."""
        for name in OPTIONAL:
            self._buffers.pop(name, None)

    @property
    def classes(self) -> list[Any] | None:
        """The original labels, sorted; None before `fit` and for real targets."""
        encoding = self._encoding()
        return None if encoding is None or encoding.classes is None else list(encoding.classes)

    def _encoding(self) -> LabelEncoding | None:
        """Return the encoding, which an EMA may have changed by writing into the tensors of our state dict."""
        if self._shared_state is not None and not torch.equal(*self._shared_state):
            written, self._shared_state = self._shared_state[0], None
            with suppress(ValueError):  # sums of several states mean nothing
                self._coding = self._read_extra_state(written)
        return self._coding

    def _identity(self) -> dict[str, Any]:
        """Return the settings that give the saved tensors their meaning."""
        return {"loss": type(resolve_loss(self.loss)).__name__}

    def _install(self, name: str, tensor: Tensor) -> None:
        """Set a buffer or parameter. A parameter stays itself, for any optimiser that holds it."""
        old = getattr(self, name)
        if name in OPTIONAL:
            self._buffers[name] = tensor
        elif not isinstance(old, nn.Parameter):
            setattr(self, name, None if old is None else tensor)
        elif old.is_inference() or tensor.is_inference() or old.device != tensor.device:
            setattr(self, name, nn.Parameter(tensor, old.requires_grad))
        elif (old.shape, old.dtype) == (tensor.shape, tensor.dtype):
            old.grad = None
            old.detach().copy_(tensor)
        else:
            old.grad, old.data = None, tensor

    def _require_weights(self) -> None:
        if not self.weight.numel():
            raise RuntimeError("the head has no weights yet: call fit, or load a state dict")

    def _fitted_encoding(self) -> LabelEncoding:
        if (encoding := self._encoding()) is None:
            raise RuntimeError("the head is not fitted: call fit, or load a fitted head's state dict")
        return encoding

    def get_extra_state(self) -> Tensor:
        """Return the format version and the classes as JSON in a tensor, so that a state dict is all tensors."""
        state = self._extra_state(self._encoding())
        if self._shared_state is None or not torch.equal(state, self._shared_state[1]):
            self._shared_state = state, state.clone()
        return self._shared_state[0]

    def _extra_state(self, encoding: LabelEncoding | None) -> Tensor:
        """A mean of equal states is that state. With declared sizes, it has the same length before a fit as after."""
        coding = encoding and {name: value for name, value in asdict(encoding).items() if name != "input_scale"}
        text = json.dumps({"format": _STATE, "version": _VERSION, "identity": self._identity(), "coding": coding})
        inputs, outputs = self._declared
        room = 1024 + 64 * outputs + 24 * min(inputs, 512) if inputs and outputs else 0
        scale = " " if encoding is None or encoding.input_scale is None else chr(_UNIT_SCALE + encoding.input_scale)
        text = f'{text[:-1]:{max(room, 1)}}, "input_scale": "{scale}"}}'
        with torch.inference_mode(False):
            return torch.tensor(list(text.encode()), dtype=torch.int32, device="cpu")

    def _read_extra_state(self, state: Any) -> LabelEncoding | None:
        values = state.cpu().double().flatten() if isinstance(state, Tensor) else torch.zeros(0, device="cpu")
        if ((values - values.round())[:-3].abs() > 0.01).any():
            raise ValueError("the state dict is a mean of heads that differ in their classes, columns or loss")
        entries, scale = values.round().long().tolist(), None
        if entries and entries[-1] > 127:
            scale = entries.pop() - _TRAILING_UNIT_SCALE
        try:
            facts = json.loads(bytes(entries))
        except (ValueError, RuntimeError):
            facts = None
        check_format(facts, _STATE, _VERSION, "the state dict")
        if facts["coding"] is not None and facts["identity"] != self._identity():
            raise ValueError(
                f"the state dict is of a head with {facts['identity']}, but this one has {self._identity()}"
            )
        scale = ord(facts["input_scale"]) - _UNIT_SCALE if facts.get("input_scale", " ") != " " else scale
        return None if facts["coding"] is None else LabelEncoding(**facts["coding"], input_scale=scale)

    def set_extra_state(self, state: Any) -> None:
        self._coding, self.report, self._shared_state = self._read_extra_state(state), None, None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Take the saved sizes where the constructor left them out, and float64 where it left the type out."""
        if prefix + "_extra_state" in state_dict:
            self._read_extra_state(state_dict[prefix + "_extra_state"])
        saved = state_dict.get(prefix + "weight")
        if isinstance(saved, Tensor) and saved.ndim == 2:
            if prefix + "_extra_state" not in state_dict and not self._is_kernel:  # an `nn.Linear` knows no labels
                counted = replace(numbered(resolve_loss(self.loss).task, len(saved)), pooling=self.pooling)
                kept = self._coding if saved.shape == self.weight.shape else None
                state_dict[prefix + "_extra_state"] = self._extra_state(kept or counted)
            if saved.numel() and any(
                size not in (None, got) for size, got in zip(self._declared, saved.shape[::-1], strict=True)
            ):
                raise ValueError(f"the state dict's weight has shape {tuple(saved.shape)}, not {self._declared[::-1]}")
            follows = self._follows_data and (self.weight.dtype, saved.dtype) == (torch.float32, torch.float64)
            dtype = accumulation_dtype(self.weight.device) if follows else self.weight.dtype
            self._drop_optional()
            for name in [*self._parameters, *self._buffers, *OPTIONAL]:
                if isinstance(tensor := state_dict.get(prefix + name), Tensor):
                    tensor = tensor.detach().to(tensor.dtype if name == "sums" else dtype)
                    self._install(name, tensor.to(self.weight.device, copy=True))
        super()._load_from_state_dict(state_dict, prefix, *args)
