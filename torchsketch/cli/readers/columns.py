"""From a table's cells to numbers: categories become one-hot, and an empty cell the median and an indicator."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from torchsketch.cli.readers.cells import MOST_CATEGORIES, Cells
from torchsketch.cli.readers.labels import MISSING_NUMBERS, quoted

_FEW_VALUES = 20  # distinct numbers, beyond which a column holds measurements rather than codes
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?([-/.]\d\d?)?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|\d\d?[- ][^\W\d]{3,9}\.?[- ]\d\d(\d\d)?|"
    r"[^\W\d]{3,9}\.? \d\d?, \d{4})([T ].*)?|\d\d?:\d\d(:\d\d)?.*"
)
_DRESSED_NUMBER = re.compile(r"\(?[-+−]?[$€£¥]? ?[-+]?\d[\d.,'\s]*[$€£¥%-]?\)?")
_WITH_A_UNIT = re.compile(r"[-+−]?\d[\d.,]* ?([^\d\s.,+-]\D{0,11}[23]?)")
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|idx|index|row|key|no|nr|number)\.?$)|[a-z]I[Dd]$")


@dataclass(frozen=True)
class Encoding:
    """How one column becomes features. It is saved with a model, as a mapping of these fields."""

    name: str
    median: float | None = None  # that an empty cell gets; None refuses one
    indicator: bool = False
    categories: list[str] | None = None
    length: int | None = None  # of each cell's list of numbers
    verbatim: bool = False  # whether categories go by their text, so that 3.1 and 3.10 are two

    @property
    def features(self) -> list[str]:
        if self.categories is not None:
            return [f"{self.name}={category}" for category in self.categories]
        if self.length is not None:
            return [f"{self.name}[{place}]" for place in range(self.length)]
        return [self.name, f"{self.name} is empty"] if self.indicator else [self.name]

    def write(self, cells: Cells, out: np.ndarray) -> None:
        """`out` holds zeros."""
        if self.categories is not None:
            names, places = cells.spelt(self.verbatim)
            known = {name: place for place, name in enumerate(self.categories)}
            columns = np.array([known.get(name, -1) for name in names])[places]
            out[columns >= 0, columns[columns >= 0]] = 1
            if new := [name for name in names if name not in known]:
                shown = ", ".join(map(quoted, new[:5]))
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
    words = [word for word in words if word.lower() not in MISSING_NUMBERS]
    return 2 * sum(bool(pattern.fullmatch(word)) for word in words) > len(words)


def _numbers_the_rows(cells: Cells) -> bool:
    """Return whether the column is a row id by its values and its name. If only its values say so, warn."""
    first = cells.numbers[:1000]
    if (first % 1).any() or len(np.unique(first)) < len(first):  # which saves sorting most columns
        return False
    values, named = np.sort(cells.numbers), bool(_ID_NAME.search(cells.name))
    if len(values) < 20 or (values % 1).any() or not np.diff(values).all():
        return False
    if not named and values[-1] - values[0] < 1.1 * len(values):
        warnings.warn(
            f"column {cells.name!r} seems to number the rows; if so, leave it out with --ignore", stacklevel=2
        )
    return named


def _median(numbers: np.ndarray) -> float:
    """Return what `np.median` does, from one partition in place where that takes three."""
    half = len(numbers) // 2
    numbers.partition(half)
    return float(numbers[half] if len(numbers) % 2 else (numbers[:half].max() + numbers[half]) / 2)


def _has_one_unit(words: Collection[str]) -> bool:
    """Whether many different words are numbers that all end alike, as "12 kg" and "7.5 kg" do."""
    units = Counter(match[1] for match in map(_WITH_A_UNIT.fullmatch, words) if match)
    return max(units.values(), default=0) > max(_FEW_VALUES, 0.9 * len(words))


def _holds_measurements(cells: Cells, numbers: np.ndarray, n_words: int) -> bool:
    """Whether a column with `n_words` cells of text is meant to hold numbers all the same."""
    if 20 * n_words < len(numbers) or _mostly(_DRESSED_NUMBER, cells.words) or _has_one_unit(cells.words):
        return True
    return len(np.unique(numbers)) > _FEW_VALUES and (n_words < len(numbers) or len(cells.words) <= 3)


def _one_hot(cells: Cells, was_asked_for: bool) -> tuple[Encoding, list[str]]:
    names, places = cells.spelt(cells.keeps_text)
    commonest = names[np.bincount(places).argmax()]
    if not was_asked_for and len(names) > min(MOST_CATEGORIES, max(len(places) // 2, _FEW_VALUES)):
        count = f"over {MOST_CATEGORIES:,}" if len(names) > MOST_CATEGORIES else len(names)
        what = f"has {count} different texts in {len(places):,} rows, such as {quoted(commonest)}"
        raise cells.fault(f"{what}, which are too many to be taken for categories", may_be_categories=True)
    spellings = defaultdict(list)
    for name in names:
        spellings[" ".join(name.casefold().split())].append(name)
    remarks = [f"is one-hot in {len(names):,} categories, such as {quoted(commonest)}"]
    for alike in [alike for alike in spellings.values() if len(alike) > 1][:3]:
        remarks.append(f"has both {' and '.join(map(quoted, alike[:3]))}, which are kept as separate categories")
    return Encoding(cells.name, categories=sorted(names), verbatim=cells.keeps_text), remarks


def choose_encoding(cells: Cells, categorical: bool) -> tuple[Encoding | None, list[str]]:
    """Return the column's encoding, or None to leave it out, and what the user should be told of that column."""
    if cells.numbers.ndim > 1:
        return Encoding(cells.name, length=cells.numbers.shape[1]), []
    if categorical and not cells.is_dates:
        return _one_hot(cells, was_asked_for=True)
    numbers, n_words = cells.numbers[~np.isnan(cells.numbers)], int(cells.has_word().sum())
    if cells.is_dates or (n_words >= len(numbers) and _mostly(_DATE, cells.words)):
        return None, ["is left out, as it holds dates or times; make numbers of them to use them"]
    if n_words and not _holds_measurements(cells, numbers, n_words):
        return _one_hot(cells, was_asked_for=False)
    has_gaps = len(numbers) < len(cells.checked_numbers(may_be_empty=True))
    if not len(numbers):
        return None, ["is left out, as it is empty"]
    if not has_gaps and _numbers_the_rows(cells):
        return None, ["is left out, as it is an id"]
    median = _median(numbers)
    marks = f" or {', '.join(map(quoted, list(cells.words)[:3]))}" if cells.words else ""
    remarks = [f"has empty cells{marks}, which get {median:g} and an indicator"] if has_gaps else []
    return Encoding(cells.name, median, has_gaps), remarks
