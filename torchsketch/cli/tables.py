"""Tables as people save them: CSV, TSV and Parquet, read by pandas. What is ambiguous is refused, with its cause."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from torchsketch.cli.labels import tidy
from torchsketch.cli.text_files import encoding_of, needs, not_utf8

SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".parquet", ".pq")
_USUAL_TARGETS = ("label", "labels", "target")
_LINES = 200  # from which the layout is judged
_CHUNK = 1 << 20  # cells read at a time
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    decimal: str
    skipped: int  # records above the data
    names: list[str]
    cells: int  # in a record, with any empty ones at its end


def _records(path: Path, delimiter: str) -> list[list[str]]:
    with path.open(encoding=encoding_of(path), newline="") as file:
        reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
        return [[tidy(cell) for cell in record] for record in islice(reader, _LINES)]


def _filled(record: list[str]) -> int:
    return max((place + 1 for place, cell in enumerate(record) if cell), default=0)


def _decimal(path: Path, delimiter: str, records: list[list[str]]) -> str:
    cells = [cell for record in records for cell in record if "," in cell and _NUMBER.fullmatch(cell)]
    if cells and all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in cells):
        raise ValueError(f"in {path}, the comma of {cells[0]!r} may mark decimals or thousands; save plain numbers")
    return "," if cells and delimiter != "," else "."


def _layout(path: Path) -> _Layout:
    """The delimiter is the one that splits the most lines alike, and the header the first line that is so wide."""
    best = (0, 0, ",", [[""]])
    for delimiter in "\t;|,":
        records = _records(path, delimiter)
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
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in first)
    headless = numbers == len(first) and first != positions
    names = positions if headless else first
    return _Layout(
        delimiter,
        _decimal(path, delimiter, records[start + 1 :]),
        start + (not headless),
        names,
        max(len(names), *map(len, records[start:])),
    )


def _csv_chunks(path: Path, layout: _Layout, target: str | None) -> Iterator[Any]:
    import pandas as pd

    width = len(layout.names)
    with (
        warnings.catch_warnings(action="error", category=pd.errors.ParserWarning),
        path.open(encoding=encoding_of(path)) as file,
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
                dtype=None if target is None else {layout.names.index(target): str},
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


def _numbers(chunk: Any, path: Path, decimal: str) -> np.ndarray:
    import pandas as pd

    faults = []
    for name in (name for name, kind in chunk.dtypes.items() if kind.kind not in "biuf"):
        cells = chunk[name].astype(object)
        text = cells.astype(str).str.strip().str.replace("−", "-")
        text = text if decimal == "." else text.str.translate(str.maketrans(",.", ".,"))
        values = pd.to_numeric(text, errors="coerce")
        if (wrong := values.isna() & cells.notna()).any():
            row = wrong.idxmax()
            faults.append(f"column {name!r} of {path} holds text, such as {cells[row]!r} in row {row + 1}")
        chunk = chunk.assign(**{name: values.mask(wrong, 0)})
    array = chunk.to_numpy(np.float64, na_value=np.nan)
    finite = np.isfinite(array)
    for column in np.flatnonzero(~finite.all(0)):
        row = finite[:, column].argmin()
        fault = "an empty" if np.isnan(array[row, column]) else "an infinite"
        faults.append(f"column {chunk.columns[column]!r} of {path} has {fault} cell in row {chunk.index[row] + 1}")
    if faults:
        raise ValueError(f"{'; '.join(faults[:3])}. Every cell must be a number: mend these, or drop them")
    return array


def _parquet_chunks(file: Any) -> Iterator[Any]:
    start = 0
    for batch in file.iter_batches(max(_CHUNK // len(file.schema_arrow.names), 16)):
        frame = batch.to_pandas(ignore_metadata=True)
        yield frame.set_axis(range(start, start := start + len(frame)))


def _target_among(names: list[str], target: str | None, labelled: bool, path: Path) -> str | None:
    found = [name for name in names if name == target] or [
        name for name in names if name.lower() in (_USUAL_TARGETS if target is None else [target.lower()])
    ]
    if labelled and len(found) != 1:
        fault = "name the labels' column with --target" if target is None else f"there is no column {target!r}"
        raise ValueError(f"{fault}; {path} has {', '.join(map(repr, names[:12]))}{', …' * (len(names) > 12)}")
    return found[0] if found and (labelled or target is not None) else None


def read_table(
    path: Path, target: str | None, labelled: bool, wanted: list[str] | None, numeric: bool
) -> tuple[Any, np.ndarray | None, str | None]:
    """Return a frame of float64 inputs, the labels if they are needed, and their column.

    The inputs are the `wanted` columns, or else all but the labels and an unnamed index.
    """
    parquet = path.suffix.lower() in (".parquet", ".pq")
    pd = needs("pandas", path)
    try:
        file, layout = (
            needs("pyarrow.parquet", path).ParquetFile(path) if parquet else None,
            None if parquet else _layout(path),
        )
        names = layout.names if layout is not None else file.schema_arrow.names  # type: ignore[union-attr]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"{path} has several columns named {repeated[0]!r}")
        target = _target_among(names, target, labelled, path)
        columns = wanted or [
            name for name in names if name != target and not re.fullmatch(r"|Unnamed: 0|__index_level_\d+__", name)
        ]
        if missing := [name for name in columns if name not in names]:
            raise ValueError(f"{path} lacks the columns {missing[:5]}, which the model was fitted on")
        decimal, inputs, labels = "." if layout is None else layout.decimal, [], []
        for chunk in _parquet_chunks(file) if layout is None else _csv_chunks(path, layout, target):
            inputs.append(_numbers(chunk[columns], path, decimal))
            if labelled:
                labels.append(
                    _numbers(chunk[[target]], path, decimal)[:, 0] if numeric else _labels(chunk[target], path, decimal)
                )
    except UnicodeError:
        raise not_utf8(path) from None
    except csv.Error as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    if not sum(map(len, inputs)):
        raise ValueError(f"{path} has no rows")
    return (
        pd.DataFrame(np.concatenate(inputs), columns=columns, copy=False),
        np.concatenate(labels) if labelled else None,
        target,
    )


def _labels(column: Any, path: Path, decimal: str) -> np.ndarray:
    if column.isna().any():
        raise ValueError(
            f"column {column.name!r} of {path} has an empty cell in row {column.isna().idxmax() + 1}; give every "
            f"row a label"
        )
    if column.dtype.kind in "biuf":
        return column.to_numpy()
    names, places = np.unique(column.to_numpy(str), return_inverse=True)
    names = np.array([tidy(name) for name in names.tolist()], str)
    return np.array([name.replace(decimal, ".") if _NUMBER.fullmatch(name) else name for name in names], str)[places]
