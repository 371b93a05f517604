"""Forward hooks that change a model's output. No file holds them, so a head notes where they were."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import nn

_LIBRARIES = ("torch", "transformers", "accelerate", "peft", "timm", "torchsketch")


def _users_hooks(part: nn.Module) -> dict[int, Callable[..., Any]]:
    hooks = part._forward_hooks.items()
    return {key: hook for key, hook in hooks if str(getattr(hook, "__module__", "")).split(".")[0] not in _LIBRARIES}


@contextmanager
def changing_hooks(module: nn.Module | None) -> Iterator[list[str]]:
    """Yield a list that gains the name of each part on which a hook returns an output while the body runs."""
    names: list[str] = []

    def watched(name: str, hook: Callable[..., Any], *args: Any) -> Any:
        if (output := hook(*args)) is not None and name not in names:
            names.append(name)
        return output

    parts = [] if module is None else module.named_modules()
    hooks = [(name, part._forward_hooks, key, hook) for name, part in parts for key, hook in _users_hooks(part).items()]
    for name, table, key, hook in hooks:
        table[key] = partial(watched, name, hook)
    try:
        yield names
    finally:
        for _, table, key, hook in hooks:
            if key in table:
                table[key] = hook


def require_hooks(module: nn.Module, names: Sequence[str]) -> None:
    for name in names:
        if not module.get_submodule(name)._forward_hooks:
            raise ValueError(
                f"the head was fitted with a forward hook that changed the output of features{'.' * bool(name)}{name}, "
                "and it has none now; register the same hook again, or refit with pooling=, which is saved"
            )
