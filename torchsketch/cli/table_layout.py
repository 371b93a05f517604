"""Working out a text table's layout from its first lines: the delimiter, the header and the decimal marks."""

import re
from collections import Counter, deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from torchsketch.cli.labels import MISSING_NUMBERS, quoted, tidy
from torchsketch.cli.table_parser import BLANKS, Records
from torchsketch.cli.text_files import encoding_of, not_utf8, open_text

CELL_NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SAMPLE_RECORDS = 200
_NUMBERS_IN_A_ROW = re.compile(r"([-+]?[\d.]+ +){2}[-+]?[\d.]+")


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """What is known of a text table before it is read. A `header` or a `delimiter` of None is detected."""

    header: bool | None = None
    delimiter: str | None = None
    names: Collection[str] = ()  # that the user or a model expects among the columns
    usually_has_header: bool = True  # settles a doubtful case
    may_be_ragged: bool = False  # whether rows of numbers may differ in length, as series do

    @property
    def expected(self) -> set[str]:
        return {tidy(name).lower() for name in self.names}


@dataclass(frozen=True, kw_only=True)
class Layout:
    encoding: str
    delimiter: str
    skipped_lines: int  # above the first row of data
    header: list[str] | None
    is_numeric: list[bool]  # for each column
    decimal_marks: list[str]
    remarks: list[str]
    is_ragged: bool = False

    @property
    def n_columns(self) -> int:
        return len(self.is_numeric)


def is_word(cell: str) -> bool:
    """Whether a cell holds text that is neither a number nor a mark for a missing one."""
    return cell.lower() not in MISSING_NUMBERS and not CELL_NUMBER.fullmatch(cell)


