"""A batch of inputs that is not one tensor: a mapping of keyword arguments, or a list of strings."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Bundle:
    """`rows` hold an entry for each input, and `constants` apply to all. The name None is the positional argument."""

    rows: dict[str | None, Tensor | list[Any]]
    constants: dict[str, Any]

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def shape(self) -> tuple[int]:
        first = next(iter(self.rows.values()))
        return (first.shape[0] if isinstance(first, Tensor) else len(first),)

    def tensors(self) -> list[Tensor]:
        return [values for values in self.rows.values() if isinstance(values, Tensor)]

    def numel(self) -> int:
        return sum(values.numel() for values in self.tensors()) or len(self)

    def element_size(self) -> int:
        return max((values.element_size() for values in self.tensors()), default=1)

    def with_tensors(self, change: Callable[[Tensor], Tensor]) -> "Bundle":
        def changed(parts: dict[Any, Any]) -> dict[Any, Any]:
            return {name: change(part) if isinstance(part, Tensor) else part for name, part in parts.items()}

        return Bundle(changed(self.rows), changed(self.constants))

    def clone(self) -> "Bundle":
        return self.with_tensors(Tensor.clone)

    def __getitem__(self, which: slice | Tensor) -> "Bundle":
        def some(values: Tensor | list[Any]) -> Tensor | list[Any]:
            if isinstance(which, slice):
                return values[which]
            return (
                values[which.to(values.device)] if isinstance(values, Tensor) else [values[i] for i in which.tolist()]
            )

        return Bundle({name: some(values) for name, values in self.rows.items()}, self.constants)

    def numbers(self) -> list[Tensor]:
        """Return tensors (rows, …) that identify the inputs. Text becomes a hash, and masked tokens become zero."""
        mask, found = self.rows.get("attention_mask"), []
        for values in self.rows.values():
            if not isinstance(values, Tensor):
                digests = (hashlib.blake2b(repr(value).encode(), digest_size=7).digest() for value in values)
                values = torch.tensor([int.from_bytes(digest) for digest in digests], device="cpu")
            elif isinstance(mask, Tensor) and mask.shape == values.shape:
                values = values * (mask != 0)
            found.append(values.reshape(len(values), -1))
        return found


Inputs = Tensor | Bundle
