"""LIBSVM files, read by scikit-learn."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from torchsketch.cli.text_files import needs

SUFFIXES = (".svm", ".libsvm", ".svmlight")


def is_libsvm(path: Path) -> bool:
    """They often have no suffix, so look at the first lines."""
    with path.open("rb") as file:
        start = file.read(4096)
    return path.suffix.lower() in SUFFIXES or bool(
        re.match(rb"(\s*#.*\n|\s*[-+.\d]+\s*\n)*\s*[-+.\deE]+( qid:\d+)?[ \t]+\d+:[-+.\d]", start)
    )


def read_libsvm(path: Path, first_index: int | None, width: int | None) -> tuple[Any, np.ndarray, int]:
    """Return the rows, the labels, and the index of the first column. A model gives that index and its `width`.

    A file does not say how wide it is, and a column that training never saw has no weight, so it is cut off.
    """
    try:
        rows, labels = needs("sklearn.datasets", path).load_svmlight_file(str(path), dtype=np.float32, zero_based=True)
    except ValueError as error:
        raise ValueError(f"cannot read {path} as LIBSVM: {error}") from None
    uses_zero = bool((rows.indices == 0).any())
    if first_index and uses_zero:
        raise ValueError(f"{path} numbers its columns from 0, but the training file did from 1")
    first = int(not uses_zero) if first_index is None else first_index
    rows = rows[:, first:]
    rows.resize(rows.shape[0], width or rows.shape[1])
    return rows, labels.astype(np.int64) if (labels % 1 == 0).all() else labels, first
