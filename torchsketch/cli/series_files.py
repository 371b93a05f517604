"""Series in files: the `.ts` format of aeon and sktime, and the columns of a table that are steps in time."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchsketch.cli.labels import quoted, tidy
from torchsketch.cli.text_files import open_bytes, plain_suffix, read_text
from torchsketch.features.padding import padded

_NUMBERED = re.compile(r"(\D*)(\d+)(\D*)")
_DECLARATION = re.compile(r"^\W{0,3}@(relation|problemname|timestamps|univariate|classlabel)\b", re.I | re.M)


def declared_format(path: Path) -> str | None:
    """Return "arff" or "ts" for a file that has that suffix, or that begins as such a file does."""
    with open_bytes(path) as file:
        text = re.sub(r"(?m)^\W{0,3}[%#].*", "", file.read(1 << 16).decode("ascii", "ignore").replace("\0", ""))
    if match := _DECLARATION.match(text.lstrip()):
        return "arff" if match[1].lower() == "relation" else "ts"
    return {".arff": "arff", ".ts": "ts"}.get(plain_suffix(path))


def _series(channels: list[str], where: str) -> np.ndarray:
    try:
        values = [np.array(channel.replace("?", "nan").rstrip(", ").split(","), float) for channel in channels]
    except ValueError as error:
        raise ValueError(f"cannot read {where}: {error}") from None
    if len(set(map(len, values))) != 1:
        raise ValueError(f"{where} must hold channels of one length, parted by colons, and then any label")
    return np.stack(values)


def read_ts(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the series (n, channels, length), with NaN after each one's end, and their labels as text, if any."""
    lines = [(number, tidy(line)) for number, line in enumerate(read_text(path).splitlines(), 1)]
    lines = [(number, line) for number, line in lines if line and line[0] not in "#%"]
    start = next((place + 1 for place, (_, line) in enumerate(lines) if line.lower() == "@data"), len(lines))
    if start == len(lines):
        raise ValueError(f"{path} has no series after a line '@data', as a .ts file must")
    claims = {tuple(line.lower().split()[:2]) for _, line in lines[:start]}
    if ("@timestamps", "true") in claims:
        raise ValueError(f"{path} has time stamps, which are not read; resample its series to even steps")
    has_labels = bool(claims & {("@classlabel", "true"), ("@targetlabel", "true")})
    series, labels = [], []
    for number, line in lines[start:]:
        cells = line.split(":")
        labels.append(tidy(cells.pop()) if has_labels else "")
        series.append(_series(cells, where := f"line {number} of {path}"))
        if len(series[-1]) != len(series[0]):
            raise ValueError(f"{where} has {len(series[-1])} channels, but the first series has {len(series[0])}")
        if has_labels and labels[-1] in ("", "?"):
            raise ValueError(f"{where} has no label; give every series one, or leave it out")
    return padded(series, len(series[0])).numpy(), np.array(labels) if has_labels else None


def _numbers(names: Sequence[str]) -> list[int] | None:
    """Return the numbers in names such as t0, t1 and t2, which differ in nothing else."""
    matches = [match for match in map(_NUMBERED.fullmatch, names) if match]
    is_run = len(matches) == len(names) and len({match.group(1, 3) for match in matches}) == 1
    return [int(match[2]) for match in matches] if is_run else None


def in_order_of_time(names: list[str]) -> list[str]:
    """Sort numbered steps, unless they count down, as lags do."""
    numbers = _numbers(names)
    if numbers is None or numbers == sorted(numbers, reverse=True):
        return names
    return [name for _, name in sorted(zip(numbers, names, strict=True))]


def matching_steps(names: list[str], steps: Sequence[str], path: Path) -> list[str]:
    """Return the columns that are a model's `steps`. Series may end sooner, or go on in columns that count on."""
    given = set(names)
    if not (found := [step for step in steps if step in given]):
        warnings.warn(
            f"no column of {path} has the name of one of the model's steps, so all are taken in order", stacklevel=2
        )
        return in_order_of_time(names)
    if found != list(steps[: len(found)]):
        lacking = next(step for step in steps if step not in given)
        raise ValueError(f"{path} lacks the column {quoted(lacking)}, which is a step of the model's series")
    more = [name for name in sorted(given - set(steps)) if len(found) == len(steps) and _numbers([steps[-1], name])]
    whole = in_order_of_time(found + more)
    return whole if whole[: len(found)] == found else found
