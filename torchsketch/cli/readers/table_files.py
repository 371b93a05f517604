"""Opening a text or Parquet table, to be read in chunks."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

from torchsketch.cli.readers.labels import tidy
from torchsketch.cli.readers.table_layout import Dialect, detect_layout
from torchsketch.cli.readers.table_text import TextRows
from torchsketch.cli.readers.text_files import is_compressed, needs, open_bytes, plain_suffix

SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".data", ".dat", ".test", ".parquet", ".pq")
_PARQUET_CELLS = 1 << 20  # read at a time
_SAVED_INDEX = re.compile(r"Unnamed: 0(\.\d+)*")  # an index that pandas has read back, and saved again

Chunk = dict[int, Any]  # pyarrow arrays of equal length, by the place of their column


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
    try:
        layout = detect_layout(path, dialect)
    except csv.Error as error:
        raise ValueError(f"cannot read a cell in the first lines of {path}: {error}; is a quote open?") from None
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
    for batch in file.iter_batches(max(_PARQUET_CELLS * group.num_rows // max(cells, 1), 16), columns=list(places)):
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
