"""Labels in a text file, and matching labels across files. What is ambiguous is refused, never shifted or split."""

import csv
import difflib
import io
import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from torchsketch.cli.text_files import read_text

_HEADERS = ("label", "labels", "target", "targets")
_MISSING, _MISSING_NUMBER = ("", "nan", "<na>", "#n/a"), ("na", "n/a", "null", "none", "?")  # "NA" can name a class
MISSING_NUMBERS = frozenset({*_MISSING, *_MISSING_NUMBER, "-", "."})  # in a table's column of numbers
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_WHOLE = re.compile(r"[-+]?((0|[1-9]\d{0,14})(\.0*)?|\d\.\d{6,}e\+0\d)")  # the last as NumPy and MATLAB write one


def _number(label: Any) -> Decimal | None:
    text = str(label).replace("−", "-")
    return Decimal(text) if _NUMBER.fullmatch(text) else None


def tidy(label: str) -> str:
    return unicodedata.normalize("NFC", label.strip().strip("\ufeff\u200b\x1a"))


def quoted(cell: str) -> str:
    """Return a cell as a message shows it. A long one is cut short."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "…")


def missing_labels(labels: Sequence[str]) -> list[bool]:
    others = {label for label in set(labels) if label.lower() not in _MISSING + _MISSING_NUMBER}
    numbers = len(others) > 1 and all(_number(label) is not None for label in others)
    return [label.lower() in (_MISSING + _MISSING_NUMBER if numbers else _MISSING) for label in labels]


def _bare(label: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", label.casefold()))


def _warn_of_strays(counts: dict[str, int], path: Path) -> None:
    """Name a rare label that is a common one in another letter case, or but for a slip."""
    common = {_bare(label): label for label in sorted(counts, key=counts.__getitem__) if counts[label] >= 5}
    for label in [label for label, count in counts.items() if 5 * count <= max(counts.values())][:200]:
        slips = (
            difflib.get_close_matches(_bare(label), common, 1, 0.8) if counts[label] <= 2 and label.isalpha() else []
        )
        usual = common.get(_bare(label)) or (common[slips[0]] if slips else label)
        if _bare(label) and counts[usual] >= 5 * counts[label]:
            warnings.warn(
                f"{path} has the label {label!r} in {counts[label]} of its rows, and {usual!r} in {counts[usual]:,}; "
                "they are kept as separate classes",
                stacklevel=2,
            )


def _lines(path: Path) -> list[tuple[int, str]]:
    """Return the lines that are not blank, numbered. A cell that is there but empty gives ""."""
    text = re.sub(r"(?m)^[ \t]+$", "", read_text(path))
    reader, lines = csv.reader(io.StringIO(text), skipinitialspace=True), []
    try:
        for line in reader:
            cells = [part for cell in line for part in map(tidy, cell.split("\t")) if part]
            if len(cells) > 1:
                raise ValueError(
                    f"line {reader.line_num} of {path} has {len(cells)} columns; give one label a line, with no id "
                    "column and with a point for decimals"
                )
            if cells or line == [""]:
                lines.append((reader.line_num, cells[0].rstrip(";") if cells else ""))
    except csv.Error as error:
        raise ValueError(f"cannot read line {reader.line_num} of {path}: {error}") from None
    return lines


def _refuse_an_id_column(path: Path, labels: list[str]) -> None:
    """Lines that all differ, but only in their first or last word, are ids beside labels."""
    words = [re.split(r"[\s;|:]+", label) for label in labels]
    if len(labels) < 4 or len(set(labels)) < len(labels) or min(map(len, words)) < 2:
        return
    for rest in (slice(1, None), slice(-1)):
        if 1 < len({tuple(line[rest]) for line in words}) < len(labels):
            raise ValueError(f"{path} seems to have an id column, as in {quoted(labels[-1])}; give one label a line")


def _is_like_a_header(labels: list[str]) -> bool:
    """Return whether the first line is unlike the others: text above numbers, or unique where they repeat."""
    first, rest = labels[0], Counter(labels[1:])
    if first in rest or _number(first) is not None or not rest:
        return False
    return all(_number(label) is not None for label in rest) or min(rest.values()) > 1


def read_label_lines(path: Path, count: int) -> np.ndarray:
    """Read one label a line, as text. One line too many at the top is a header."""
    lines = _lines(path)
    extra = len(lines) - count
    if extra > 1 and lines[extra - 1][1].lower() in _HEADERS:  # a title above the header
        lines = lines[extra - 1 :]
    labels = [label for _, label in lines]
    named = bool(labels) and labels[0] not in labels[1:] and _number(labels[0]) is None
    if named and (len(labels) == count + 1 or labels[0].lower() in _HEADERS):
        lines, labels, named = lines[1:], labels[1:], False
    for (number, _), missing in zip(lines, missing_labels(labels), strict=True):
        if missing:
            raise ValueError(f"line {number} of {path} has no label; give every row one, or leave the row out")
    steps = np.diff([number for number, _ in lines])
    gaps = np.flatnonzero(steps != steps.min()) if len(steps) else steps
    blank = f"; line {lines[gaps[0]][0] + 1} is empty" if len(gaps) else ""
    if len(labels) != count:
        header = f"; if {quoted(labels[0])} is a header or a title, remove it" if len(labels) > count else ""
        raise ValueError(f"{path} has {len(labels)} labels, but there are {count} rows{header or blank}")
    _refuse_an_id_column(path, labels)
    if named and (blank or _is_like_a_header(labels)):
        raise ValueError(
            f"the first line of {path}, {quoted(labels[0])}, looks like a header, but then a label is missing{blank}. "
            "If it is a label, put the line 'label' above it"
        )
    return np.array(labels)


def as_numbers(labels: np.ndarray, path: Path) -> np.ndarray:
    try:
        return np.char.replace(labels, "−", "-").astype(np.float64)
    except ValueError as error:
        raise ValueError(f"{path} must hold numbers for this model: {error}") from None


def as_classes(labels: np.ndarray, path: Path, ignore_index: int | None) -> np.ndarray:
    """Return text labels with one spelling for each whole number: 1, 1.0 and +1e0 are one class.

    Leading zeros and other decimals may be codes, so those stay apart, with a warning.
    """
    names, places = np.unique(labels, return_inverse=True)
    spellings = defaultdict(list)
    for name in names.tolist():
        spellings[_number(name)].append(name)
    if None in spellings:
        _warn_of_strays(dict(zip(names.tolist(), np.bincount(places).tolist(), strict=True)), path)
        return labels
    if ignore_index in spellings:  # only a number is ignored
        values = as_numbers(labels, path)
        return values.astype(np.int64) if (values % 1 == 0).all() else values
    merged: dict[str, str] = {}
    for value, alike in spellings.items():
        has_leading_zero = any(re.match(r"[-+]?0\d", name) for name in alike)
        if len(alike) > 1 and value is not None and value == int(value) and not has_leading_zero:
            merged |= dict.fromkeys(alike, min(alike, key=len))
        elif len(alike) > 1:
            warnings.warn(
                f"{path} spells one number as {' and '.join(map(repr, alike))}; they are kept as separate classes",
                stacklevel=2,
            )
    return np.array([merged.get(name, name) for name in names.tolist()])[places]


def remark_on_real_labels(labels: Any) -> str | None:
    """Say so if labels that are taken for classes look like measurements."""
    if labels is None or np.ndim(labels) != 1:
        return None
    numbers = [_number(name) for name in set(labels.tolist())]
    values = sorted(number for number in numbers if number is not None)
    if len(values) < max(len(numbers), 3):
        return None
    if all(value == int(value) for value in values) and (len(values) <= 20 or values[-1] <= len(values)):
        return None
    return (
        f"the labels are {len(values):,} different numbers from {values[0]:g} to {values[-1]:g}, and each is taken for "
        "a class; for a regression, pass --loss squared"
    )


def whole_numbers(labels: np.ndarray) -> np.ndarray:
    """Return a table's labels as integers, if all are whole numbers without leading zeros."""
    plain = labels.dtype.kind == "U" and all(
        _WHOLE.fullmatch(name) and float(name) % 1 == 0 for name in set(labels.tolist())
    )
    return labels.astype(np.float64).astype(np.int64) if plain else labels


