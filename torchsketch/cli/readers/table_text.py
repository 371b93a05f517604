"""Splitting a text table into cells, so that no row vanishes or shifts unannounced.

pyarrow parses each block of lines. It can only refuse or skip an irregular row, so a block that has one goes to
Python's `csv` module instead, which lets each row be repaired and its line be named.
"""

import csv
import io
from collections import defaultdict, deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

from torchsketch.cli.readers.table_layout import BLANKS, Layout, csv_reader, looks_like_a_row
from torchsketch.cli.readers.text_files import open_text

_BLOCK_CHARACTERS, _BLOCK_CHARACTERS_A_COLUMN = 1 << 23, 1 << 13
_REPAIRS = {
    "short": "fewer cells than the table has columns, so the last ones are taken as empty; check that none has shifted",
    "quote": "a quote that is not closed, which is taken as part of the cell",
    "empty": "only empty cells, and no row is made of that",
}


def _has_indented_quote(column: Any) -> bool:
    """Return whether a quoted cell follows blanks. pyarrow takes such quotes as plain characters."""
    import pyarrow.compute as pc

    indented = pc.starts_with(column, " ")
    return bool(indented.true_count and pc.match_substring_regex(column.filter(indented), '^ +"').true_count)


class TextRows:
    """Yields blocks of rows, each as a list of pyarrow arrays in which an empty cell is null."""

    def __init__(self, path: Path, layout: Layout, keeps_empty_rows: bool) -> None:
        self._path, self._layout, self._keeps_empty_rows = path, layout, keeps_empty_rows
        self.as_numbers: set[int] = set()  # columns that may come as float64, which is faster than casting their text
        self._repaired: dict[str, list[int]] = defaultdict(list)  # line numbers, by the kind of repair
        self._waiting: deque[str] = deque()  # lines that have been read from the file but not yet parsed
        self._line = layout.skipped_lines  # the number of the last line that was parsed

    def remarks(self) -> list[str]:
        """Name the lines that have been repaired so far."""
        remarks = []
        for kind, lines in self._repaired.items():
            shown = ", ".join(f"line {line}" for line in lines[:3]) + (
                f" and {len(lines) - 3:,} more" if len(lines) > 3 else ""
            )
            remarks.append(f"{shown} of {self._path} {'have' if len(lines) > 1 else 'has'} {_REPAIRS[kind]}")
        return remarks

    def __iter__(self) -> Iterator[list[Any]]:
        size = max(_BLOCK_CHARACTERS, _BLOCK_CHARACTERS_A_COLUMN * self._layout.n_columns)
        with open_text(self._path, self._layout.encoding) as file:
            deque(islice(file, self._layout.skipped_lines), maxlen=0)
            while text := file.read(size) + file.readline():
                n_lines = text.count("\n") + (text[-1] != "\n")
                if (columns := self._regular_block(text, n_lines)) is not None:
                    self._line += n_lines
                    yield columns
                elif columns := self._irregular_block(io.StringIO(text).readlines(), file):
                    yield columns

    def _parsed(self, data: bytes) -> Any:
        """Return a pyarrow table, or None if some row has too many or too few cells, or a word among its numbers."""
        import pyarrow as pa
        from pyarrow import csv as arrow_csv

        places = range(self._layout.n_columns)
        types = {str(place): pa.float64() if place in self.as_numbers else pa.string() for place in places}
        try:
            return arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(column_names=list(types), block_size=len(data) + 1, use_threads=False),
                arrow_csv.ParseOptions(delimiter=self._layout.delimiter, newlines_in_values=True),
                arrow_csv.ConvertOptions(column_types=types, null_values=[""], strings_can_be_null=True),
            )
        except pa.ArrowInvalid:
            return None

    def _regular_block(self, text: str, n_lines: int) -> list[Any] | None:
        """Return the columns if every line is blank or is one whole row; otherwise None."""
        import pyarrow.compute as pc

        delimiter, last_line = self._layout.delimiter, text[text.rfind("\n", 0, -1) + 1 :]
        if delimiter == BLANKS or not delimiter.isascii() or last_line.count('"') % 2:
            return None
        data = text.encode()
        table = self._parsed(data)
        if self.as_numbers and (
            table is None or any(pc.any(pc.is_nan(table[place])).as_py() for place in self.as_numbers)
        ):
            self.as_numbers = set()  # some of those cells are words, such as "NA" or "NaN"
            table = self._parsed(data)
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

    def _irregular_block(self, lines: list[str], file: IO[str]) -> list[Any]:
        import pyarrow as pa

        self._waiting.extend(lines)
        try:
            rows = [row for line, cells in self._records(file) if (row := self._repaired_row(cells, line))]
        except csv.Error as error:
            raise ValueError(f"cannot read line {self._line + 1} of {self._path}: {error}; is a quote open?") from None
        return [pa.array([cell or None for cell in column], pa.string()) for column in zip(*rows, strict=True)]

    def _records(self, file: IO[str]) -> Iterator[tuple[int, list[str]]]:
        """Yield the waiting records, each with its line's number. A quoted cell may run on into the `file`."""
        taken: list[str] = []

        def lines() -> Iterator[str]:
            while line := self._waiting.popleft() if self._waiting else file.readline():
                taken.append(line)
                yield line

        reader = csv_reader(lines(), self._layout.delimiter)
        while self._waiting:
            taken.clear()
            cells = next(reader)
            if len(taken) > 1 and self._swallows_rows(taken):
                self._waiting.extendleft(reversed(taken[1:]))
                del taken[1:]
                cells, reader = self._alone(taken[0]), csv_reader(lines(), self._layout.delimiter)
                self._repaired["quote"].append(self._line + 1)
            if taken[0].strip(" \n\x1a"):
                yield self._line + 1, cells
            self._line += len(taken)

    def _is_well_quoted(self, lines: list[str]) -> bool:
        try:
            return bool(list(csv_reader(lines, self._layout.delimiter, strict=True)))
        except csv.Error:
            return False

    def _alone(self, line: str) -> list[str]:
        """Return the cells of one line. If its quotes do not pair up, they are taken as plain characters."""
        if self._is_well_quoted([line]):
            return next(csv_reader([line], self._layout.delimiter))  # type: ignore[no-any-return]
        cells = next(csv_reader([line], self._layout.delimiter, quotes=False))
        return [cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell for cell in cells]

    def _swallows_rows(self, lines: list[str]) -> bool:
        """Whether a record of several lines is really several rows, of which the first has a stray quote."""
        some = [line for line in lines[:50] if line.strip()]
        rows = sum(looks_like_a_row(self._alone(line), self._layout.is_numeric) for line in some)
        return 2 * rows > len(some) or (rows > 0 and not self._is_well_quoted(lines))

    def _repaired_row(self, cells: list[str], line: int) -> list[str] | None:
        """Return a cell for each column, or None if the record is no row."""
        n_columns = self._layout.n_columns
        if len(cells) > n_columns and "".join(cells[n_columns:]).strip():
            raise ValueError(
                f"line {line} of {self._path} has more cells than the table's {n_columns} columns; quote any cell that "
                f"holds {self._layout.delimiter!r}, or name another delimiter, such as --delimiter space"
            )
        if not "".join(cells).strip():
            if len(cells) < n_columns:
                return None
            if not self._keeps_empty_rows:
                self._repaired["empty"].append(line)
                return None
        if len(cells) < n_columns and not self._layout.is_ragged:
            self._repaired["short"].append(line)
        return cells[:n_columns] + [""] * (n_columns - len(cells))
