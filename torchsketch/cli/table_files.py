"""Opening a text or Parquet table, to be read in chunks."""

import io
import re
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice, takewhile
from operator import itemgetter
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchsketch.cli.labels import tidy
from torchsketch.cli.table_layout import Dialect, Layout, detect_layout, looks_like_a_row
from torchsketch.cli.table_parser import BLANKS, Records, parse
from torchsketch.cli.text_files import is_compressed, needs, open_bytes, open_text, plain_suffix
from torchsketch.ops.devices import HOST, sizes

_COLUMNS_A_BLOCK = 1024  # beyond which a block of text grows with the table's width
_REPAIRS = {
    "short": "fewer cells than the table has columns, so the last ones are taken as empty; check that none has shifted",
    "quote": "a quote that is not closed, which is taken as part of the cell",
    "empty": "only empty cells, and no row is made of that",
}

SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".data", ".dat", ".test", ".parquet", ".pq")
_SAVED_INDEX = re.compile(r"Unnamed: 0(\.\d+)*")  # an index that pandas has read back, and saved again

Chunk = dict[int, Any]  # pyarrow arrays of equal length, by the place of their column


def _has_indented_quote(column: Any) -> bool:
    """Return whether a quoted cell follows blanks. pyarrow takes such quotes as plain characters."""
    import pyarrow.compute as pc

    indented = pc.starts_with(column, " ")
    return bool(indented.true_count and pc.match_substring_regex(column.filter(indented), '^ +"').true_count)


class TextRows:
    """Yields blocks of rows, each as a list of pyarrow arrays in which an empty cell is null.

    No row vanishes or shifts unannounced: a block that is not regular is taken record by record, so that each can be
    repaired and its line be named.
    """

    def __init__(self, path: Path, layout: Layout, keeps_empty_rows: bool) -> None:
        self._path, self._layout, self._keeps_empty_rows = path, layout, keeps_empty_rows
        self._syntax = Records(layout.delimiter)
        self.as_numbers: set[int] = set()  # columns that may come as float64, which is faster than casting their text
        self._repaired: dict[str, list[int]] = defaultdict(list)  # line numbers, by the kind of repair
        self._line = layout.skipped_lines  # the number of the last line that was parsed

    def remarks(self) -> list[str]:
        """Name the lines that have been repaired so far."""
        remarks = []
        for kind, lines in filter(itemgetter(1), self._repaired.items()):
            shown = ", ".join(f"line {line}" for line in lines[:3]) + (
                f" and {len(lines) - 3:,} more" if len(lines) > 3 else ""
            )
            remarks.append(f"{shown} of {self._path} {'have' if len(lines) > 1 else 'has'} {_REPAIRS[kind]}")
        return remarks

    def __iter__(self) -> Iterator[list[Any]]:
        size = 4 * sizes(HOST).copied * max(self._layout.n_columns, _COLUMNS_A_BLOCK) // _COLUMNS_A_BLOCK
        with open_text(self._path, self._layout.encoding) as file:
            deque(islice(file, self._layout.skipped_lines), maxlen=0)
            while text := file.read(size) + file.readline():
                n_lines = text.count("\n") + (text[-1] != "\n")
                if (columns := self._regular_block(text, n_lines)) is not None:
                    self._line += n_lines
                    yield columns
                elif columns := self._irregular_block(text, file):
                    yield columns

    def _parsed(self, text: str) -> Any:
        """Return a pyarrow table, or None if some row has too many or too few cells, or a word among its numbers."""
        with suppress(ValueError):
            return parse(text, self._layout.delimiter, self._layout.n_columns, self.as_numbers)
        return None

    def _regular_block(self, text: str, n_lines: int) -> list[Any] | None:
        """Return the columns if every line is blank or is one whole row; otherwise None."""
        import pyarrow.compute as pc

        delimiter, last_line = self._layout.delimiter, text[text.rfind("\n", 0, -1) + 1 :]
        if delimiter == BLANKS or not delimiter.isascii() or last_line.count('"') % 2:
            return None
        table = self._parsed(text)
        if self.as_numbers and (
            table is None or any(pc.any(pc.is_nan(table[place])).as_py() for place in self.as_numbers)
        ):
            self.as_numbers = set()  # some of those cells are words, such as "NA" or "NaN"
            table = self._parsed(text)
        if table is None:
            return None
        if not len(table) or (len(table) != n_lines and len(table) != sum(map(bool, text.split("\n")))):
            return None
        columns = [column.combine_chunks() for column in table.columns]
        if '"' in text and any(_has_indented_quote(column) for column in columns if column.type == "string"):
            return None
        empty = columns[0].is_null()
        for column in columns[1:]:
            if not empty.true_count:
                break
            empty = pc.and_(empty, column.is_null())
        return None if empty.true_count else columns

    def _irregular_block(self, text: str, file: IO[str]) -> list[Any]:
        """Return the columns. A short row is filled with empty cells, and one that has only those may be left out."""
        import pyarrow as pa
        import pyarrow.compute as pc

        if not (records := dict(self._records(deque(io.StringIO(text)), file))):
            return []
        rows, lines, n_columns = self._syntax.cells([*records.values()]), np.array([*records]), self._layout.n_columns
        starts, counts = rows.offsets.to_numpy()[:-1], np.diff(rows.offsets)
        has_text = pc.utf8_length(pc.utf8_trim_whitespace(rows.values)).fill_null(0).to_numpy() > 0
        filled = np.maximum.reduceat(np.arange(1, len(has_text) + 1) * has_text, starts) - starts
        if (too_long := lines[filled > n_columns]).size:
            raise ValueError(
                f"line {too_long[0]} of {self._path} has more cells than the table's {n_columns} columns; quote any "
                f"cell that holds {self._layout.delimiter!r}, or name another delimiter, such as --delimiter space"
            )
        is_short = counts < n_columns
        is_kept = (filled > 0) | (~is_short & self._keeps_empty_rows)
        self._repaired["empty"] += lines[~is_kept & ~is_short].tolist()
        self._repaired["short"] += [] if self._layout.is_ragged else lines[is_kept & is_short].tolist()
        places = (pa.array(starts[is_kept] + place, mask=counts[is_kept] <= place) for place in range(n_columns))
        return [rows.values.take(column) for column in places] if is_kept.any() else []

    def _records(self, waiting: deque[str], file: IO[str]) -> Iterator[tuple[int, str]]:
        """Yield the records of the `waiting` lines, each with its line's number. The last may run into the `file`."""

        def next_line() -> str:
            return waiting.popleft() if waiting else file.readline()

        while waiting:
            lines = self._syntax.take(next_line)
            if len(lines) > 1 and self._swallows_rows(lines):
                waiting.extendleft(reversed(lines[1:]))
                lines = [self._syntax.requoted(lines[0])]
                self._repaired["quote"].append(self._line + 1)
            if lines[0].strip(" \n\x1a"):
                yield self._line + 1, "".join(lines)
            self._line += len(lines)

    def _swallows_rows(self, lines: list[str]) -> bool:
        """Whether a record of several lines is really several rows, of which the first has a stray quote."""
        some = [self._syntax.glance(line) for line in lines[:50] if line.strip()]
        rows = sum(looks_like_a_row(cells, self._layout.is_numeric) for cells in some)
        return 2 * rows > len(some) or (rows > 0 and not self._syntax.is_well_quoted("".join(lines)))


