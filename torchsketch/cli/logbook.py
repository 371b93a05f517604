"""A JSON file of results that is whole after every row, so that a failure or an interrupt loses only one."""

import json
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchsketch.backend.files import atomic_write


class Logbook:
    def __init__(self, path: Path, content: dict[str, Any]) -> None:
        self.content, self._path = content, path
        self.failed: list[str] = []
        self.write()

    def write(self) -> None:
        with atomic_write(self._path) as file:
            file.write(json.dumps(self.content, indent=1).encode())

    def record(self, name: str, work: Callable[[], dict[str, Any]], keep: Callable[[dict[str, Any]], Any]) -> Any:
        """Do the `work`, and have its row kept in the content. If it raises, the row holds the traceback."""
        try:
            row = work()
        except Exception as error:  # whatever it is, the file should hold it, and the other rows go on
            row = {"passed": False, "error": f"{type(error).__name__}: {error}", "traceback": traceback.format_exc()}
        if not row.get("passed", True):
            self.failed.append(name)
        keep(row)
        self.write()
        return row
