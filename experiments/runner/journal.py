"""Finished cells, kept on disk so that an interrupted run can resume."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from experiments.registry import Cell, Row


class Journal:
    """One JSON line for each cell. Lines written under other `conditions` are kept but unused."""

    def __init__(self, path: Path, conditions: Any) -> None:
        self._path = path
        self._conditions = hashlib.sha256(_encode(conditions).encode()).hexdigest()[:16]
        self._finished: dict[str, list[Row]] = {}
        for line in path.read_bytes().splitlines() if path.exists() else []:
            self._take(line)

    def __contains__(self, cell: Cell) -> bool:
        return _encode(cell) in self._finished

    def add(self, cell: Cell, rows: Sequence[Row]) -> None:
        """Save the rows of a finished cell."""
        line = _encode({"conditions": self._conditions, "cell": cell, "rows": list(rows)})
        with self._path.open("a", encoding="utf-8") as file:
            # The newline comes first, to close any line that a killed run left unfinished.
            file.write(f"\n{line}")
        self._take(line.encode())

    def rows(self, cells: Sequence[Cell]) -> list[Row]:
        """The rows of those cells that have finished, each with its cell's entries."""
        return [cell | row for cell in cells for row in self._finished.get(_encode(cell), [])]

    def _take(self, line: bytes) -> None:
        try:
            entry = json.loads(line)
        except ValueError:
            return
        if entry["conditions"] == self._conditions:
            self._finished[_encode(entry["cell"])] = entry["rows"]


def _encode(value: Any) -> str:
    return json.dumps(value, default=_plain)


def _plain(value: Any) -> Any:
    if not hasattr(value, "__array__"):
        raise TypeError(f"Rows hold numbers, strings and arrays, not {type(value).__name__}.")
    return np.asarray(value).tolist()
