"""From a table's cells to numbers: categories become one-hot, and an empty cell the median and an indicator."""

import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchsketch.cli.labels import tidy

_MOST_CATEGORIES = 1000
_EMPTY = {"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "?", "-", "."}  # among numbers
_TRUTHS = {"true": 1.0, "false": 0.0}
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?([-/.]\d\d?)?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|\d\d?[- ][^\W\d]{3,9}\.?[- ]\d\d(\d\d)?|"
    r"[^\W\d]{3,9}\.? \d\d?, \d{4})([T ].*)?|\d\d?:\d\d(:\d\d)?.*"
)
_DRESSED_NUMBER = re.compile(r"\(?[-+−]?[$€£¥]? ?[-+]?\d[\d.,'\s]*[$€£¥%]?\)?")
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|idx|index|row|key|no|nr|number)\.?$)|[a-z]I[Dd]$")


class Cells:
    """One column, gathered chunk by chunk. A cell is a number, or one of `words`, or empty."""

    def __init__(self, name: str, path: Path, decimal: str, known: Collection[str] = ()) -> None:
        self.name, self.path, self._decimal, self.is_dates = name, path, decimal, False
        self.words = {word: code for code, word in enumerate(known)}
        self._numbers: list[np.ndarray] = []
        self._codes: list[np.ndarray] = []

    def add(self, column: Any) -> None:
        import pandas as pd

        codes = np.broadcast_to(np.int32(-1), len(column))
        first = None if column.dtype.kind != "O" or column.isna().all() else column.dropna().iloc[0]
        if column.dtype.kind in "biuf":
            numbers = column.to_numpy(np.float64, na_value=np.nan)
        elif isinstance(first, np.ndarray | list):
            numbers = self._vectors(column)
        else:
            places, distinct = pd.factorize(column)
            words = pd.Series([tidy(str(value)) for value in distinct], dtype=object)
            text = words.str.replace("−", "-")
            text = text if self._decimal == "." else text.str.translate(str.maketrans(",.", ".,"))
            values = pd.to_numeric(text, errors="coerce").fillna(words.str.lower().map(_TRUTHS)).to_numpy(np.float64)
            own = [
                self._code(word) if word and value != value else -1 for word, value in zip(words, values, strict=True)
            ]
            numbers, codes = np.append(values, np.nan)[places], np.array([*own, -1], np.int32)[places]
            self.is_dates |= column.dtype.kind in "Mm"
        self._numbers.append(numbers)
        self._codes.append(codes)

    def _code(self, word: str) -> int:
        """Words beyond any number of categories are not kept apart, so that free text takes no room."""
        return (
            self.words.setdefault(word, len(self.words))
            if len(self.words) <= 2 * _MOST_CATEGORIES
            else self.words.get(word, len(self.words) - 1)
        )

    def _vectors(self, column: Any) -> np.ndarray:
        try:
            vectors = np.stack(column.to_numpy()).astype(np.float64).reshape(len(column), -1)
        except (TypeError, ValueError):
            vectors = None
        if vectors is None or (self._numbers and vectors.shape[1:] != self._numbers[0].shape[1:]):
            raise self.fault("holds lists that are not all numbers, and of one length")
        return vectors

    @cached_property
    def numbers(self) -> np.ndarray:
        parts, self._numbers = self._numbers, []
        return np.concatenate(parts)

    @cached_property
    def codes(self) -> np.ndarray:
        return np.concatenate(self._codes) if self.words else np.broadcast_to(np.int32(-1), len(self.numbers))

    def fault(self, what: str) -> ValueError:
        return ValueError(f"column {self.name!r} of {self.path} {what}; mend it, or leave it out with --ignore")

    def real_words(self) -> np.ndarray:
        """Mark the cells whose word does not stand for a missing number."""
        return np.array([*(word.lower() not in _EMPTY for word in self.words), False])[self.codes]

    def checked_numbers(self, may_be_empty: bool) -> np.ndarray:
        faults = {
            "holds text among numbers, such as {!r} in row {}": self.real_words(),
            "has an infinite cell in row {1}": np.isinf(self.numbers),
        }
        if not may_be_empty:
            faults["has an empty cell in row {1}"] = np.isnan(self.numbers)
        for message, wrong in faults.items():
            if wrong.any():
                row = int(wrong.reshape(len(wrong), -1).any(1).argmax())
                raise self.fault(message.format([*self.words, ""][self.codes[row]], row + 1))
        return self.numbers

    def spelt(self) -> tuple[list[str], np.ndarray]:
        """Return the distinct cells as text, with "" for an empty one, and each row's place among them."""
        values, places = np.unique(self.numbers, return_inverse=True)
        names = [*self.words, *("" if value != value else f"{value:.15g}" for value in values)]
        used, places = np.unique(np.where(self.codes < 0, len(self.words) + places, self.codes), return_inverse=True)
        return [names[place] for place in used], places


