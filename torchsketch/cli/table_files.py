"""Tables as people save them, CSV, TSV and Parquet, read by pandas in chunks. What is ambiguous is refused."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from torchsketch.cli.labels import tidy
from torchsketch.cli.text_files import encoding_of, is_compressed, needs, not_utf8, open_bytes, open_text, plain_suffix

SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".parquet", ".pq")
_LINES = 200  # from which the layout is judged
_CHUNK = 1 << 20  # cells read at a time
CELL_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True)
class _Layout:
    encoding: str
    delimiter: str
    decimal: str
    skipped: int  # records above the data
    names: list[str]
    cells: int  # in a record, with any empty ones at its end


def _records(path: Path, encoding: str, delimiter: str) -> list[list[str]]:
    with open_text(path, encoding, newline="") as file:
        reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
        return [[tidy(cell) for cell in record] for record in islice(reader, _LINES)]


def _filled(record: list[str]) -> int:
    return max((place + 1 for place, cell in enumerate(record) if cell), default=0)


def _decimal(path: Path, delimiter: str, records: list[list[str]]) -> str:
    cells = [cell for record in records for cell in record if "," in cell and CELL_NUMBER.fullmatch(cell)]
    if cells and all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in cells):
        raise ValueError(f"in {path}, the comma of {cells[0]!r} may mark decimals or thousands; save plain numbers")
    return "," if cells and delimiter != "," else "."


def _layout(path: Path) -> _Layout:
    """The delimiter is the one that splits the most lines alike, and the header the first line that is so wide."""
    best, encoding = (0, 0, ",", [[""]]), encoding_of(path)
    for delimiter in "\t;|,":
        records = _records(path, encoding, delimiter)
        width, lines = max(
            Counter(map(_filled, filter(any, records))).items(), key=lambda item: item[::-1], default=(0, 0)
        )
        if (width > 1) * lines > best[0] or not best[1]:
            best = ((width > 1) * lines, width, delimiter, records)
    _, width, delimiter, records = best
    if any("\0" in cell for record in records for cell in record):
        raise not_utf8(path)
    start = next(
        (
            place
            for place, record in enumerate(records)
            if _filled(record) >= width and sum(map(bool, record)) >= max(width - 1, 1)
        ),
        None,
    )
    if start is None:
        raise ValueError(f"{path} holds no table")
    first, positions = records[start][: _filled(records[start])], [str(place) for place in range(width)]
    numbers = sum(bool(CELL_NUMBER.fullmatch(cell)) for cell in first)
    headless = numbers == len(first) and first != positions
    names = positions if headless else first
    return _Layout(
        encoding,
        delimiter,
        _decimal(path, delimiter, records[start + 1 :]),
        start + (not headless),
        names,
        max(len(names), *map(len, records[start:])),
    )


def _csv_chunks(path: Path, layout: _Layout, as_text: list[str]) -> Iterator[Any]:
    import pandas as pd

    width = len(layout.names)
    with (
        warnings.catch_warnings(action="error", category=pd.errors.ParserWarning),
        open_text(path, layout.encoding) as file,
    ):
        for _ in islice(csv.reader(file, delimiter=layout.delimiter), layout.skipped):
            pass
        try:
            for chunk in pd.read_csv(
                file,
                sep=layout.delimiter,
                decimal=layout.decimal,
                header=None,
                names=range(layout.cells),
                index_col=False,
                dtype={layout.names.index(name): str for name in as_text},
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                low_memory=False,
                chunksize=max(_CHUNK // width, 16),
            ):
                chunk = chunk.dropna(how="all")
                if (extra := chunk.iloc[:, width:].notna().any(axis=1)).any():
                    raise ValueError(f"row {extra.idxmax() + 1} of {path} has more cells than its {width} columns")
                yield chunk.iloc[:, :width].set_axis(layout.names, axis=1)
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            raise ValueError(f"the rows of {path} do not all have {width} cells: {error}") from None


def _parquet_chunks(file: Any, names: list[str]) -> Iterator[Any]:
    start, columns = (
        0,
        sum(file.metadata.row_group(0).column(place).num_values for place in range(file.metadata.num_columns)),
    )
    for batch in file.iter_batches(max(_CHUNK * file.metadata.row_group(0).num_rows // max(columns, 1), 16)):
        frame = batch.to_pandas(ignore_metadata=True).set_axis(names, axis=1)
        yield frame.set_axis(range(start, start := start + len(frame)))


@dataclass(frozen=True)
class TableFile:
    """`chunks` yields frames of all `names`, given those to keep as text. An `index` is no feature."""

    names: list[str]
    index: list[str]
    decimal: str
    chunks: Callable[[list[str]], Iterator[Any]]


def open_table(path: Path) -> TableFile:
    needs("pandas", path)
    if plain_suffix(path) not in (".parquet", ".pq"):
        layout = _layout(path)
        index = [name for name in layout.names if name in ("", "Unnamed: 0")]
        return TableFile(layout.names, index, layout.decimal, partial(_csv_chunks, path, layout))
    with open_bytes(path) as packed:
        file = needs("pyarrow.parquet", path).ParquetFile(io.BytesIO(packed.read()) if is_compressed(path) else path)
    names, stored = (
        list(map(tidy, file.schema_arrow.names)),
        (file.schema_arrow.pandas_metadata or {}).get("index_columns", []),
    )
    index = [tidy(name) for name in stored if isinstance(name, str)] + [
        name for name in names if name.startswith("__index_level_")
    ]
    return TableFile(
        names, index, ".", lambda as_text: _parquet_chunks(file, names) if file.metadata.num_rows else iter(())
    )
