"""From a table's cells to numbers: categories become one-hot, and an empty cell the median and an indicator."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchsketch.cli.labels import MISSING_NUMBERS, quoted, tidy
from torchsketch.cli.table_layout import MAYBE_THOUSANDS

MOST_CATEGORIES = 1000
_NOT_KNOWN = {"unknown", "missing", "n.a.", "not available", "--"}  # a gap among measurements, but otherwise a category
_TRUTHS = {"true": 1.0, "false": 0.0}
_NUMBER = r"^[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|(?i:inf(inity)?))$"

_FEW_VALUES = 20  # distinct numbers, beyond which a column holds measurements rather than codes
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?([-/.]\d\d?)?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|\d\d?[- ][^\W\d]{3,9}\.?[- ]\d\d(\d\d)?|"
    r"[^\W\d]{3,9}\.? \d\d?, \d{4})([T ].*)?|\d\d?:\d\d(:\d\d)?.*"
)
_DRESSED_NUMBER = re.compile(r"\(?[-+−]?[$€£¥]? ?[-+]?\d[\d.,'\s]*[$€£¥%-]?\)?")
_WITH_A_UNIT = re.compile(r"[-+−]?\d[\d.,]* ?([^\d\s.,+-]\D{0,11}[23]?)")
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|idx|index|row|key|no|nr|number)\.?$)|[a-z]I[Dd]$")


# Parsing one column of a table, chunk by chunk, into numbers and words.


def _plain_numbers(text: Any) -> np.ndarray | None:
    """Return a pyarrow array of strings as numbers, if every cell is a number or null."""
    import pyarrow as pa

    with suppress(pa.ArrowInvalid):
        text[:64].cast(pa.float64())  # a cast that fails is slow, so a few cells go first
        numbers = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        return numbers if np.isnan(numbers).sum() == text.null_count else None  # "NaN" may be a category
    return None


def _numbers_among_words(text: Any, decimal_mark: str) -> np.ndarray:
    """Return the number in each cell of a pyarrow array of strings, and NaN where there is none."""
    import pyarrow as pa
    import pyarrow.compute as pc

    text = pc.utf8_trim_whitespace(text)
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring(pc.utf8_trim(text, "\ufeff\u200b"), "−", "-")
    if decimal_mark == ",":  # a point is then no part of a number
        text = pc.replace_substring(pc.replace_substring(text, ".", "_"), ",", ".")
    numbers = pc.if_else(pc.match_substring_regex(text, _NUMBER), pc.ascii_ltrim(text, "+"), None)
    return np.array(numbers.cast(pa.float64()).to_numpy(zero_copy_only=False))


def _code(cell: str) -> str:
    """Return a category's text. Truth values, and whole numbers that were saved as floats, have one spelling."""
    cell = tidy(cell)
    return f"{_TRUTHS[cell.lower()]:g}" if cell.lower() in _TRUTHS else re.sub(r"^(-?\d+)[.,]0$", r"\1", cell)


