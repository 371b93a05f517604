"""A table as inputs, labels and groups."""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchsketch.cli.columns import Cells, Encoding, choose_encoding
from torchsketch.cli.labels import missing_labels, quoted, tidy
from torchsketch.cli.series_files import in_order_of_time, matching_steps
from torchsketch.cli.table_files import TableFile, open_table
from torchsketch.cli.table_layout import CELL_NUMBER, Dialect
from torchsketch.ops.devices import HOST
from torchsketch.ops.memory import Budget

_USUAL_TARGETS = ("label", "labels", "target")


@dataclass(frozen=True, kw_only=True)
class Columns:
    """What a table's columns are for. `encodings` are a model's; without them they are chosen from the cells."""

    target: str | None = None
    groups: str | None = None
    ignored: Sequence[str] = ()
    encodings: list[Encoding] | None = None
    categorical: Sequence[str] = ()
    skips_unlabelled: bool = False
    header: bool | None = None
    delimiter: str | None = None
    training_names: Sequence[str] = ()  # all columns of the file that the model was fitted on, in order
    training_had_header: bool = True
    series: bool = False  # whether the columns are steps in time. Without a header, the label then comes first.
    steps: Sequence[str] = ()  # the columns that were a model's steps


@dataclass(frozen=True)
class Table:
    inputs: Any  # a frame of float64, or an array of series
    labels: np.ndarray | None
    groups: np.ndarray | None
    target: str | None
    encodings: list[Encoding]
    remarks: list[str]  # on how the columns were read
    names: list[str]  # of all columns
    has_header: bool
    steps: list[str]


def _find(file: TableFile, wanted: str | None, path: Path, required: bool = True) -> str | None:
    """Return the column of this name, in any letter case. None stands for the usual names of the labels."""
    names = file.names
    spellings = _USUAL_TARGETS if wanted is None else [tidy(wanted).lower()]
    found = [name for name in names if name == tidy(wanted or "\0")] or [
        name for name in names if name.lower().removeprefix("# ") in spellings
    ]
    if required and len(found) != 1:
        fault = "name the labels' column with --target" if wanted is None else f"there is no column {wanted!r}"
        shown = ", ".join(map(quoted, names[:12])) + (", …" if len(names) > 12 else "")
        if file.has_header:
            raise ValueError(f"{fault}; {path} has {shown}. If that is not its header, see --no-header and --delimiter")
        raise ValueError(f"{fault}; {path} seems to have no header (if it has, pass --header), so it has {shown}")
    return found[0] if found else None


