"""Parsing one column of a table, chunk by chunk, into numbers and words."""

import re
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchsketch.cli.readers.labels import MISSING_NUMBERS, quoted, tidy
from torchsketch.cli.readers.table_layout import MAYBE_THOUSANDS

MOST_CATEGORIES = 1000
_NOT_KNOWN = {"unknown", "missing", "n.a.", "not available", "--"}  # a gap among measurements, but otherwise a category
_TRUTHS = {"true": 1.0, "false": 0.0}
_NUMBER = r"^[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|(?i:inf(inity)?))$"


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

    def spelt(self, verbatim: bool) -> tuple[list[str], np.ndarray]:
        """Return the distinct cells as text, with "" for an empty one, and each row's place among them.

        Unless `verbatim`, which needs `keeps_text`, cells that are equal as floats are one.
        """
        if verbatim:
            import pyarrow as pa

            encoded = pa.chunked_array(self._texts).fill_null("").combine_chunks().dictionary_encode()
            distinct, places = np.unique([_code(cell) for cell in encoded.dictionary.to_pylist()], return_inverse=True)
            return distinct.tolist(), places[encoded.indices.to_numpy()]
        places, others = self.codes.astype(np.int64), self.codes < 0
        values, among_values = np.unique(self.numbers[others], return_inverse=True)
        places[others] = len(self.words) + among_values
        names = [*self.words, *("" if value != value else f"{value:.15g}" for value in values)]
        used = np.bincount(places, minlength=len(names)) > 0
        return [name for name, is_used in zip(names, used, strict=True) if is_used], (used.cumsum() - 1)[places]