class Cells:
    """One column. A cell is a number, or one of `words`, or empty.

    `known` words are kept apart for certain. Of the others, only the first `most_words` are, so that free text takes no
    room. `remedy` replaces the usual advice in errors. A column that may hold categories `keeps_text`, as does one that
    begins with words.
    """

    def __init__(
        self,
        name: str,
        path: Path,
        decimal_mark: str,
        known: Collection[str] = (),
        most_words: float = 2 * MOST_CATEGORIES,
        remedy: str | None = None,
        keeps_text: bool = False,
    ) -> None:
        self.keeps_text = keeps_text
        self._texts: list[Any] = []
        self.name, self.path, self.is_dates = name, path, False
        self.words = {word: code for code, word in enumerate(known)}
        self._decimal_mark = decimal_mark
        self._most_words = len(known) + most_words
        self._remedy = remedy
        self._numbers: list[np.ndarray] = []
        self._codes: list[np.ndarray] = []

    def add(self, column: Any) -> None:
        """Add a pyarrow array of cells."""
        import pyarrow as pa

        column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
        column = column.storage if isinstance(column, pa.ExtensionArray) else column
        kind, codes = column.type, np.broadcast_to(np.int32(-1), len(column))
        if pa.types.is_nested(kind):
            numbers = self._vectors(column)
        elif pa.types.is_temporal(kind):
            numbers, self.is_dates = np.full(len(column), np.nan), True
        elif pa.types.is_primitive(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
            numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        else:
            if kind not in (pa.string(), pa.large_string()):  # such as bytes
                column = pa.array([None if cell is None else str(cell) for cell in column.to_pylist()], pa.string())
            plain = _plain_numbers(column) if self._decimal_mark == "." else None
            numbers, codes = self._parsed(column) if plain is None else (plain, codes)
        self._numbers.append(numbers)
        self._codes.append(codes)
        if len(self._numbers) == 1 and any(word.lower() not in MISSING_NUMBERS for word in self.words):
            self.keeps_text = True
        if self.keeps_text and numbers.ndim == 1:
            self._texts.append(column.cast(pa.string()))

    def _parsed(self, column: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's number or NaN, and its word's code or −1. Each distinct cell is looked at once."""
        import pyarrow as pa
        import pyarrow.compute as pc

        encoded = column.dictionary_encode()
        distinct = encoded.dictionary
        numbers = _numbers_among_words(distinct, self._decimal_mark)
        codes = np.full(len(distinct), -1, np.int32)
        others = np.flatnonzero(np.isnan(numbers))
        first, rest = np.split(others, [int(min(self._most_words + len(self.words), len(others)))])
        for place, word in zip(first, map(tidy, distinct.take(first).to_pylist()), strict=True):
            if word.lower() in _TRUTHS:
                numbers[place] = _TRUTHS[word.lower()]
            elif word:
                codes[place] = self._code(word)
        if len(rest):
            found = pc.index_in(pc.utf8_trim_whitespace(distinct.take(rest)), pa.array(list(self.words), distinct.type))
            codes[rest] = found.fill_null(len(self.words) - 1).to_numpy()
        places = encoded.indices.fill_null(-1).to_numpy()
        return np.append(numbers, np.nan)[places], np.append(codes, np.int32(-1))[places]

    def _code(self, word: str) -> int:
        if len(self.words) <= self._most_words:
            return self.words.setdefault(word, len(self.words))
        return self.words.get(word, len(self.words) - 1)

    def _vectors(self, column: Any) -> np.ndarray:
        try:
            vectors = np.stack(column.to_numpy(zero_copy_only=False)).astype(np.float64).reshape(len(column), -1)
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

    def fault(self, what: str, may_be_categories: bool = False) -> ValueError:
        one_hot = ", one-hot it with --categorical" if may_be_categories else ""
        remedy = self._remedy or f"mend it{one_hot}, or leave it out with --ignore"
        return ValueError(f"column {quoted(self.name)} of {self.path} {what}; {remedy}")

    def has_word(self, other_than: Collection[str] = MISSING_NUMBERS) -> np.ndarray:
        """Mark the cells that hold a word, by default one that does not stand for a missing number."""
        if not self.words:
            return np.zeros(len(self.numbers), bool)
        return np.array([*(word.lower() not in other_than for word in self.words), False])[self.codes]

    def checked_numbers(self, may_be_empty: bool) -> np.ndarray:
        if (wrong := self.has_word(MISSING_NUMBERS | _NOT_KNOWN)).any():
            row = int(wrong.argmax())
            word = list(self.words)[self.codes[row]]
            doubt = ", whose mark may be for decimals or thousands" if MAYBE_THOUSANDS.fullmatch(word) else ""
            raise self.fault(f"holds text among numbers, such as {quoted(word)} in row {row + 1}{doubt}", True)
        for what, wrong in (("an infinite", np.isinf(self.numbers)), ("an empty", np.isnan(self.numbers))):
            if wrong.any() and not (may_be_empty and what == "an empty"):
                raise self.fault(f"has {what} cell in row {wrong.reshape(len(wrong), -1).any(1).argmax() + 1}")
        return self.numbers

    @cached_property
    def _distinct_texts(self) -> tuple[list[str], np.ndarray]:
        import pyarrow as pa

        encoded = pa.chunked_array(self._texts).combine_chunks().dictionary_encode("encode")
        texts = [_code(cell or "") for cell in encoded.dictionary.to_pylist()]
        distinct, places = np.unique(texts, return_inverse=True)
        return distinct.tolist(), places[encoded.indices.to_numpy()]

    def spelt(self, verbatim: bool) -> tuple[list[str], np.ndarray]:
        """Return the distinct cells as text, with "" for an empty one, and each row's place among them.

        Unless `verbatim`, which needs `keeps_text`, cells that are equal as floats are one.
        """
        if verbatim:
            return self._distinct_texts
        places, others = self.codes.astype(np.int64), self.codes < 0
        values, among_values = np.unique(self.numbers[others], return_inverse=True)
        places[others] = len(self.words) + among_values
        names = [*self.words, *("" if value != value else f"{value:.15g}" for value in values)]
        used = np.bincount(places, minlength=len(names)) > 0
        return [name for name, is_used in zip(names, used, strict=True) if is_used], (used.cumsum() - 1)[places]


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
                    f"column {self.name!r} of {cells.path} has the new {shown}; such rows get no category", stacklevel=2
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
