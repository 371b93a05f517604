"""The targets and weights that a source has recorded, as checked arrays."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsketch.data.batches import MULTI_LABEL, is_missing, missing_entries
from torchsketch.data.sources import Source

_BY_POSITION = "for a label at each token or pixel, set feature_axis"
_SUM_SLACK = 0.02  # of probabilities, which may have been rounded to bfloat16


def _refuse_missing(source: Source) -> None:
    start = 0
    for part in source.targets:
        if isinstance(part, np.ndarray) and part.dtype.kind == "O":
            for place, value in enumerate(part.flat):
                if is_missing(value):
                    where = source.locate(start + place * len(part) // part.size)
                    raise ValueError(
                        f"the target of {where} is missing or masked; drop the row, or give it a sample_weight of 0"
                    )
        start += len(part)


def joined_targets(parts: list[Any]) -> np.ndarray:
    if len({tuple(part.shape[1:]) for part in parts}) > 1:
        raise ValueError(f"the targets change shape from batch to batch; {_BY_POSITION}")
    if all(isinstance(part, Tensor) for part in parts):
        parts = [(torch.cat(parts) if len(parts) > 1 else parts[0]).cpu()]  # one copy from the device, not one a batch
    arrays = []
    for part in parts:
        if isinstance(part, Tensor):
            numpy_lacks = part.dtype == torch.bfloat16 or (part.is_floating_point() and part.element_size() == 1)
            part = (part.float() if numpy_lacks else part).cpu().numpy()
        elif part.dtype.kind in "OT":
            part = np.where(missing_entries(part), np.nan, part) if part.dtype.kind == "O" else part
            texts = {isinstance(value, str) for value in part.flat}
            part = np.array(part.tolist(), object if len(texts) > 1 else None)
        arrays.append(part.astype(str) if part.dtype.kind == "S" else part)
    kinds = {"number" if array.dtype.kind in "biuf" else array.dtype.kind for array in arrays}
    if kinds not in ({"number"}, {"U"}):
        raise TypeError("the targets must be all real numbers or all strings, with none missing")
    values = np.concatenate(arrays) if len(arrays) > 1 or arrays[0].ndim == 1 else arrays[0]
    return values[:, 0] if values.shape[1:] == (1,) else values


def _refuse_first(bad: np.ndarray, source: Source, values: np.ndarray, message: str) -> None:
    if bad.any():
        place = np.unravel_index(bad.argmax(), bad.shape)
        raise ValueError(message.format(where=source.locate(int(place[0])), value=values[place].item()))


def read_targets(source: Source, task: str) -> np.ndarray:
    """Return the targets recorded so far, checked for `task`; (n, 1) becomes (n,)."""
    if not source.targets:
        return np.empty(0, np.int64)
    allows_missing = source.form.allows_missing and task in ("regression", "one_vs_all")  # the sums over outputs
    if not allows_missing:
        _refuse_missing(source)
    values = joined_targets(list(source.targets))
    if values.ndim > 2 or 0 in values.shape[1:]:
        raise ValueError(f"the targets must have shape (n,) or (n, k), not {values.shape}; {_BY_POSITION}")
    if values.dtype.kind == "f":
        _refuse_first(np.isinf(values), source, values, "{where} has the target {value}")
        remedy = "this loss needs whole rows" if source.form.allows_missing else "see missing_targets='ignore'"
        _refuse_first(
            np.isnan(values) & (not allows_missing),
            source,
            values,
            "{where} has the target nan, or a masked one; " + remedy,
        )
    if values.dtype.kind == "U" and values.ndim == 2:
        raise TypeError(f"text labels must have shape (n,); {MULTI_LABEL}")
    if values.dtype.kind == "U" and task == "regression":
        raise TypeError("text labels need a classification loss, such as 'cross_entropy'")
    if task == "regression":
        return values
    if values.ndim == 2:
        if task != "one_vs_all":
            message = (
                f"this loss takes one label a row, or probabilities that sum to 1, but {{where}} of the targets "
                f"{values.shape} is neither; {_BY_POSITION}, and for multi-label targets use loss='logistic'"
            )
            wrong = (np.abs(values.sum(1, keepdims=True, dtype=np.float64) - 1) > _SUM_SLACK) | (values < 0)
            _refuse_first(wrong, source, values, message)
            return values / values.sum(1, keepdims=True, dtype=np.float64)
        wrong = (values != 0) & (values != 1) & (values == values)
        _refuse_first(wrong, source, values, "multi-label targets are 0 or 1; {where} has {value}")
    elif values.dtype.kind == "f":
        message = "{where} has the fractional label {value}; for real targets use a loss such as 'squared'"
        _refuse_first(values % 1 != 0, source, values, message)
    return values


def recorded_targets(source: Source, rows: slice) -> np.ndarray:
    """Return the targets of some rows that the first pass has reached, as yet unchecked."""
    return joined_targets([source.targets[0][:1], *source.between(source.targets, rows)])[1:]


def read_weights(source: Source, count: int) -> np.ndarray:
    if not source.sample_weight:
        return np.ones(count)
    sample_weight = torch.cat(source.sample_weight).numpy()
    message = "sample weights must be finite and not negative; {where} has {value}"
    _refuse_first(~(np.isfinite(sample_weight) & (sample_weight >= 0)), source, sample_weight, message)
    return sample_weight
