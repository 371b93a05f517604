"""Splitting the text of a table into cells.

pyarrow is the parser. It wants rows of one length and an ASCII delimiter, with no blanks before a quote. Other text is
first rewritten with one cell on each line, which takes no more than knowing where the quoted stretches are.
"""

import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from torchsketch.cli.labels import quoted

BLANKS = " "  # the delimiter that stands for any run of spaces and tabs
_LONGEST_CELL = 1 << 24  # characters


def parse(text: str, delimiter: str, n_columns: int, numbers: Collection[int] = (), skips_blank: bool = True) -> Any:
    """Return a pyarrow table of text, and of float64 in the columns of `numbers`. An empty cell is null."""
    import pyarrow as pa
    from pyarrow import csv

    data = text.encode()
    types = {str(place): pa.float64() if place in numbers else pa.string() for place in range(n_columns)}
    return csv.read_csv(
        pa.BufferReader(data),
        csv.ReadOptions(column_names=list(types), block_size=len(data) + 1, use_threads=False),
        csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=skips_blank),
        csv.ConvertOptions(column_types=types, null_values=[""], strings_can_be_null=True),
    )


class Records:
    """The records of a table with this delimiter. A record is a line, or several if a quoted cell runs on."""

    def __init__(self, delimiter: str) -> None:
        self._delimiter, edge = delimiter, " \t" if delimiter == BLANKS else re.escape(delimiter)
        self._between = re.compile(f"[{edge}]+" if delimiter == BLANKS else f"{edge} *")
        self._quoted = re.compile(f'(?<![^{edge}]) *("[^"]*(?:""[^"]*)*)("?)')

    def _stretches(self, record: str) -> list[str]:
        """Return in turn what is outside quotes, a quoted cell, and its closing quote, which may be lacking."""
        if self._delimiter == BLANKS:
            record = "\n".join(map(str.strip, record.replace("\t", " ").split("\n")))
        record = record.lstrip(" ").removesuffix("\n")
        return self._quoted.split(record) if '"' in record else [record]

    def _is_open(self, line: str) -> bool:
        return '"' in line and not all(self._stretches(line)[2::3])

    def is_well_quoted(self, record: str) -> bool:
        """Return whether each quoted cell is closed, and ends there."""
        stretches = self._stretches(record)
        return all(stretches[2::3]) and all(after[:1] in ("", self._delimiter) for after in stretches[3::3])

    def requoted(self, line: str) -> str:
        """Return the line so that its quotes are plain characters, unless they pair up."""
        if self.is_well_quoted(line):
            return line
        cells = self._between.split(line.strip(None if self._delimiter == BLANKS else "\n").lstrip(" "))
        cells = [cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell for cell in cells]
        return self._delimiter.join('"' + cell.replace('"', '""') + '"' for cell in cells)

    def take(self, next_line: Callable[[], str]) -> list[str]:
        """Return the lines of the next record."""
        lines, size = [next_line()], 0
        is_open = self._is_open(lines[0])
        while is_open and size <= 2 * _LONGEST_CELL and (line := next_line()):
            lines.append(line)
            is_open, size = self._is_open('"' + line), size + len(line)
        return lines

    def _rewritten(self, record: str) -> tuple[str, int]:
        """Return the record with each cell on a line of its own, still in its quotes, and the number of cells."""
        stretches = self._stretches(record)
        stretches[::3] = outside = [self._between.sub("\n", stretch) for stretch in stretches[::3]]
        stretches[2::3] = '"' * (len(outside) - 1)
        return "".join(stretches), 1 + "".join(outside).count("\n")

    def glance(self, line: str) -> list[str]:
        """Return about the cells that one line has alone. Calling the parser for so little would be far slower."""
        cells = self._rewritten(self.requoted(line))[0].split("\n")
        return [cell[1:-1] if cell.startswith('"') else cell for cell in cells]

    def cells(self, records: Sequence[str]) -> Any:
        """Return a pyarrow array with a list of cells for each record."""
        import pyarrow as pa
        import pyarrow.compute as pc

        rewritten = [*map(self._rewritten, records)]
        lines, counts = [line for line, _ in rewritten], [0, *(count for _, count in rewritten)]
        unused = self._delimiter if self._delimiter.isascii() else "\x1f"
        column = parse("\n".join([*lines, "", ""]), unused, 1, skips_blank=False)[0].combine_chunks()
        if huge := column.filter(pc.greater(pc.utf8_length(column), _LONGEST_CELL)):
            raise ValueError(
                f"cannot read a cell of over {_LONGEST_CELL:,} characters, {quoted(huge[0].as_py())}; is a quote open?"
            )
        return pa.ListArray.from_arrays(np.cumsum(counts), column[:-1])

    def texts(self, records: Sequence[str]) -> list[list[str]]:
        return [[cell or "" for cell in cells] for cells in self.cells(records).to_pylist()]