def _labels(parts: list[Any], name: str, path: Path, decimal: str, skips: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return a column of labels or ids, as numbers or text, and which of them are missing."""
    import pandas as pd
    import pyarrow as pa

    whole = pa.chunked_array(parts)
    column = whole.to_pandas()
    if pa.types.is_integer(whole.type):  # with a gap, pandas would round them to floats
        labels, missing = whole.fill_null(0).to_numpy(), column.isna().to_numpy()
    elif column.dtype.kind in "biuf":
        labels, missing = column.fillna(0).to_numpy(), column.isna().to_numpy()
    else:
        places, names = pd.factorize(column)
        spelt = [tidy(str(name)) for name in names]
        spelt = [name.replace(decimal, ".") if CELL_NUMBER.fullmatch(name) else name for name in spelt]
        labels = np.array([*spelt, ""])[places]
        missing = np.array([*missing_labels(spelt), True])[places]
    if missing.any() and not skips:
        row = int(missing.argmax())
        cell = "an empty cell" if column.isna().iloc[row] else quoted(str(column.iloc[row]))
        raise ValueError(
            f"column {quoted(name)} of {path} has {cell} in row {row + 1}; give every row one of its values, or for "
            "labels skip such rows with --missing-targets ignore"
        )
    return labels, missing


def _encoded(cells: dict[str, Cells], encodings: list[Encoding], count: int, path: Path) -> Any:
    import pandas as pd

    names = [name for encoding in encodings for name in encoding.features]
    if not names:
        raise ValueError(f"{path} has no column that can be a feature")
    widest = max(encodings, key=lambda encoding: len(encoding.features)).name
    Budget(HOST).check(
        8 * count * len(names), f"the {len(names):,} features of {path}", f"--ignore a column such as {widest!r}"
    )
    table, start = np.zeros((count, len(names)), order="F"), 0
    for encoding in encodings:
        encoding.write(cells.pop(encoding.name), table[:, start : (start := start + len(encoding.features))])
    return pd.DataFrame(table, columns=names, copy=False)


def _named_by_position(file: TableFile, columns: Columns, path: Path) -> TableFile:
    """Give new rows without a header the training file's names. They may lack its labels, or all but the features."""
    features = [encoding.name for encoding in columns.encodings or ()]
    every = list(columns.training_names)
    if not every and all(name.isdecimal() for name in [*features, columns.target or ""]):
        every = [str(place) for place in range(1 + max(map(int, [*features, str(columns.target)])))]
    features_and_labels = [name for name in every if name in {*features, columns.target}]
    for names in (every, [name for name in every if name != columns.target], features, features_and_labels):
        if len(names) == len(file.names):
            return replace(file, names=names)
    if all(name.isdecimal() for name in features) and len(file.names) > len(every):
        return file
    raise ValueError(
        f"{path} has {len(file.names):,} columns and no header, but the model takes {len(features):,}; give it a "
        "header or the training file's columns, or pass --header if it has one"
    )


def _open(path: Path, columns: Columns, labelled: bool) -> TableFile:
    expected = [columns.target, columns.groups, *columns.ignored, *columns.categorical]
    expected += [encoding.name for encoding in columns.encodings or ()]
    dialect = Dialect(
        header=columns.header,
        delimiter=columns.delimiter,
        names=[*_USUAL_TARGETS, *filter(None, expected)],
        usually_has_header=columns.training_had_header and not (columns.series and not columns.training_names),
        may_be_ragged=columns.series,
    )
    file = open_table(path, dialect, keeps_empty_rows=not labelled)
    if repeated := [name for name, count in Counter(file.names).items() if count > 1]:
        raise ValueError(f"{path} has several columns named {quoted(repeated[0])}; if that is data, pass --no-header")
    if columns.steps and not file.has_header and not file.is_ragged and columns.training_had_header:
        without_target = [name for name in columns.training_names if name != columns.target]
        for names in (list(columns.training_names), without_target):
            if len(names) == len(file.names):
                return replace(file, names=names, has_header=True)
    return file if file.has_header or not columns.encodings else _named_by_position(file, columns, path)


def _real_targets(parts: list[Any], name: str, path: Path, decimal: str, skips: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return a column of numbers, and which rows lack theirs."""
    remedy = "give every row a number, or skip the rows whose cell is empty with --missing-targets ignore"
    cells = Cells(name, path, decimal, remedy=remedy)
    for part in parts:
        cells.add(part)
    targets = cells.checked_numbers(may_be_empty=skips)
    return targets, np.isnan(targets).reshape(len(targets), -1).all(1)


def _feature_cells(
    file: TableFile, columns: Columns, others: set[str | None], categorical: set[str | None], path: Path
) -> dict[str, Cells]:
    """Return empty `Cells` for a model's columns, or else for all that are not among the `others`."""
    marks = dict(zip(file.names, file.decimal_marks, strict=True))
    features = [name for name in marks if name not in others]
    if columns.series:
        if columns.steps and file.has_header and columns.training_had_header:
            features = matching_steps(features, columns.steps, path)
        elif columns.steps and not columns.training_had_header:  # by place, without what training left out
            left_out = set(columns.training_names) - {*columns.steps}
            is_shifted = columns.target is None and len(file.names) == len(columns.training_names) - 1
            places = {name: str(place + is_shifted) for place, name in enumerate(file.names)}
            features = [name for name in features if len(left_out) < 2 or places[name] not in left_out]
        else:
            features = in_order_of_time(features)
        return {name: Cells(name, path, marks[name], remedy="mend the cell") for name in features}
    if columns.encodings is None:
        as_text: dict[str, Any] = {"most_words": math.inf, "keeps_text": True}
        return {name: Cells(name, path, marks[name], **as_text if name in categorical else {}) for name in features}
    if lacking := [encoding.name for encoding in columns.encodings if tidy(encoding.name) not in marks]:
        raise ValueError(
            f"{path} lacks the columns {lacking[:5]}, which the model was fitted on; if its first row is data, pass "
            "--no-header"
        )
    cells = {}
    for each in columns.encodings:
        mark, words = marks[tidy(each.name)], each.categories or ()
        cells[each.name] = Cells(each.name, path, mark, words, remedy="mend the cell", keeps_text=each.verbatim)
    return cells


def _row_of_totals(columns: list[np.ndarray]) -> int | None:
    """Return the row that holds the sum of the others, in at least half of the columns of numbers."""
    columns = [
        values for values in columns if values.ndim == 1 and np.count_nonzero(values[:1000] == values[:1000]) > 5
    ]
    rows: Counter[int] = Counter()
    for values in map(np.nan_to_num, columns):
        row = int(np.abs(values - (half := values.sum() / 2)).argmin())
        rows[row] += bool(np.count_nonzero(values) > 5 and abs(values[row] - half) < 1e-4 * abs(half))
    return next((row for row, count in rows.items() if count and 2 * count >= len(columns)), None)


def _with_label_first(file: TableFile, columns: Columns, labelled: bool) -> Columns:
    """Find the labels of series without a header. A file to predict lacks them if it is one column narrower."""
    if not labelled and not file.is_ragged and len(file.names) == len(columns.training_names) - 1:
        return replace(columns, target=None)
    if columns.target and columns.target in columns.training_names:
        place = list(columns.training_names).index(columns.target)
        return replace(columns, target=file.names[-1 if place == len(columns.training_names) - 1 else place])
    return replace(columns, target=columns.target or ("0" if labelled else None))


def read_table(path: Path, columns: Columns, labelled: bool, numeric: bool) -> Table:
    """If `numeric`, the labels are real targets."""
    file = _open(path, columns, labelled)
    places = {name: place for place, name in enumerate(file.names)}
    columns = _with_label_first(file, columns, labelled) if columns.series and not file.has_header else columns
    target = _find(file, columns.target, path, labelled) if labelled or columns.target else None
    groups = columns.groups and _find(file, columns.groups, path)
    ignored, categorical = (
        {_find(file, name, path) for name in each} for each in (columns.ignored, columns.categorical)
    )
    cells = _feature_cells(file, columns, {target, groups, *file.index, *ignored}, categorical, path)
    kept: dict[str, list[Any]] = {name: [] for name in (target if labelled else None, groups) if name}
    readers: list[tuple[int, Any]] = [(places[tidy(name)], column.add) for name, column in cells.items()]
    readers += [(places[name], parts.append) for name, parts in kept.items()]
    if not cells:
        raise ValueError(f"{path} has no column that can be a feature; is --delimiter needed?")

    count = 0
    unused = set(places.values()) - {place for place, _ in readers}
    for chunk in file.chunks(
        unused,
        {places[tidy(name)] for name, column in cells.items() if not column.keeps_text}
        - {places[name] for name in kept},
    ):
        count += len(chunk[readers[0][0]])
        for place, read in readers:
            read(chunk[place])
    if not count:
        raise ValueError(f"{path} has no rows; if its only line is data, pass --no-header")

    labels, ids, missing = None, None, np.zeros(count, bool)
    if labelled and target:
        labels, missing = (_real_targets if numeric else _labels)(
            kept[target], target, path, file.decimal_marks[places[target]], columns.skips_unlabelled
        )
    if groups:
        ids = _labels(kept[groups], groups, path, file.decimal_marks[places[groups]], skips=False)[0]
    if file.has_header and all(tidy(name) in column.words for name, column in cells.items()):
        raise ValueError(f"{path} has its header again among its rows, as when files are joined; remove those lines")
    encodings, remarks = columns.encodings or [], file.remarks()
    summed = [each.numbers for each in cells.values()]
    if labels is not None and (row := _row_of_totals([*summed, labels] if numeric else summed)) is not None:
        warnings.warn(f"row {row + 1} of {path} seems to hold the totals of the others; if so, remove it", stacklevel=2)
    for name, column in () if encodings or columns.series else cells.items():
        encoding, told = choose_encoding(column, name in categorical)
        encodings += [encoding] if encoding else []
        remarks += [f"column {quoted(name)} {remark}" for remark in told]
    if columns.series:
        inputs: Any = np.column_stack([column.checked_numbers(may_be_empty=True) for column in cells.values()])
    else:
        inputs = _encoded(cells, encodings, count, path)
    if missing.any():
        inputs, labels, ids = (None if part is None else part[~missing] for part in (inputs, labels, ids))
        remarks.append(
            f"rows without a label are left out: {int(missing.sum()):,} in all, the first being row "
            f"{missing.argmax() + 1}"
        )
    steps = list(cells) if columns.series else []
    return Table(inputs, labels, ids, target, encodings, remarks, file.names, file.has_header, steps)
