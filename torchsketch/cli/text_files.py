"""Decoding the text files that people save, and finding the readers of others."""

import codecs
import importlib
from pathlib import Path
from typing import Any

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def encoding_of(path: Path) -> str:
    """Return the encoding that a byte-order mark declares, or else UTF-8. A code page is never guessed."""
    with path.open("rb") as file:
        start = file.read(4)
    return next((name for mark, name in _MARKS.items() if start.startswith(mark)), "utf-8-sig")


def needs(module: str, path: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0].replace("sklearn", "scikit-learn")
        raise ValueError(f"reading {path} needs {package}: pip install {package}, or the extra 'tables'") from None


def not_utf8(path: Path) -> ValueError:
    return ValueError(f"{path} is not UTF-8 text; save it as UTF-8")


def read_text(path: Path) -> str:
    try:
        text = path.read_text(encoding_of(path))
    except UnicodeError:
        raise not_utf8(path) from None
    if "\0" in text:
        raise not_utf8(path)
    return text