def like_classes(labels: Any, classes: list[Any], ignore_index: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return test labels spelt as the model's classes are, and a weight for each that is 0 if it is ignored."""
    names, places = np.unique(np.asarray(labels).reshape(len(labels)), return_inverse=True)
    by_number = defaultdict(list)
    for name in classes:
        by_number[_number(int(name) if isinstance(name, bool) else name)].append(name)
    by_text, spelt, weights, unknown = {str(name): name for name in classes}, [], [], []
    for name in names.tolist():
        number = _number(int(name) if isinstance(name, bool) else name)
        alike = [by_text[str(name)]] if str(name) in by_text else by_number[number] if number is not None else []
        ignored = not alike and number is not None and number == ignore_index
        weights.append(float(not ignored))
        if len(alike) != 1 and not ignored:
            unknown.append(name)
        spelt.append(alike[0] if len(alike) == 1 else str(name) if isinstance(classes[0], str) else max(classes) + 1)
    if unknown and len(unknown) == len(names):
        raise ValueError(f"the labels are like {unknown[0]!r}, but the model's classes like {classes[0]!r}")
    if unknown:
        warnings.warn(
            f"the model has no class {', '.join(map(repr, unknown[:5]))}; such rows count as errors", stacklevel=2
        )
    return np.array(spelt)[places], np.array(weights)[places]