def _sample(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Return the first records that are not blank lines, and the number of lines above each and above the next."""
    syntax, waiting, texts, ends = Records(delimiter), deque(lines), [], []
    while waiting:
        texts.append("".join(syntax.take(lambda: waiting.popleft() if waiting else "")))
        ends.append(len(lines) - len(waiting))
    records, starts = [], [0]
    for record, end in zip(syntax.texts(texts), ends, strict=True):
        if len(record) > 1 or record[0].strip():
            records.append([tidy(cell) for cell in record])
            starts.append(end)
        else:
            starts[-1] = end
    return records, starts


def _filled(record: list[str]) -> int:
    """Return the number of cells up to the last that is not empty."""
    return next((place for place in range(len(record), 0, -1) if record[place - 1]), 0)


def _commonest(lengths: Iterable[int]) -> tuple[int, int]:
    """Return how often the commonest length occurs, and that length. A tie goes to the longer."""
    return max(((count, length) for length, count in Counter(lengths).items()), default=(0, 0))


def _agreement(records: list[list[str]]) -> float:
    """Return the share of records that have the same number of cells, if that is more than one cell."""
    votes = (_commonest(map(measure, filter(any, records))) for measure in (len, _filled))
    return max(count * (length > 1) for count, length in votes) / max(len(records), 1)


def _count_numbers(records: list[list[str]]) -> int:
    return sum(bool(CELL_NUMBER.fullmatch(cell)) for record in records for cell in record)


def _delimiter(lines: list[str]) -> str:
    """Return the delimiter that splits the most lines alike, and then into the most numbers.

    Blanks occur in text too, so they must split numbers.
    """
    samples = {mark: _sample(lines, mark)[0] for mark in "\t;|," if any(mark in line for line in lines)}
    best = max(samples, key=lambda mark: (_agreement(samples[mark]), _count_numbers(samples[mark])), default=",")
    records = samples.get(best, [])
    if _agreement(records) > 0.5 and not (best == "\t" and _NUMBERS_IN_A_ROW.match(records[-1][0])):
        return best
    by_blanks = _sample(lines, BLANKS)[0]
    has_numbers = any(map(CELL_NUMBER.fullmatch, by_blanks[-1] if by_blanks else ()))
    return BLANKS if has_numbers and _agreement(by_blanks) > 0.75 else best


def _first_full_record(records: list[list[str]], expected: Collection[str]) -> int | None:
    """Return the place of the first record that is too full to be a title.

    A header may lack names for the index columns: pandas leaves them empty, and R leaves the cell out.
    """
    width = _commonest(map(_filled, filter(any, records)))[1]
    for place, record in enumerate(records):
        n_cells, filled = sum(map(bool, record)), _filled(record)
        names_a_column = n_cells > 1 and any(cell.lower() in expected for cell in record)
        after_an_index = n_cells > 1 and all(record[filled - n_cells : filled])
        if filled >= width and (n_cells >= max(width - 1, 1) or after_an_index or names_a_column):
            return place
        if _lacks_row_names(record, records[place + 1 :]):
            return place
    return None


def _lacks_row_names(record: list[str], below: list[list[str]]) -> bool:
    """Whether this is a header as R writes it: each row below has one more cell, its own name."""
    if len(record) < 2 or not below or not all(map(is_word, record)):
        return False
    if not any(_filled(row) > len(record) for row in below):
        return False
    has_one_more = _commonest(map(len, below))[1] == len(record) + 1
    return has_one_more and len({row[0] for row in below}) == len(below) and not all(map(is_word, below[0]))


def _columns(records: list[list[str]], n_columns: int) -> list[list[str]]:
    return [[record[place] for record in records if place < len(record)] for place in range(n_columns)]


def _is_numeric(cells: list[str]) -> bool:
    numbers = sum(map(bool, map(CELL_NUMBER.fullmatch, cells)))
    return numbers > 0 and (numbers == len(cells) or numbers >= sum(map(is_word, cells)))


def _guess_header(first: list[str], columns: list[list[str]], dialect: Dialect) -> tuple[bool, bool]:
    """Return whether the `first` record names the `columns` below it, and whether that is beyond doubt."""
    pairs = list(zip(first, columns, strict=False))
    words = [(cell, below) for cell, below in pairs if is_word(cell)]
    numbers = [cell for cell, _ in pairs if CELL_NUMBER.fullmatch(cell)]
    is_repeated = len(words) == len(first) and all(cell in below for cell, below in words)
    if any(cell.lower() in dialect.expected and (is_repeated or cell not in below) for cell, below in words):
        return True, True
    if any(_is_numeric(below) for _, below in words):
        is_sure = len(words) > 1 or not numbers  # a lone word names the labels, at either end, or is a spoilt number
        return is_sure or dialect.usually_has_header or is_word(first[0]) or is_word(first[-1]), is_sure
    if len(numbers) > 1 and numbers == [str(place) for place in range(len(numbers))]:  # pandas' default names
        could_be_data = all(cell in below for cell, below in pairs[:3])
        return dialect.usually_has_header or not could_be_data, not could_be_data
    recurring = sum(cell in below for cell, below in words)
    if not words or 2 * recurring > len(words) or (recurring and numbers):
        return False, True
    if not numbers:
        return dialect.usually_has_header, dialect.usually_has_header
    stands_alone = any(len(below) >= 4 * len(set(below)) > 0 for _, below in words)
    counts_up = len(numbers) > 1 and all(map(str.isdecimal, numbers)) and numbers == sorted(set(numbers), key=int)
    return dialect.usually_has_header and (stands_alone or counts_up), False


def _decimal_marks(columns: list[list[str]], delimiter: str) -> list[str]:
    """Return each column's own decimal mark, or where its cells leave that open, the mark of most columns."""

    def evident(cells: list[str]) -> str | None:
        numbers = "".join(cell for cell in cells if CELL_NUMBER.fullmatch(cell) and not MAYBE_THOUSANDS.fullmatch(cell))
        return max(".,", key=numbers.count) if "." in numbers or "," in numbers else None

    marks = [None if delimiter == "," else evident(cells) for cells in columns]
    if delimiter not in ";\t" or any(marks):
        return [mark or max(".,", key=marks.count) for mark in marks]
    # Nothing shows what a point is. Beside whole numbers it may be for thousands, and is then not read as a decimal.
    return ["," if _may_have_thousands_points(cells) else "." for cells in columns]


def _may_have_thousands_points(cells: list[str]) -> bool:
    has_point = any("." in cell and MAYBE_THOUSANDS.fullmatch(cell) for cell in cells)
    return has_point and any(re.fullmatch(r"[-+]?[1-9]\d{0,2}", cell) for cell in cells)


def _ragged_layout(path: Path, encoding: str, lines: list[str], dialect: Dialect) -> Layout | None:
    """Return the layout of a file without a header whose rows are a label and numbers, if they differ in length."""
    marks = [dialect.delimiter] if dialect.delimiter else ["\t", ";", "|", ",", BLANKS]
    delimiter = max(marks, key=lambda mark: _count_numbers(_sample(lines[:12], mark)[0]))
    records, starts = _sample(lines, delimiter)
    is_row = [_filled(record) > 1 and not any(map(is_word, record[1:])) for record in records]
    start = max((place + 1 for place, row in enumerate(is_row[: len(is_row) // 2]) if not row), default=0)
    title, records = records[:start], records[start:]
    if dialect.header or not records or records[0][0].lower() in dialect.expected - {"0"}:
        return None
    if any(_filled(line) >= min(map(_filled, records)) for line in title):  # a header
        return None
    with open_text(path, encoding) as file:
        cells = (line.split(None if delimiter == BLANKS else delimiter) for line in islice(file, starts[start], None))
        widths = {len(row) for row in cells if len(row) > 1}
    if len(widths) < 2:
        return None
    columns = _columns(records, max(widths))
    return Layout(
        encoding=encoding,
        delimiter=delimiter,
        skipped_lines=starts[start],
        header=None,
        is_numeric=[_is_numeric(cells) or not cells for cells in columns],
        decimal_marks=_decimal_marks(columns, delimiter),
        remarks=[f"the rows of {path} differ in length, and are read as series from line {starts[start] + 1} on"],
        is_ragged=True,
    )


def detect_layout(path: Path, dialect: Dialect) -> Layout:
    encoding = encoding_of(path)
    with open_text(path, encoding) as file:
        lines = list(islice(file, _SAMPLE_RECORDS))
        if lines and len(lines[0]) > 1 << 12:  # wide rows tell as much in fewer lines
            lines = lines[: max((_SAMPLE_RECORDS << 12) // len(lines[0]), 12)]
    if any("\0" in line for line in lines):
        raise not_utf8(path)
    if dialect.may_be_ragged and (layout := _ragged_layout(path, encoding, lines, dialect)):
        return layout
    delimiter = dialect.delimiter or _delimiter(lines)
    records, starts = _sample(lines, delimiter)
    usual = _commonest(map(len, records))[1]
    records = [record[1:] if record[0] == "#" and len(record) == usual + 1 else record for record in records]  # NumPy's
    if (start := _first_full_record(records, dialect.expected)) is None:
        raise ValueError(f"{path} holds no table")
    first, below = records[start], records[start + 1 :]
    if _lacks_row_names(first, below):
        first = ["", *first]
    columns = _columns(below, len(first))
    has_header, is_sure = _guess_header(first, columns, dialect) if dialect.header is None else (dialect.header, True)
    guess = "the header; if it is a row of data, pass --no-header" if has_header else "data; if not, pass --header"
    line = starts[start]
    remarks = [] if is_sure else [f"line {line + 1} of {path}, {quoted(lines[line].strip())}, is taken for {guess}"]
    if has_header:
        columns, start = columns[: _filled(first)], start + 1
        if not first[0] and (len(set(columns[0])) < len(columns[0]) or any("." in cell for cell in columns[0])):
            remarks.append(f"the first column of {path} has no name, and is left out; if it is a feature, name it")
    else:
        width = _commonest(map(len, records[start:]))[1]
        columns = _columns(records[start:], width if any(row[width - 1 :] != [""] for row in records) else width - 1)
    is_numeric = list(map(_is_numeric, columns))
    while not has_header and start and looks_like_a_row(records[start - 1], is_numeric):  # it only has gaps
        start -= 1
    if start > has_header:
        remarks.append(f"{path} is read from line {starts[start - has_header] + 1}; what is above seems to be a title")
    return Layout(
        encoding=encoding,
        delimiter=delimiter,
        skipped_lines=starts[start],
        header=first[: len(columns)] if has_header else None,
        is_numeric=is_numeric,
        decimal_marks=_decimal_marks(columns, delimiter),
        remarks=remarks,
    )


def looks_like_a_row(cells: list[str], is_numeric: list[bool]) -> bool:
    """Whether there is a cell for each column, and no word where a number belongs."""
    fits = len(cells) >= len(is_numeric) >= _filled(cells)
    return fits and not any(numeric and is_word(tidy(cell)) for cell, numeric in zip(cells, is_numeric, strict=False))
