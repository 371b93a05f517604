"""A user's own features and labels in files. Nothing is unpickled."""

import io
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchsketch.cli.labels import read_label_lines
from torchsketch.cli.text_files import is_compressed, needs, open_bytes, plain_suffix
from torchsketch.ops.files import read_tensors

SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".safetensors")
_NAMES = {
    "inputs": ("x", "features", "inputs", "data", "embeddings", "images"),
    "targets": ("y", "labels", "targets", "target", "label"),
}


def _load(path: Path) -> Any:
    if is_compressed(path) and plain_suffix(path) not in (".npy", ".npz"):
        raise ValueError(f"{path} is compressed; unpack it first")
    if path.suffix.lower() in (".pt", ".pth"):
        return read_tensors(path)
    if path.suffix.lower() == ".safetensors":
        reader = needs("safetensors.torch", path)
        try:
            return reader.load_file(path)
        except needs("safetensors", path).SafetensorError as error:
            raise ValueError(f"cannot read {path}: {error}") from None
    try:
        with open_bytes(path) as file:
            loaded = np.load(io.BytesIO(file.read())) if is_compressed(path) else np.load(path, mmap_mode="r")
        if isinstance(loaded, np.ndarray):
            return loaded
        with loaded:
            return dict(loaded)
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        cause = "it holds Python objects or is not a NumPy file" if re.search("pickle|object", str(error)) else error
        raise ValueError(f"cannot read {path}: {cause}; save plain arrays of numbers or strings") from None


def _pick(content: dict[Any, Any], role: str, split: str) -> Any:
    named = {str(name).lower(): value for name, value in content.items()}
    forms = [form for name in _NAMES[role] for form in (f"{name}_{split}", f"{split}_{name}")]
    return next((named[name] for name in [*forms, *_NAMES[role]] if name in named), None)


def has_test_part(path: Path) -> bool:
    if plain_suffix(path) == ".npy":
        return False
    if path.suffix.lower() == ".npz":
        with np.load(path, allow_pickle=False) as archive:
            content: Any = {name: name for name in archive.files}
    else:
        content = _load(path)
    names = {name: name for name in content} if isinstance(content, dict) else {}
    return "test" in str(_pick(names, "inputs", "test")).lower()


def read_arrays(path: Path, split: str) -> tuple[Any, Any]:
    """Return inputs and targets (or None): from one array, a pair, or names such as x, y, x_train, y_test."""
    content = _load(path)
    if isinstance(content, np.ndarray | Tensor):
        return content, None
    if isinstance(content, tuple | list) and len(content) == 2:
        return content[0], content[1]
    if isinstance(content, dict) and len(content) == 1:
        return next(iter(content.values())), None
    if isinstance(content, dict) and (inputs := _pick(content, "inputs", split)) is not None:
        return inputs, _pick(content, "targets", split)
    held = f"the names {list(content)}" if isinstance(content, dict) else f"a {type(content).__name__}"
    raise ValueError(f"{path} holds {held}; name the arrays x and y, or x_train, y_train, x_test and y_test")


def read_named(path: Path, name: str) -> Any:
    content = _load(path)
    if not isinstance(content, dict) or name not in content:
        raise ValueError(f"{path} has no array named {name!r}")
    return content[name]


def read_labels(path: Path, count: int) -> Any:
    """Return labels from an array file, or as text from a text file."""
    if plain_suffix(path) in SUFFIXES:
        content = _load(path)
        if isinstance(content, dict):
            content = next(iter(content.values())) if len(content) == 1 else _pick(content, "targets", "")
        if content is None:
            raise ValueError(f"{path} has no array named y or labels")
        return content
    return read_label_lines(path, count)
