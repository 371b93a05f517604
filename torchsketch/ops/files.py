"""Files that are whole or absent, and reading them without unpickling code."""

import errno
import glob
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO, Any

import torch

from torchsketch.ops.checks import silenced

PathLike = str | os.PathLike[str]


@contextmanager
def disk_errors(path: Path, size: int | None = None) -> Iterator[None]:
    """Say where a full disk was met."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        amount = "" if size is None else f" ({size:,} bytes)"
        message = f"the disk is full: cannot write to {path}{amount}; free some space or use another folder"
        raise OSError(error.errno, message) from error


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Write beside `path` and rename, so that a failure or an interrupt leaves what was there."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with disk_errors(path):
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            with suppress(FileNotFoundError) if path.exists() else nullcontext():  # another writer took it for stale
                draft.replace(path)
        # A process that was killed has left its draft behind.
        for stale in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 32}.tmp"):
            with suppress(OSError):
                stale.unlink()
    finally:
        draft.unlink(missing_ok=True)


def write_tensors(content: Any, path: PathLike | IO[bytes]) -> None:
    with atomic_write(path) if isinstance(path, str | os.PathLike) else nullcontext(path) as file:
        try:
            torch.save(content, file)
        except RuntimeError as error:  # torch wraps what the file raised
            raise error.__context__ if isinstance(error.__context__, OSError) else error from None


def read_tensors(path: PathLike | IO[bytes]) -> Any:
    """Read a `torch.save` file of tensors and plain values onto the host."""
    opened = open(path, "rb") if isinstance(path, str | os.PathLike) else nullcontext(path)  # noqa: SIM115
    with opened as file, silenced("Detected pickle protocol"):
        try:
            return torch.load(file, map_location="cpu", weights_only=True)
        except MemoryError:
            raise
        except Exception as error:  # a damaged file can fail in any layer of the reader
            raise ValueError(
                f"{path} is truncated, damaged, or not a torch file of tensors and plain values"
            ) from error


def check_format(content: Any, kind: str, newest: int, source: object) -> int:
    """Return the format version of `content`, refusing what is foreign or from a newer release."""
    if not isinstance(content, dict) or content.get("format") != kind or "version" not in content:
        raise ValueError(f"{source} is not a {kind}")
    if content["version"] > newest:
        raise ValueError(
            f"{source} has format version {content['version']}, and this release reads up to "
            f"{newest}; upgrade torchsketch"
        )
    return int(content["version"])
