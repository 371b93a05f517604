"""Opening the files that people save: compressed or not, and in any common encoding."""

import bz2
import gzip
import importlib
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]


def _open_zip(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
        if len(names) != 1:
            raise ValueError(f"{path} holds {len(names)} files; unpack it, and name one")
        return archive.open(names[0])


_OPENERS: dict[str, Callable[[Path], Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open, ".zip": _open_zip}


def is_compressed(path: Path) -> bool:
    return path.suffix.lower() in _OPENERS


def plain_suffix(path: Path) -> str:
    """Return the suffix that the file has when it is unpacked."""
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with _open_zip(path) as member:
            return Path(member.name).suffix.lower()
    return (path.with_suffix("") if is_compressed(path) else path).suffix.lower()


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    try:
        with _OPENERS[path.suffix.lower()](path) if is_compressed(path) else path.open("rb") as file:
            yield file
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError) as error:
        if not is_compressed(path) or getattr(error, "errno", None):
            raise
        raise ValueError(f"{path} is cut short or damaged: {error}") from None


def encoding_of(path: Path) -> str:
    """Return the encoding that a byte-order mark declares, or UTF-8, or with a warning Western Europe's code page.

    No chunk of the text is weighed for its plausibility, since that can overrule valid UTF-8.
    """
    from charset_normalizer import from_bytes

    with open_bytes(path) as file:
        data = file.read()
    found = from_bytes(data, steps=1, chunk_size=0, cp_isolation=_ENCODINGS, preemptive_behaviour=False).best()
    if found is None:
        raise not_utf8(path)
    if found.encoding == "cp1252":
        _doubt_western_text(path, data)
    return "utf-8-sig" if found.encoding == "utf_8" else found.encoding


def _doubt_western_text(path: Path, data: bytes) -> None:
    """Western accents come singly or in pairs. Longer runs are another script, and UTF-8's sequences mean damage."""
    runs = [match[0] for match in islice(re.finditer(rb"[\x80-\xff]+", data), 1 << 16)]
    if 2 * sum(len(run) for run in runs if len(run) > 2 or run.decode(errors="ignore")) > sum(map(len, runs)):
        raise not_utf8(path)
    warnings.warn(
        f"{path} is not UTF-8, and is read as Windows-1252; if its accents look wrong, save it as UTF-8", stacklevel=2
    )


@contextmanager
def open_text(path: Path, encoding: str, newline: str | None = None) -> Iterator[IO[str]]:
    try:
        with open_bytes(path) as file, io.TextIOWrapper(file, encoding, newline=newline) as text:
            yield text
    except UnicodeError:
        raise not_utf8(path) from None


def needs(module: str, path: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0].replace("sklearn", "scikit-learn")
        raise ValueError(f"reading {path} needs {package}: pip install {package}, or the extra 'tables'") from None


def not_utf8(path: Path) -> ValueError:
    return ValueError(f"{path} is not UTF-8 text; save it as UTF-8")


def read_text(path: Path) -> str:
    with open_text(path, encoding_of(path)) as file:
        text = file.read()
    if "\0" in text:
        raise not_utf8(path)
    return text
