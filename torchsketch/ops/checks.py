"""Checks of settings, with messages that name the cause and the valid choices."""

import difflib
import functools
import inspect
import math
import threading
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, ParamSpec

P = ParamSpec("P")


class ConvergenceWarning(UserWarning):
    """A fit returned weights that are not as near the optimum as was asked."""


_filters = threading.RLock()


@contextmanager
def silenced(message: str) -> Iterator[None]:
    """Ignore a warning of torch's. The filters belong to the process, so threads take turns."""
    with _filters, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    near = difflib.get_close_matches(str(value), choices, n=1)
    hint = f" (did you mean {near[0]!r}?)" if near else ""
    raise ValueError(f"unknown {name} {value!r}{hint}; choose from {', '.join(map(repr, choices))}")


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}")
    return float(value)


def check_int(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def check_optional_int(name: str, value: Any) -> int | None:
    return None if value is None else check_int(name, value)


def suggests_keywords(function: Callable[P, None]) -> Callable[P, None]:
    """Answer a misspelt keyword with the nearest one, and leave the signature as it is."""
    names = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> None:
        try:
            for name in keywords:
                one_of("keyword", name, names)
        except ValueError as error:
            raise TypeError(str(error)) from None
        function(*args, **keywords)

    return checked
