"""LIBSVM files, read by scikit-learn."""

import io
import re
from collections.abc import Iterator
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np

from torchsketch.cli.text_files import encoding_of, needs, open_bytes, open_text, plain_suffix

SUFFIXES = (".svm", ".libsvm", ".svmlight")
_WIDEST = 1 << 28  # columns: beyond this, the weights alone would take gigabytes an output
_NO_ENTRIES = re.compile(rb"#.*|[-+.\d, ]*")  # a comment, a blank line, or labels alone
_ENTRIES = re.compile(rb"([-+.\deE,]+( qid:\d+)?[ \t]+)?\d+:[-+.\deE]+(\s|$)")
_COUNTS = re.compile(rb"\d+ \d+ \d+\s*")  # of rows, columns and labels, above the sets for extreme classification
_TAGGED = re.compile(rb"[-+.\d]+,|[ \t]+\d+:")  # a line with several labels, or none
_SPACED_LABELS = re.compile(rb"[ \t]*[-+.\d]+([ \t,]+[-+.\d]+(?=[\s,]|$))+([ \t]*,)?")


def _with_plain_labels(line: bytes) -> bytes:
    """scikit-learn takes a list of labels only if commas alone part them."""
    match = _SPACED_LABELS.match(line)
    return b",".join(match[0].replace(b",", b" ").split()) + line[match.end() :] if match else line


def is_libsvm(path: Path) -> bool:
    """They often have no suffix, so look at the first lines."""
    with open_bytes(path) as file:
        lines = [line.strip() for line in file.read(4096).splitlines()]
    lines = lines[bool(lines and _COUNTS.fullmatch(lines[0])) :]
    lines = [_with_plain_labels(line) if b":" in line else line for line in lines]
    first = next((line for line in lines if not _NO_ENTRIES.fullmatch(line)), b"")
    return plain_suffix(path) in SUFFIXES or bool(_ENTRIES.match(first))


class _Lines(io.RawIOBase):
    """What scikit-learn takes for a file: plain lines of bytes, whatever the encoding and the line ends were."""

    def __init__(self, path: Path) -> None:
        self._path, self._encoding = path, encoding_of(path)

    def __iter__(self) -> Iterator[bytes]:
        with open_text(self._path, self._encoding) as file:
            yield from map(_with_plain_labels, dropwhile(_COUNTS.fullmatch, map(str.encode, file)))


def read_libsvm(path: Path, notes: dict[str, Any]) -> tuple[Any, np.ndarray, dict[str, Any]]:
    """Return the rows, the labels, and notes by which other files are read alike.

    A file does not say how wide it is, and a column that training never saw has no weight, so it is cut off. Where
    rows have several labels, those become a table of 0 and 1, with a column for each of the `tags`.
    """
    tags, first, lines = notes.get("tags"), notes.get("first_index"), _Lines(path)
    tagged = bool(tags) or any(map(_TAGGED.match, lines))
    read = needs("sklearn.datasets", path).load_svmlight_file
    too_wide = ValueError(f"{path} has a column index over {_WIDEST:,}; hash its features into fewer columns")
    try:
        rows, labels = read(lines, dtype=np.float32, zero_based=True, multilabel=tagged)
    except OverflowError:
        raise too_wide from None
    except ValueError as error:
        raise ValueError(f"cannot read {path} as LIBSVM: {error}") from None
    if not rows.shape[0]:
        raise ValueError(f"{path} has no rows")
    uses_zero = bool((rows.indices == 0).any())
    if first and uses_zero:
        raise ValueError(f"{path} numbers its columns from 0, but the training file did from 1")
    first = int(not uses_zero) if first is None else first
    if (width := notes.get("width") or rows.shape[1] - first) > _WIDEST:
        raise too_wide
    rows = rows[:, first : first + width]
    rows.resize(rows.shape[0], width)
    if tagged:
        tags = tags or sorted(set().union(*labels))
        labels = needs("sklearn.preprocessing", path).MultiLabelBinarizer(classes=tags).fit_transform(labels)
    labels = labels.astype(np.int64) if (labels % 1 == 0).all() else labels
    return rows, labels, {"first_index": first, "width": width, "tags": tags}