@dataclass(frozen=True, kw_only=True)
class TableFile:
    """A table's columns. Without a header, their names are "0", "1" and so on.

    `chunks` takes the places of the columns to leave out, and of the features, whose numbers need not keep their
    spelling.
    """

    names: list[str]
    has_header: bool
    index: list[str]  # the columns that only name the rows
    decimal_marks: list[str]
    chunks: Callable[..., Iterator[Chunk]]
    remarks: Callable[[], list[str]]  # on guesses and repairs, complete once the chunks have been read
    is_ragged: bool = False


def _text_table(path: Path, dialect: Dialect, keeps_empty_rows: bool) -> TableFile:
    layout = detect_layout(path, dialect)
    rows = TextRows(path, layout, keeps_empty_rows)
    given = layout.header or [str(place) for place in range(layout.n_columns)]
    names = [name or f"column {place}, unnamed" for place, name in enumerate(given)]

    def chunks(unused: Collection[int], features: Collection[int] = ()) -> Iterator[Chunk]:
        rows.as_numbers = {
            place for place in features if layout.is_numeric[place] and layout.decimal_marks[place] == "."
        }
        for columns in rows:
            yield {place: column for place, column in enumerate(columns) if place not in unused}

    return TableFile(
        names=names,
        has_header=layout.header is not None,
        index=names[: len([*takewhile(lambda name: not name or _SAVED_INDEX.fullmatch(name), given)])],
        decimal_marks=layout.decimal_marks,
        chunks=chunks,
        remarks=lambda: layout.remarks + rows.remarks(),
        is_ragged=layout.is_ragged,
    )


def _parquet_chunks(file: Any, unused: Collection[int], features: Collection[int] = ()) -> Iterator[Chunk]:
    if not file.metadata.num_rows:
        return
    group = file.metadata.row_group(0)
    cells = sum(group.column(place).num_values for place in range(group.num_columns))
    places = {name: place for place, name in enumerate(file.schema_arrow.names) if place not in unused}
    for batch in file.iter_batches(max(sizes(HOST).tile * group.num_rows // max(cells, 1), 16), columns=list(places)):
        yield {place: batch.column(name) for name, place in places.items()}


def _parquet_table(path: Path) -> TableFile:
    with open_bytes(path) as packed:
        source = io.BytesIO(packed.read()) if is_compressed(path) else path
    file = needs("pyarrow.parquet", path).ParquetFile(source, pre_buffer=False)  # which would keep all that was read
    names = [tidy(name) for name in file.schema_arrow.names]
    saved_index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    index = [tidy(name) for name in saved_index if isinstance(name, str)]
    return TableFile(
        names=names,
        has_header=True,
        index=index + [name for name in names if name.startswith("__index_level_")],
        decimal_marks=["."] * len(names),
        chunks=partial(_parquet_chunks, file),
        remarks=list,
    )


def open_table(path: Path, dialect: Dialect | None = None, keeps_empty_rows: bool = False) -> TableFile:
    for module in ("pandas", "pyarrow"):
        needs(module, path)
    if plain_suffix(path) in (".parquet", ".pq"):
        return _parquet_table(path)
    return _text_table(path, dialect or Dialect(), keeps_empty_rows)