@dataclass(frozen=True)
class Encoding:
    """How one column becomes features. It is saved with a model, as a mapping of these fields."""

    name: str
    median: float | None = None  # that an empty cell gets; None refuses one
    indicator: bool = False
    categories: list[str] | None = None
    length: int | None = None  # of each cell's list of numbers

    @property
    def features(self) -> list[str]:
        if self.categories is not None:
            return [f"{self.name}={category}" for category in self.categories]
        if self.length is not None:
            return [f"{self.name}[{place}]" for place in range(self.length)]
        return [self.name, f"{self.name} is empty"] if self.indicator else [self.name]

    def note(self) -> str | None:
        if self.categories is not None:
            return f"column {self.name!r} is one-hot in {len(self.categories)} categories"
        return (
            f"column {self.name!r} has empty cells, which get {self.median:g} and an indicator"
            if self.indicator
            else None
        )

    def write(self, cells: Cells, out: np.ndarray) -> None:
        """`out` holds zeros."""
        if self.categories is not None:
            (names, places), known = cells.spelt(), {name: place for place, name in enumerate(self.categories)}
            columns = np.array([known.get(name, -1) for name in names])[places]
            out[columns >= 0, columns[columns >= 0]] = 1
            if new := [name for name in names if name not in known]:
                shown = ", ".join(map(repr, new[:5]))
                warnings.warn(
                    f"column {self.name!r} of {cells.path} has the new {shown}; such rows get no category",
                    stacklevel=2,
                )
            return
        numbers = cells.checked_numbers(self.median is not None).reshape(len(out), -1)
        if numbers.shape[1] != (self.length or 1):
            raise cells.fault(f"has {numbers.shape[1]} numbers a cell, and had {self.length or 1} in training")
        out[:, : numbers.shape[1]] = np.where(np.isnan(numbers), self.median or 0, numbers)
        if self.indicator:
            out[:, 1] = np.isnan(numbers[:, 0])


def _mostly(pattern: re.Pattern[str], words: Collection[str]) -> bool:
    words = [word for word in words if word.lower() not in _EMPTY]
    return 2 * sum(bool(pattern.fullmatch(word)) for word in words) > len(words)


def _numbers_the_rows(cells: Cells) -> bool:
    """Warn of a column that may, and say whether its name leaves no doubt."""
    values, named = np.sort(cells.numbers), bool(_ID_NAME.search(cells.name))
    if len(values) < 20 or (values % 1).any() or not np.diff(values).all():
        return False
    if not named and values[-1] - values[0] < 1.1 * len(values):
        warnings.warn(
            f"column {cells.name!r} seems to number the rows; if so, leave it out with --ignore", stacklevel=2
        )
    return named


def choose_encoding(cells: Cells) -> Encoding | str:
    """Return the column's encoding, or why it is left out."""
    numbers = cells.numbers
    if numbers.ndim > 1:
        return Encoding(cells.name, length=numbers.shape[1])
    if cells.is_dates or _mostly(_DATE, cells.words):
        return "holds dates or times, which are no categories; make numbers of them to use them"
    known, words = numbers[~np.isnan(numbers)], int(cells.real_words().sum())
    if not (words or len(known)):
        return "is empty"
    strays = words < len(known) and (20 * words < len(known) or len(np.unique(known)) > 20)
    if not words or strays or _mostly(_DRESSED_NUMBER, cells.words):
        cells.checked_numbers(may_be_empty=True)
        if len(known) == len(numbers) and _numbers_the_rows(cells):
            return "is an id"
        return Encoding(cells.name, float(np.median(known)), len(known) < len(numbers))
    categories = sorted(cells.spelt()[0])
    if len(categories) > min(_MOST_CATEGORIES, max(len(numbers) // 2, 20)):
        count = f"over {_MOST_CATEGORIES:,}" if len(categories) > _MOST_CATEGORIES else len(categories)
        raise cells.fault(f"has {count} different texts in {len(numbers):,} rows, too many to be categories")
    return Encoding(cells.name, categories=categories)
