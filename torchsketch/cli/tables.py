"""A table as inputs, labels and groups."""

import csv
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchsketch.backend.memory import HOST, Budget
from torchsketch.cli.columns import Cells, Encoding, choose_encoding
from torchsketch.cli.labels import missing_labels, tidy
from torchsketch.cli.table_files import CELL_NUMBER, open_table

_USUAL_TARGETS = ("label", "labels", "target")


@dataclass(frozen=True, kw_only=True)
class Columns:
    """What a table's columns are for. `encodings` are a model's; without them they are chosen from the cells."""

    target: str | None = None
    groups: str | None = None
    ignored: Sequence[str] = ()
    encodings: list[Encoding] | None = None
    skips_unlabelled: bool = False


@dataclass(frozen=True)
class Table:
    inputs: Any  # a frame of float64
    labels: np.ndarray | None
    groups: np.ndarray | None
    target: str | None
    encodings: list[Encoding]
    remarks: list[str]  # on how the columns were read


def _find(names: list[str], wanted: str | None, path: Path, required: bool = True) -> str | None:
    """Return the column of this name, in any letter case. None stands for the usual names of the labels."""
    spellings = _USUAL_TARGETS if wanted is None else [tidy(wanted).lower()]
    found = [name for name in names if name == tidy(wanted or "\0")] or [
        name for name in names if name.lower() in spellings
    ]
    if required and len(found) != 1:
        fault = "name the labels' column with --target" if wanted is None else f"there is no column {wanted!r}"
        raise ValueError(f"{fault}; {path} has {', '.join(map(repr, names[:12]))}{', …' * (len(names) > 12)}")
    return found[0] if found else None


def _labels(parts: list[Any], path: Path, decimal: str, skips: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return a column of labels or ids, as numbers or text, and which of them are missing."""
    import pandas as pd

    column = pd.concat(parts)
    if column.dtype.kind in "biuf":
        labels, missing = column.fillna(0).to_numpy(), column.isna().to_numpy()
    else:
        places, names = pd.factorize(column)
        spelt = [tidy(str(name)) for name in names]
        spelt = [name.replace(decimal, ".") if CELL_NUMBER.fullmatch(name) else name for name in spelt]
        labels, missing = np.array([*spelt, ""])[places], np.array([*missing_labels(spelt), True])[places]
    if missing.any() and not skips:
        row = int(missing.argmax())
        cell = "an empty cell" if column.isna().iloc[row] else repr(column.iloc[row])
        raise ValueError(
            f"column {column.name!r} of {path} has {cell} in row {row + 1}; give every row one of its values, or for "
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
    table, start = np.zeros((count, len(names))), 0
    for encoding in encodings:
        encoding.write(cells.pop(encoding.name), table[:, start : (start := start + len(encoding.features))])
    return pd.DataFrame(table, columns=names, copy=False)


def read_table(path: Path, columns: Columns, labelled: bool, numeric: bool) -> Table:
    """If `numeric`, the labels are real targets."""
    try:
        file = open_table(path)
        if repeated := [name for name, count in Counter(file.names).items() if count > 1]:
            raise ValueError(f"{path} has several columns named {repeated[0]!r}")
        target = _find(file.names, columns.target, path, labelled) if labelled or columns.target else None
        groups = columns.groups and _find(file.names, columns.groups, path)
        others = {target, groups, *file.index, *(_find(file.names, name, path) for name in columns.ignored)}
        names = [encoding.name for encoding in columns.encodings or ()] or [
            name for name in file.names if name not in others
        ]
        if lacking := [name for name in names if tidy(name) not in file.names]:
            raise ValueError(f"{path} lacks the columns {lacking[:5]}, which the model was fitted on")
        known = {encoding.name: encoding.categories or () for encoding in columns.encodings or ()}
        cells = {name: Cells(name, path, file.decimal, known.get(name, ())) for name in names}
        kept: dict[Any, list[Any]] = {name: [] for name in (target if labelled else None, groups) if name}
        count = 0
        for chunk in file.chunks(list(kept)):
            count += len(chunk)
            for name, column in cells.items():
                column.add(chunk[tidy(name)])
            for name, parts in kept.items():
                parts.append(chunk[name].copy())
    except csv.Error as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    if not count:
        raise ValueError(f"{path} has no rows")
    labels, missing = None, np.zeros(count, bool)
    if labelled and numeric:
        values = Cells(str(target), path, file.decimal)
        for part in kept[target]:
            values.add(part)
        labels = values.checked_numbers(columns.skips_unlabelled)
        missing = np.isnan(labels).reshape(count, -1).all(1)
    elif labelled:
        labels, missing = _labels(kept[target], path, file.decimal, columns.skips_unlabelled)
    ids = _labels(kept[groups], path, file.decimal, False)[0] if groups else None
    encodings, remarks = columns.encodings or [], []
    for name, column in () if encodings else cells.items():
        if isinstance(encoding := choose_encoding(column), str):
            remarks.append(f"column {name!r} is left out, as it {encoding}")
        else:
            encodings.append(encoding)
            remarks += filter(None, [encoding.note()])
    inputs = _encoded(cells, encodings, count, path)
    if missing.any():
        inputs, labels, ids = (None if part is None else part[~missing] for part in (inputs, labels, ids))
        remarks.append(f"{int(missing.sum()):,} rows without a label are left out")
    return Table(inputs, labels, ids, target, encodings, remarks)
